"""Arithmetic beyond float64, on numbers that are held as sums of several float64 arrays ("words").

Complex arrays are treated part by part, so that no result depends on how a CPU multiplies complex numbers.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import ozblas

from .._panels._complex_parts import Array, is_complex, parts
from ._job import Job

NO_EXPONENT = -(2**20)
"""Stands for the exponent of zero. Sums of a few stay far below every real exponent, and inside int32."""

_STRIP = 2**19  # entries in a strip that stays in cache


@contextmanager
def exactly() -> Iterator[None]:
    """Round every product in the block once, whatever mode the caller chose."""
    with ozblas.config(slices="exact"):
        yield


def strips(columns: int, order: int) -> list[slice]:
    """Columns to work on together, so that a temporary is a quarter of a matrix of this order."""
    width = max(128, -(-order // 4))
    return [slice(j, min(j + width, columns)) for j in range(0, columns, width)]


def magnitude(xp: Any, a: Array) -> Array:
    """The absolute value of each entry, or of its larger part."""
    return xp.maximum(abs(a.real), abs(a.imag)) if is_complex(a) else abs(a)


def modulus(xp: Any, a: Array) -> Array:
    """The absolute value of each entry, with the same bits on every CPU."""
    size = magnitude(xp, a)
    if not is_complex(a):
        return size
    unit = xp.where(size > 0, size, 1.0)
    return size * xp.sqrt(sum((part / unit) ** 2 for part in parts(a)))


def sizes(xp: Any, a: Array, axis: int = -2) -> Array:
    """The largest `magnitude` in each column, or along another axis. That axis is kept, with length 1."""
    ends = (abs(end(axis=axis, keepdims=True)) for part in parts(a) for end in (part.max, part.min))
    return functools.reduce(xp.maximum, ends)


def norms(xp: Any, a: Array) -> Array:
    """The 2-norm of each column, in the shape of `sizes`. Tiny and huge columns are safe."""
    size = sizes(xp, a)
    unit = xp.where(size > 0, size, 1.0)
    return size * xp.sqrt(sum(((part / unit) ** 2).sum(axis=-2, keepdims=True) for part in parts(a)))


def exponents(xp: Any, a: Array) -> Array:
    """For each entry, the least e with `magnitude` below 2^e. A zero gets `NO_EXPONENT`."""
    size = magnitude(xp, a)
    return xp.where(size == 0, NO_EXPONENT, xp.frexp(size)[1]).astype(np.int32, copy=False)


def shifted(xp: Any, a: Array, shift: Any) -> Array:
    """a 2^shift in a new array. The power itself may be out of range."""
    if not is_complex(a):
        return xp.ldexp(a, shift)
    result = a.copy(order="K")
    for part in parts(result):
        part[...] = xp.ldexp(part, shift)
    return result


def relative_powers(xp: Any, shift: Array) -> Array:
    """2^shift for a column of exponents, divided by its largest entry."""
    return xp.ldexp(xp.zeros(shift.shape) + 1.0, shift - shift.max(axis=-2, keepdims=True))


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its error, which add up to a + b exactly (Knuth)."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _halves(a: Array) -> tuple[Array, Array]:
    high = a * (2.0**27 + 1)
    high -= high - a
    return high, a - high


def two_product(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded product of a with a real b, and its error (Dekker). It is exact far from the range's ends."""
    product, (a_high, a_low), (b_high, b_low) = a * b, _halves(a), _halves(b)
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def added(words: Sequence[Array], term: Array) -> list[Array]:
    """The exact sum as one more word, with the large words first. The first word is the rounded sum."""
    result = [*words, term]
    pairs = range(len(result) - 1)
    for i in (*reversed(pairs), *pairs) if len(result) > 2 else pairs:
        result[i], result[i + 1] = two_sum(result[i], result[i + 1])
    return result


def subtract_exactly(job: Job, c: Array, lefts: Sequence[Array], rights: Sequence[Array]) -> Array:
    """c - sum(left @ right) in a new array, rounded once."""
    result = job.working(c)
    with exactly():
        if len(lefts) == 1:
            return job.gemm(-1.0, lefts[0], rights[0], result)
        # Side by side, the terms are one product. Strips of rows keep the copy to the size of one term.
        right = job.xp.concatenate(rights)
        rows = max(16, _STRIP // len(right), len(c) // len(lefts) + 1 if c.shape[1] >= 16 else 0)
        for i in range(0, len(c), rows):
            left = job.xp.concatenate([x[i : i + rows] for x in lefts], axis=1)
            job.gemm(-1.0, left, right, result[i : i + rows])
    return result
