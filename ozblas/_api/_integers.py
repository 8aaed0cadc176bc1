"""Products of integer and boolean matrices on the host, with NumPy's results and at the engine's speed.

NumPy's integer product wraps around: it is the true product modulo 2^8, 2^16, 2^32 or 2^64. So it is enough to
find the true product modulo 2^64, and to let a cast drop the bits that the result's type has no room for.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._engine._wrapping import whole_bits, wrapping_product
from .._model._arrays import Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._model._update import FULL, LOWER
from .._tiles._operand import Operand
from . import _gram

# A float64 holds every signed integer of 54 bits. An int64 has 10 more.
_LOW_BITS, _HIGH_BITS = 54, 10
# What the engine costs for each entry of the three matrices, and for each call, in steps of NumPy's loop.
_ENTRY_STEPS, _CALL_STEPS = 12, 400_000


def engine_pays(a: Host, b: Host) -> bool:
    """Whether the engine would beat NumPy's loop on these matrices, or on each pair of two stacks."""
    (m, k), n = a.shape[-2:], b.shape[-1]
    if m * n * k < _ENTRY_STEPS * (m * k + k * n + m * n) + _CALL_STEPS:
        return False
    # For booleans that loop stops at the first true term. A sample shows whether that comes at once.
    return not (
        a.dtype == b.dtype == bool and (a[..., :: m // 16 + 1, :32] @ b[..., :32, :: n // 16 + 1]).all()
    )


def _low_bits(x: Host, bits: int) -> Host:
    """The integers of least magnitude that equal `x` modulo ``2**bits``."""
    low = x << (64 - bits)
    low >>= 64 - bits
    return low


def _operands(a: Host, b: Host) -> tuple[Operand, Operand]:
    """Float64 copies, in one allocation: the C library then keeps it for the next call, and fresh pages are slow."""
    matrices = [a] if b is a else [a, b]
    parts = np.split(np.empty(sum(x.size for x in matrices)), [a.size])
    copies = []
    for x, part in zip(matrices, parts, strict=False):
        copies.append(
            Operand(part.reshape(x.shape, order="F" if abs(x.strides[0]) < abs(x.strides[1]) else "C"))
        )
        copies[-1].x[...] = x
    return copies[0], copies[-1]


def _by_floats(backend: Backend, a: Operand, b: Operand, settings: Settings, out: Host | None = None) -> Host:
    triangle = b is a and _gram.triangle_pays(a.x)
    c = wrapping_product(backend, a, b, LOWER if triangle else FULL, settings, out)
    if triangle:
        _gram.mirror(backend, c)
    return c


def _modular(backend: Backend, a: Host, b: Host, settings: Settings, out: Host | None) -> Host:
    """``a @ b.T`` modulo 2^64, for signed integers or booleans."""
    floats = _operands(a, b)
    # An integer that float64 has rounded is still at least 2^53.
    large_a, large_b = (whole_bits(backend, x) >= _LOW_BITS for x in floats)
    if not (large_a or large_b):
        return _by_floats(backend, *floats, settings, out)

    # Each factor is low + 2^54 high. Modulo 2^64 the product of the highs vanishes, and only the last 10 bits
    # count in the products of a high with a low.
    del floats
    low_a = _low_bits(a, _LOW_BITS)
    low_b = low_a if b is a else _low_bits(b, _LOW_BITS)
    result = _by_floats(backend, *_operands(low_a, low_b), settings, out)
    crossed = []
    if large_a:
        crossed.append(((a - low_a) >> _LOW_BITS, _low_bits(b, _HIGH_BITS)))
    if large_b:
        crossed.append((_low_bits(a, _HIGH_BITS), (b - low_b) >> _LOW_BITS))
    left, right = (np.concatenate(side, axis=1, dtype=np.float64) for side in zip(*crossed, strict=True))
    high = _by_floats(backend, Operand(left), Operand(right), settings)
    high <<= _LOW_BITS
    result += high
    return result


def _signed(x: Host, dtype: np.dtype[Any]) -> Host:
    """`x` in the result's type. Reading unsigned bits as signed changes nothing modulo that type's range."""
    x = x.astype(dtype, copy=False)
    return x.view(f"i{dtype.itemsize}") if dtype.kind == "u" else x


def integer_product(
    backend: Backend, a: Host, b: Host, dtype: np.dtype[Any], settings: Settings, out: Host | None = None
) -> Host:
    """``a @ b`` as `dtype`, for two matrices that are not empty. `out` has that type, and overlaps neither."""
    rows = _signed(a, dtype)
    columns = rows if _gram.is_gram(a, b) else _signed(b, dtype).T
    if out is None:
        return _modular(backend, rows, columns, settings, None).astype(dtype, copy=False)
    if dtype.itemsize == 8 and out.flags.c_contiguous:
        _modular(backend, rows, columns, settings, out.view(np.int64))
    else:
        out[...] = _modular(backend, rows, columns, settings, None)
    return out
