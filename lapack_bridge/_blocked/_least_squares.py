"""Linear least squares through the singular values, as LAPACK's dgelsd."""

from __future__ import annotations

import math

from .._call._job import Job
from .._call._scaling import largest, make_safe
from .._panels._complex_parts import Array, conjugate, parts, scale
from ._band_solvers import least_squares
from ._bidiagonal_reduction import Bidiagonal


def shortest_solution(
    job: Job, a: Array, b: Array, cond: float | None, overwrite_a: bool
) -> tuple[Array, Array, int, Array]:
    """x, the part of b that no x can reach (in another basis), the rank and the singular values.

    `a` and `b` are both real or both complex.
    """
    (m, n), count = a.shape, b.shape[1]
    wide, short = m < n, min(m, n)
    job.expected = 4 * m * n * count
    tall = job.working(a.T if wide else a, overwrite_a)
    if wide:
        conjugate(tall)
    reduced = Bidiagonal(job, tall)
    # LAPACK finds the rank only with a right-hand side.
    y = job.xp.zeros((max(m, n), max(1, count)), a.dtype, order="F")
    y[:m, :count] = b
    b_factor = make_safe(y, largest(y))
    if wide:  # A = P [B^T 0] Q^H
        reduced.apply_p(y[:m], transpose=True)
    else:
        reduced.apply_q(y, transpose=True)
    # B is real, so the real and imaginary parts are right-hand sides of their own.
    sides = job.xp.concatenate(parts(y[:short]), axis=1)
    with job.panels.visit(sides) as top:
        rank, s = least_squares(reduced.d, reduced.e, wide, top, cond, reduced.graded)
    for i, part in enumerate(parts(y[:short])):
        part[...] = sides[:, i * y.shape[1] : (i + 1) * y.shape[1]]
    if wide:
        reduced.apply_q(y)
    else:
        reduced.apply_p(y[:n])
    y = y[:, :count]
    x = job.working(y[:n])
    for part in parts(x):  # either factor alone could take x out of range
        part[...] = job.xp.ldexp(part, math.frexp(reduced.factor)[1] - math.frexp(b_factor)[1])
    return x, scale(y[n:], 1.0 / b_factor), rank, job.xp.asarray(s / reduced.factor)
