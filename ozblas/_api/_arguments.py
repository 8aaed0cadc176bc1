"""Checks and conversions of what callers pass. Nothing here writes to an argument."""

from __future__ import annotations

import numbers
import sys
from typing import Any, cast

import numpy as np

from _ozblas_host.wide_types import is_wide

from .._model._arrays import Array
from ._backends import device_backend

FLOAT64 = np.dtype(np.float64)
_TRANSPOSES: dict[Any, bool] = {0: False, 1: True, 2: True} | {c: c not in "Nn" for c in "NnTtCc"}


def on_device(x: Any) -> bool:
    """Whether `x` is a CuPy array. CuPy is not imported for this."""
    cupy = sys.modules.get("cupy")
    return cupy is not None and isinstance(x, cupy.ndarray)


def as_array(name: str, x: Any, wide: bool = False) -> Array:
    """`x` as a dense NumPy or CuPy array of numbers, of any rank and without a copy where it is one.

    Types wider than float64 are refused, unless `wide`.
    """
    if type(x) is not np.ndarray and not on_device(x):
        if hasattr(x, "tocsr") or hasattr(x, "todense"):
            raise TypeError(f"{name} is a sparse matrix; ozblas takes dense arrays, so pass {name}.toarray()")
        masked = sys.modules.get("numpy.ma")
        if masked and isinstance(x, masked.MaskedArray):
            raise TypeError(f"{name} is a masked array, whose mask would be ignored; pass {name}.filled(0)")
        try:
            x = np.asarray(x)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if x.dtype.itemsize > 8 and is_wide(x.dtype):
        if wide:
            return x
        raise TypeError(
            f"{name} has dtype {x.dtype}, which would lose digits here; use ozblas.matmul, which keeps them, "
            "or convert it with astype"
        )
    if x.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} has dtype {x.dtype}; ozblas takes booleans, integers and floating-point numbers"
        )
    if x.dtype.itemsize > (16 if x.dtype.kind == "c" else 8):
        raise TypeError(
            f"{name} has dtype {x.dtype}, which would lose digits; convert it with astype if that is meant"
        )
    return x


def converted(x: Array, dtype: np.dtype[Any], copy: bool = True) -> Array:
    """``x.astype(dtype)``, but without CuPy's flushing of float32's subnormals to zero."""
    if type(x) is not np.ndarray and x.dtype != dtype and on_device(x):
        if x.dtype.char in "fF":
            x, copy = device_backend(0, [x]).converted(x, np.promote_types(x.dtype, FLOAT64)), False
        if dtype.char in "fF" and x.dtype.char in "dD":
            return device_backend(0, [x]).converted(
                x.astype(np.promote_types(dtype, FLOAT64), copy=False), dtype
            )
    return x.astype(dtype, copy=copy)


def is_plain(x: Array) -> bool:
    """Whether the back ends can address `x` as it is."""
    return x.dtype == FLOAT64 and (not isinstance(x, np.ndarray) or x.flags.aligned)


def is_plain_matrix(x: Any) -> bool:
    """A quick test for the usual argument, which needs no conversion."""
    return type(x) is np.ndarray and x.dtype is FLOAT64 and x.ndim == 2 and x.flags.aligned


def as_matrix(name: str, x: Any, dtype: np.dtype[Any] = FLOAT64) -> Array:
    """`x` as an aligned float64 matrix that holds values of `dtype`."""
    if dtype is FLOAT64 and is_plain_matrix(x):
        return x
    x = as_array(name, x)
    if x.dtype.kind == "c":
        raise TypeError(f"{name} is complex ({x.dtype}); use ozblas.zgemm or ozblas.matmul")
    if x.ndim != 2:
        raise ValueError(
            f"{name} must be a 2-D matrix, got shape {x.shape}; ozblas.matmul takes vectors and stacks"
        )
    if dtype is not FLOAT64:
        x = converted(x, dtype, copy=False)
    return x if is_plain(x) else converted(x, FLOAT64)


