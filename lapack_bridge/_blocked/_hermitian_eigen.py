"""The symmetric or Hermitian eigenvalue problem, by reduction to tridiagonal form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from .._call._job import Job
from .._call._scaling import balanced, largest, make_safe
from .._panels._complex_parts import Array, adjoint, conjugate, is_complex
from ._band_solvers import eigenpairs
from ._cholesky import factor_lower
from ._graded_order import Order, pencil_order, sort_hermitian
from ._householder import Reflectors
from ._triangular import keep_lower, solve


def _tridiagonalize(job: Job, a: Array, graded: bool) -> tuple[np.ndarray, np.ndarray, Reflectors]:
    """Reduce the lower triangle: A = diag(1, Q) T diag(1, Q)^H. Returns the diagonals of T, and Q."""
    n = len(a)
    scalars = np.zeros((3, n), a.dtype)
    steps, rest = job.reduction_steps(n, graded)
    for j, k in steps:
        scalars[:, j:k], w = job.panels.tridiagonal(a[j:, j:], k - j)
        if k < n:
            v, w = balanced(job, a[k:, j:k], w)
            job.syr2k(-1.0, v, w, a[k:, k:])
    if rest < n:
        scalars[:, rest:] = job.panels.tridiagonal_unblocked(a[rest:, rest:])
    d, e, tau = scalars
    return d.real.copy(), e.real.copy(), Reflectors(job, a[1:, :-1], tau[:-1])


def _standard(
    job: Job, a: Array, vectors: bool, method: str | None, select: str, bounds: Any
) -> tuple[Array, Array]:
    size = largest(a)
    if not math.isfinite(size):
        raise LinAlgError("Eigenvalues did not converge: the matrix holds infs or NaNs")
    factor = make_safe(a, size)
    if select == "v":
        bounds = bounds[0] * factor, bounds[1] * factor
    graded, order = sort_hermitian(job, a)
    d, e, q = _tridiagonalize(job, a, graded)
    w, z = eigenpairs(d, e, vectors, method, select, bounds, graded)
    if vectors:
        z = job.working(job.xp.asarray(z).astype(a.dtype, copy=False), overwrite=True)
        q.apply(z[1:])
        order.apply(z, undo=True)
    return job.xp.asarray(w / factor), z


def _factor_of(job: Job, b: Array, order: Order) -> tuple[Array, Order]:
    """L, where L L^H is B in the order that is returned with it: the given one, unless that fails.

    B is refused only if it fails in the caller's own order too, in which the error counts the minors.
    """
    if order:
        factor = job.working(b)
        order.apply_to_both_sides(factor)
        if not factor_lower(job, factor):
            return factor, order
    if failed := factor_lower(job, b):
        raise LinAlgError(f"The leading minor of order {failed} of B is not positive definite.")
    return b, Order(job)


def _to_standard(job: Job, a: Array, factor: Array, kind: int) -> Array:
    """The lower triangle of L^-1 A L^-H for a problem of type 1, or else of L^H A L."""
    a += adjoint(job.xp.tril(a, -1))
    if kind == 1:
        solve(job, factor, a, lower=True)
        solve(job, factor, a.T, lower=True, conj=True)
    else:
        a = job.gemm(1.0, adjoint(factor), job.gemm(1.0, a, factor))
    return lower_triangle(job, a, lower=True, overwrite=True)


def lower_triangle(job: Job, a: Array, lower: bool, overwrite: bool) -> Array:
    """The lower triangle of the Hermitian matrix that one triangle of `a` defines, with zeros above."""
    a = job.working(a if lower else a.T, overwrite)
    keep_lower(job, a)
    if not lower:
        conjugate(a)
    if is_complex(a):  # as in LAPACK, the imaginary parts on the diagonal are not read
        index = job.xp.asarray(np.arange(len(a)))
        a.imag[index, index] = 0.0
    return a


def decompose(
    job: Job,
    a: Array,
    b: Array | None,
    kind: int,
    vectors: bool,
    method: str | None,
    select: str,
    bounds: Any,
) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors or None. `a` and `b` come from `lower_triangle`, and are overwritten.

    `kind` is SciPy's `type`. The other arguments are those of `eigenpairs`.
    """
    job.expected += len(a) ** 3 * (2 / 3 + 2 * vectors + (0 if b is None else 2 + vectors))
    if b is None:
        return _standard(job, a, vectors, method, select, bounds)
    b, order = _factor_of(job, b, pencil_order(job, a, b, kind))
    order.apply_to_both_sides(a)
    w, v = _standard(job, _to_standard(job, a, b, kind), vectors, method, select, bounds)
    if vectors and kind == 3:
        v = job.gemm(1.0, b, v)
    elif vectors:
        solve(job, b.T, v, lower=False, conj=True)
    if vectors:
        order.apply(v, undo=True)
    return w, v
