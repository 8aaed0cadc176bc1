"""Reduction to bidiagonal form, on which the SVD and least squares rest."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError

from .._call._job import Job
from .._call._scaling import balanced, largest, make_safe
from .._panels._complex_parts import Array, adjoint, conjugated
from ._graded_order import sort_general
from ._householder import Reflectors, qr_operations, triangularize, upper_part

# From m = 5 n / 3, a QR factorization and the reduction of R take fewer operations than the reduction of A.
_TALL = 5 / 3


class Bidiagonal:
    """factor A = Q [B; 0] P^H for a tall A, which it overwrites.

    `factor` is a power of two. B is real, with the diagonal d and with e above it. If A is `graded`, Q and P
    include the sorting of its rows and columns.
    """

    def __init__(self, job: Job, a: Array) -> None:
        size = largest(a)
        if math.isnan(size):
            raise ValueError("A has a NaN entry")
        if math.isinf(size):
            raise LinAlgError("SVD did not converge: A has an infinite entry")
        self.factor = make_safe(a, size)
        self.graded, self._rows, self._columns = sort_general(job, a)
        m, n = a.shape
        job.expected += qr_operations(m, n)
        self._left = []
        if m >= _TALL * n:
            job.expected += qr_operations(n, n)
            self._left.append(triangularize(job, a)[0])
            a = upper_part(job, a[:n])
        d, e, tauq, taup = _reduce(job, a, self.graded)
        self.d, self.e = d.real.copy(), e.real.copy()
        self._left.append(Reflectors(job, a, tauq))
        self._right = Reflectors(job, adjoint(a[: n - 1, 1:]), taup[:-1])

    def apply_q(self, c: Array, transpose: bool = False) -> None:
        """Replace c by Q c or by Q^H c."""
        if transpose:
            self._rows.apply(c)
        for q in self._left if transpose else reversed(self._left):
            q.apply(c[: q.rows], transpose)
        if not transpose:
            self._rows.apply(c, undo=True)

    def expand_left(self, u: Array) -> None:
        """`apply_q` for u = diag(U, I), where U has the order of B: the zeros are not multiplied."""
        for q in reversed(self._left):
            q.apply(u[: q.rows, : q.rows])
        self._rows.apply(u, undo=True)

    def apply_p(self, c: Array, transpose: bool = False) -> None:
        """Replace c by P c or by P^H c."""
        if transpose:
            self._columns.apply(c)
        self._right.apply(c[1:], transpose)
        if not transpose:
            self._columns.apply(c, undo=True)


def _reduce(job: Job, a: Array, graded: bool) -> np.ndarray:
    """Replace `a` by the reflectors of both sides; return the rows (d, e, tauq, taup)."""
    n = a.shape[1]
    scalars = np.zeros((4, n), a.dtype)
    steps, rest = job.reduction_steps(n, graded)
    for j, k in steps:
        scalars[:, j:k], x, y = job.panels.bidiagonal(a[j:, j:], k - j)
        if k < n:
            # V Y^H + X U^H as one product, so that the trailing matrix is decoded once.
            left = job.xp.concatenate([a[k:, j:k], x], axis=1)
            right = job.xp.concatenate([conjugated(y), a[j:k, k:].T], axis=1)
            left, right = balanced(job, left, right)
            job.gemm(-1.0, left, right.T, a[k:, k:])
    if rest < n:
        scalars[:, rest:] = job.panels.bidiagonal_unblocked(a[rest:, rest:])
    return scalars
