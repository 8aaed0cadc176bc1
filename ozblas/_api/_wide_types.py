"""Products of long double, complex long double and quad arrays, as real products of their bits."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from _ozblas_host.wide_types import format_of, halves, is_wide

from .._engine._wide_product import WideProduct
from .._model._arrays import Host
from .._model._settings import UNIT_ROUNDOFF, Settings
from ._arguments import on_device
from ._backends import host_backend


def without_fine_rtol(options: dict[str, Any], *factors: Any) -> dict[str, Any]:
    """The options, with float64's least `rtol` in place of a finer one that the factors' wide type meets."""
    dtypes = [x.dtype for x in factors if isinstance(x, np.ndarray) and is_wide(x.dtype)]
    rtol = options["rtol"]
    if not (dtypes and isinstance(rtol, numbers.Real) and float(rtol) < UNIT_ROUNDOFF):
        return options
    least = 2.0 ** -max(format_of(dtype).precision for dtype in dtypes)
    if float(rtol) < least:
        raise ValueError(
            f"rtol must be at least the unit roundoff {least:.3g} of the result's type, got {rtol!r}"
        )
    return {**options, "rtol": UNIT_ROUNDOFF}


def _real_rows(a: Host, b: Host) -> tuple[Host, Host]:
    """For complex stacks, the real rows of `ozblas._tiles._complex`."""
    *stack, k, n = b.shape
    right, b = np.empty((*stack, n, 2, k, 2), b.real.dtype), b.swapaxes(-1, -2)
    right[..., 0, :, 0], right[..., 0, :, 1] = b.real, -b.imag
    right[..., 1, :, 0], right[..., 1, :, 1] = b.imag, b.real
    return np.ascontiguousarray(a).view(right.dtype), right.reshape(*stack, 2 * n, 2 * k)


def wide_product(a: Any, b: Any, stack: tuple[int, ...], dtype: np.dtype[Any], settings: Settings) -> Host:
    """``a @ b`` in a new array of the wide `dtype`, for matrices or stacks that have been checked."""
    if on_device(a) or on_device(b):
        raise TypeError(f"a GPU has no type for a result of dtype {dtype}; pass x.get() for the CuPy array x")
    result = np.zeros((*stack, a.shape[-2], b.shape[-1]), dtype)
    if not (result.size and a.shape[-1]):
        return result
    a, b = (x if x.dtype == dtype and x.flags.aligned else x.astype(dtype) for x in (a, b))
    if dtype.kind == "c":
        (a, b), out = _real_rows(a, b), result.view(result.real.dtype)
    else:
        b, out = b.swapaxes(-1, -2), result
    x, y, out = halves(a), halves(b), halves(out)
    product = WideProduct(host_backend(settings), format_of(dtype), settings)
    if math.prod(y.shape[:-3]) == 1 and x.flags.c_contiguous:  # a stack times one matrix is one tall product
        rows = math.prod(x.shape[:-2])
        product.run(x.reshape(1, rows, -1, 2), y.reshape(1, *y.shape[-3:]), out.reshape(1, rows, -1, 2))
        return result
    full = stack or (1,)
    x, y = (np.broadcast_to(z, full + z.shape[-3:]) for z in (x, y))
    x, y, out = (z.swapaxes(full.index(max(full)), -4) for z in (x, y, out.reshape(full + out.shape[-3:])))
    for index in np.ndindex(out.shape[:-4]):
        product.run(x[index], y[index], out[index])
    return result
