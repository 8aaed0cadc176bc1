"""Scalings by powers of two, which keep a computation in range and change no significand."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._panels._complex_parts import Array, is_complex, parts, scale
from ._job import Job

# Fourth powers of 2^200 are finite, and squares of the rounding errors of 2^-200 are normal numbers.
_SAFE_EXPONENT = 200

# Reflectors square nothing, so they only need room for their sums. A least-squares solution needs 53 bits more.
_HIGHEST_EXPONENT = 960


def largest(a: Array) -> float:
    """The largest magnitude of a real or imaginary part, found without a temporary. NaN if one is NaN."""
    return float(np.abs([(float(x.max()), float(x.min())) for x in parts(a)]).max()) if a.size else 0.0


def safe_factor(size: float) -> float:
    """The power of two that brings numbers of this size into the safe range: 1 if they are in it."""
    exponent = math.frexp(size)[1]
    if exponent < -_SAFE_EXPONENT:
        return 2.0 ** min(-exponent, 1023)
    return 2.0 ** min(0, _SAFE_EXPONENT - exponent)


def make_safe(a: Array, size: float) -> float:
    """Scale `a`, whose largest entry is `size`, in place for a reduction by reflectors; return the factor.

    Scaling up is exact. Scaling down can lose the smallest entries, so it goes no further than it must.
    """
    excess = math.frexp(size)[1] - _HIGHEST_EXPONENT
    factor = math.ldexp(1.0, -excess) if excess > 0 else max(1.0, safe_factor(size))
    if factor != 1.0:
        scale(a, factor)
    return factor


def column_sizes(job: Job, a: Array) -> np.ndarray:
    """`largest` of each column, on the host."""
    ends = [job.panels.to_host(end) for x in parts(a) for end in (x.max(axis=0), x.min(axis=0))]
    return np.max(np.abs(ends), axis=0)


def balanced(job: Job, left: Array, right: Array) -> tuple[Array, Array]:
    """Factors of left right^T whose matching columns have the same size.

    The updates of a two-sided reduction pair reflectors, of size 1, with vectors of the size of the matrix.
    Side by side in one operand they would spend its bits on the gap between them.
    """
    left_size, right_size = column_sizes(job, left), column_sizes(job, right)
    shift = (np.frexp(right_size)[1] - np.frexp(left_size)[1]) // 2
    live = ((left_size != 0) & (right_size != 0)).astype(np.float64)
    up, down = (job.xp.asarray(np.ldexp(live, exponents)) for exponents in (shift, -shift))
    return scale(job.working(left), up), scale(job.working(right), down)


def modulus(xp: Any, a: Array) -> Array:
    """The absolute value of each entry, with the same bits on every CPU."""
    if not is_complex(a):
        return abs(a)
    size = xp.maximum(abs(a.real), abs(a.imag))
    unit = xp.where(size > 0, size, 1.0)
    return size * xp.sqrt(sum((part / unit) ** 2 for part in parts(a)))
