"""The symmetric eigenvalue problem, by reduction to tridiagonal form."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from ._cholesky import factor_lower
from ._condensed import eigenpairs
from ._job import REDUCTION_STEP, Job, Progress, start
from ._panels import Array
from ._reflectors import Reflectors
from ._scaling import balanced, largest, make_safe
from ._triangular import keep_lower, solve

_DRIVERS = ("ev", "evd", "evr", "evx"), ("gv", "gvd", "gvx")


def _tridiagonalize(job: Job, a: Array) -> tuple[np.ndarray, np.ndarray, Reflectors]:
    """Reduce the lower triangle: A = diag(1, Q) T diag(1, Q)^T. Returns the diagonals of T, and Q."""
    n = len(a)
    scalars = np.zeros((3, n))
    block = job.block(n, REDUCTION_STEP)
    for j in range(0, n, block):
        k = min(j + block, n)
        scalars[:, j:k], w = job.panels.tridiagonal(a[j:, j:], k - j)
        if k < n:
            v, w = balanced(job, a[k:, j:k], w)
            job.syr2k(-1.0, v, w, a[k:, k:])
    d, e, tau = scalars
    return d, e, Reflectors(job, a[1:, :-1], tau[:-1])


def _standard(
    job: Job, a: Array, vectors: bool, method: str, select: str, bounds: Any
) -> tuple[Array, Array]:
    size = largest(a)
    if not math.isfinite(size):
        raise LinAlgError("Eigenvalues did not converge: the matrix holds infs or NaNs")
    factor = make_safe(a, size)
    if select == "v":
        bounds = bounds[0] * factor, bounds[1] * factor
        if bounds[0] == bounds[1]:  # both left the range; bisection would refuse them
            method = "d"
    d, e, q = _tridiagonalize(job, a)
    w, z = eigenpairs(d, e, vectors, method, select, bounds)
    if vectors:
        z = job.working(job.xp.asarray(z), overwrite=True)
        q.apply(z[1:])
    return job.xp.asarray(w / factor), z


def _to_standard(job: Job, a: Array, factor: Array, kind: int) -> Array:
    """The lower triangle of L^-1 A L^-T for a problem of type 1, or else of L^T A L."""
    a += job.xp.tril(a, -1).T
    if kind == 1:
        solve(job, factor, a, lower=True)
        solve(job, factor, a.T, lower=True)
    else:
        a = job.gemm(1.0, factor.T, job.gemm(1.0, a, factor))
    keep_lower(job, a)
    return a


def _lower_triangle(job: Job, a: Array, lower: bool, overwrite: bool) -> Array:
    """A working array with the chosen triangle of `a` below its diagonal and zeros above."""
    a = job.working(a if lower else a.T, overwrite)
    keep_lower(job, a)
    return a


def _selection(by_index: Any, by_value: Any, n: int) -> tuple[str, Any]:
    if by_index is not None and by_value is not None:
        raise ValueError(
            "Either index or value subset can be requested: give subset_by_index or subset_by_value"
        )
    if by_index is not None:
        first, last = (int(index) for index in by_index)
        if not 0 <= first <= last < n:
            raise ValueError(
                f"Requested eigenvalue indices are not valid: subset_by_index is {by_index!r}; "
                f"expected 0 <= start <= end <= {n - 1}"
            )
        return "i", (first, last)
    if by_value is not None:
        low, high = (float(value) for value in by_value)
        if not low < high:
            raise ValueError(
                f"Requested eigenvalue bounds are not valid: subset_by_value is {by_value!r}; "
                "expected low < high"
            )
        return "v", (low, high)
    return "a", None


def _method(driver: str | None, generalized: bool, subset: bool) -> str:
    """What follows "ev" or "gv" in the name of the driver."""
    if driver is None:
        return "d"
    if driver not in _DRIVERS[generalized]:
        problem = "with b" if generalized else "without b"
        raise ValueError(f"driver is {driver!r}; {problem}, expected None or one of {_DRIVERS[generalized]}")
    if subset and driver[2:] in ("", "d"):
        raise ValueError(f'"{driver}" cannot compute subsets of eigenvalues; leave driver out')
    return driver[2:]


def eigh(
    a: Array,
    b: Array | None = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    subset_by_value: Any = None,
    driver: str | None = None,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array | tuple[Array, Array]:
    """Solve A v = w v for a symmetric A, or a generalized problem, as `scipy.linalg.eigh`.

    Parameters
    ----------
    a : (n, n) array_like
        Holds A in its lower triangle, or in its upper one if not `lower`.
    b : (n, n) array_like, optional
        A positive definite B, for A v = w B v (`type` 1), A B v = w v (2) or B A v = w v (3).
    driver : str, optional
        Chooses the tridiagonal solver that SciPy's driver of this name uses. The default is divide and
        conquer, as in "evd", for subsets too.
    lower, eigvals_only, overwrite_a, overwrite_b, type, check_finite, subset_by_index, subset_by_value
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    w : (k,) array
        The selected eigenvalues, ascending.
    v : (n, k) array
        Unless `eigvals_only`: their eigenvectors, normalized as in SciPy.

    Raises
    ------
    LinAlgError
        If B is not positive definite or the iteration does not converge.
    ValueError
        If the shapes do not fit, an entry is not finite, or the subset or driver is not valid.

    Examples
    --------
    >>> w, v = eigh([[2, 1], [1, 2]])
    >>> w.round(12)
    array([1., 3.])
    """
    method = _method(driver, b is not None, subset_by_index is not None or subset_by_value is not None)
    if type not in (1, 2, 3):
        raise ValueError(f'"type" keyword only accepts 1, 2, and 3, not {type!r}')
    with start(block_size, progress, options, a=a, b=b) as job:
        a = job.square(a, "a", check_finite)
        if b is not None and (b := job.square(b, "b", check_finite)).shape != a.shape:
            raise ValueError(f"wrong b dimensions {b.shape}, should be {a.shape}")
        n, vectors = len(a), not eigvals_only
        if not n:
            return (job.xp.zeros(0), job.working(a)) if vectors else job.xp.zeros(0)
        select, bounds = _selection(subset_by_index, subset_by_value, n)
        job.expected = n**3 * (2 / 3 + 2 * vectors + (0 if b is None else 2 + vectors))
        a = _lower_triangle(job, a, lower, overwrite_a)
        if b is not None:
            b = _lower_triangle(job, b, lower, overwrite_b)
            if failed := factor_lower(job, b):
                raise LinAlgError(f"The leading minor of order {failed} of B is not positive definite.")
            a = _to_standard(job, a, b, type)
        w, v = _standard(job, a, vectors, method, select, bounds)
        if not vectors:
            return w
        if b is not None and type == 3:
            v = job.gemm(1.0, b, v)
        elif b is not None:
            solve(job, b.T, v, lower=False)
        return w, v
