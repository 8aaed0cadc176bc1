"""Scalings by powers of two, which keep a computation in range and change no significand."""

from __future__ import annotations

import math

import numpy as np

from ._job import Job
from ._panels import Array

# Fourth powers of 2^200 are finite, and squares of the rounding errors of 2^-200 are normal numbers. That is
# all that LAPACK's tridiagonal and bidiagonal solvers ask.
_SAFE_EXPONENT = 200


def largest(a: Array) -> float:
    """max |a| without a temporary; NaN if an entry is NaN."""
    return max(float(a.max()), -float(a.min())) if a.size else 0.0


def safe_factor(size: float) -> float:
    """The power of two that brings numbers of this size into the safe range: 1 if they are in it."""
    exponent = math.frexp(size)[1]
    if exponent < -_SAFE_EXPONENT:
        return 2.0 ** min(-exponent, 1023)
    return 2.0 ** min(0, _SAFE_EXPONENT - exponent)


def make_safe(a: Array, size: float) -> float:
    """Scale `a`, whose largest entry is `size`, into the safe range in place; return the factor."""
    factor = safe_factor(size)
    if factor != 1.0:
        a *= factor
    return factor


def column_sizes(job: Job, a: Array) -> np.ndarray:
    """The infinity norm of each column, on the host."""
    return job.panels.to_host(abs(a).max(axis=0))


def balanced(job: Job, left: Array, right: Array) -> tuple[Array, Array]:
    """Factors of left right^T whose matching columns have the same size.

    The updates of a two-sided reduction pair reflectors, of size 1, with vectors of the size of the matrix.
    Side by side in one operand they would spend its bits on the gap between them.
    """
    left_size, right_size = column_sizes(job, left), column_sizes(job, right)
    shift = (np.frexp(right_size)[1] - np.frexp(left_size)[1]) // 2
    live = ((left_size != 0) & (right_size != 0)).astype(np.float64)
    return left * job.xp.asarray(np.ldexp(live, shift)), right * job.xp.asarray(np.ldexp(live, -shift))