def as_scalar(name: str, x: Any, dtype: np.dtype[Any] = FLOAT64) -> float:
    """`x` as a float that holds a value of `dtype`."""
    if type(x) is not float:
        number = x.item() if getattr(x, "shape", None) == () else x
        if not isinstance(number, numbers.Real):
            got = f"an array of shape {x.shape}" if getattr(x, "shape", ()) else repr(x)
            raise TypeError(f"{name} must be a real number, got {got}")
        x = float(number)
    return x if dtype is FLOAT64 else float(dtype.type(x))


def is_transposed(name: str, value: Any) -> bool:
    """Reads one of BLAS's transpose arguments."""
    try:
        return _TRANSPOSES[value]
    except (KeyError, TypeError):
        raise ValueError(f"{name} must be 0, 1, 2, a boolean, 'N', 'T' or 'C', got {value!r}") from None


def is_set(name: str, value: Any) -> bool:
    """Reads a flag that SciPy takes as 0 or 1."""
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be a boolean, 0 or 1, got {value!r}")
    return bool(value)


def check_inner(a: tuple[int, ...], b: tuple[int, ...]) -> None:
    """`a` and `b` are the factors' shapes, after any transposes."""
    if a[1] != b[0]:
        raise ValueError(
            f"cannot multiply a of shape {a} by b of shape {b} (transposes applied): "
            f"a has {a[1]} columns and b has {b[0]} rows"
        )


def check_updatable(name: str, c: Any, dtype: np.dtype[Any]) -> Array:
    """`c` as a plain array over the same memory, if a result of `dtype` can be written to it in place."""
    if type(c) is np.ndarray and c.dtype is dtype and (flags := c.flags).writeable and flags.forc:
        return c
    way_out = "; pass overwrite_c=False to get a new array instead" if name == "c" else ""
    array = as_array(name, c)
    if not (isinstance(c, np.ndarray) or on_device(c)):
        raise TypeError(f"{name} is a {type(c).__name__}, which cannot be updated in place{way_out}")
    if array.dtype.type is not dtype.type:
        raise TypeError(
            f"{name} has dtype {array.dtype}, but must be {dtype} to be updated in place{way_out}"
        )
    if isinstance(array, np.ndarray) and not array.flags.writeable:
        raise ValueError(f"{name} is read-only, and cannot be updated in place{way_out}")
    if not (array.flags.c_contiguous or array.flags.f_contiguous) and _overlaps_itself(array):
        raise ValueError(f"{name} has entries that share memory, and cannot be updated in place{way_out}")
    return array


def _overlaps_itself(x: Array) -> bool:
    reach = x.itemsize
    for stride, length in sorted((abs(s), n) for s, n in zip(x.strides, x.shape, strict=True) if n > 1):
        if stride < reach:
            # The axes interleave, which is rare enough to settle by listing every address.
            offsets = sum(i * s for i, s in zip(np.indices(x.shape, sparse=True), x.strides, strict=True))
            return bool((np.diff(np.sort(offsets, axis=None)) < x.itemsize).any())
        reach += stride * (length - 1)
    return False


def may_overlap(x: Array, y: Array) -> bool:
    """Whether writing to `x` could change `y`. Disjoint blocks of one matrix do not overlap."""
    if on_device(x) or on_device(y):
        return on_device(x) and on_device(y) and _device_arrays_overlap(x, y)
    if not np.may_share_memory(x, y):
        return False
    try:
        return np.shares_memory(x, y, max_work=cast(Any, 10_000))
    except RuntimeError:  # NumPy's TooHardError
        return True


def _device_arrays_overlap(x: Array, y: Array) -> bool:
    """Asks NumPy about host arrays with the same addresses, which it compares and never reads."""

    def shadow(array: Array) -> Array:
        interface = {"shape": array.shape, "strides": array.strides, "typestr": array.dtype.str, "version": 3}
        holder = type("Shadow", (), {"__array_interface__": {**interface, "data": (array.data.ptr, True)}})
        return np.asarray(holder())

    return bool(x.size and y.size) and may_overlap(shadow(x), shadow(y))
