"""`cholesky`, `cho_factor` and `cho_solve`."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from .._blocked._assumed_structure import meant
from .._blocked._cholesky import factor_lower
from .._blocked._triangular import keep_lower, solve
from .._call._job import Job, Progress, columns, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array, adjoint
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._factors import _cholesky
from .._refinement._systems._solutions import solve_product
from . import _tiny


def _refined(job: Job, a: Array, lower: bool, keeps_rest: bool) -> Array | None:
    def factor(work: HostWork) -> Array:
        return work.result(_cholesky.cholesky(work.arrays[0], work.real, work.dtype))

    # The lower factor of the transpose is the transpose of the upper factor.
    a = a if lower else a.T
    if (c := refined(job, factor, meant(job.xp, a, "hermitian", lower=True))) is None:
        return None
    if keeps_rest:
        c = job.xp.where(job.xp.asarray(np.tri(len(a), dtype=bool)), c, a.astype(c.dtype, copy=False))
    return c if lower else c.T


def _factored(
    job: Job, a: Array, lower: bool, overwrite_a: bool, check_finite: bool, keeps_rest: bool
) -> Array:
    a = job.array(a, "a", check_finite, ndim=(0, 1, 2))
    if a.ndim < 2:  # SciPy takes a number for a 1 x 1 matrix here
        a = a.reshape(1, a.size)
    a = job.square(a, "a", check_finite=False)
    if job.refines and (c := _refined(job, a, bool(lower), keeps_rest)) is not None:
        return c
    c = job.working(job.unrefined(a)[0], overwrite_a)
    if failed := factor_lower(job, c if lower else c.T):
        raise LinAlgError(f"{failed}-th leading minor of the array is not positive definite")
    if not keeps_rest:
        keep_lower(job, c if lower else c.T)
    return c


@stacked(_tiny.cholesky, a=2)
def cholesky(
    a: Array,
    lower: bool = False,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """Factor a positive definite matrix as A = U^H U or A = L L^H, as `scipy.linalg.cholesky`.

    Parameters
    ----------
    a : (n, n) array_like
        Holds A in its upper triangle, or in its lower one if `lower`.
    refine : bool
        Return the true factor with each entry rounded once, or warn. See `lapack_bridge`.
    lower, overwrite_a, check_finite
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    c : (n, n) array
        U, or L if `lower`.

    Raises
    ------
    LinAlgError
        If A is not positive definite.
    ValueError
        If `a` is not a square matrix of finite numbers.

    Examples
    --------
    >>> cholesky([[4, 2], [2, 10]])
    array([[2., 1.],
           [0., 3.]])
    """
    with start(block_size, progress, options, refine, a=a) as job:
        return _factored(job, a, lower, overwrite_a, check_finite, keeps_rest=False)


@stacked(_tiny.cho_factor, a=2)
def cho_factor(
    a: Array,
    lower: bool = False,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Array, bool]:
    """`cholesky` for use with `cho_solve`, as `scipy.linalg.cho_factor`.

    The arguments and errors are those of `cholesky`. It returns (c, lower), where the other triangle of the
    (n, n) array c still holds the entries of `a`.

    Examples
    --------
    >>> c, lower = cho_factor([[4, 2], [2, 10]])
    >>> c.tolist(), lower
    ([[2.0, 1.0], [2.0, 3.0]], False)
    """
    with start(block_size, progress, options, refine, a=a) as job:
        return _factored(job, a, lower, overwrite_a, check_finite, keeps_rest=True), lower


@stacked(c_and_lower=2, b=2)
def cho_solve(
    c_and_lower: tuple[Array, bool],
    b: Array,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """Solve A x = b from the Cholesky factor of A, as `scipy.linalg.cho_solve`.

    Parameters
    ----------
    c_and_lower : ((n, n) array_like, bool)
        The result of `cho_factor`.
    b : (n,) or (n, k) array_like
    refine : bool
        Return the true solution with each entry rounded once, or warn. A is then the exact product of the factors,
        and not the matrix that was factored. For that one's solution, call `solve`.
    overwrite_b, check_finite
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : array of the shape of `b`

    Raises
    ------
    ValueError
        If the shapes do not fit or an entry is not finite.

    Examples
    --------
    >>> cho_solve(cho_factor([[4, 2], [2, 17]]), [8, 36])
    array([1., 2.])
    """
    c, lower = c_and_lower
    with start(block_size, progress, options, refine, c=c, b=b) as job:
        c = job.square(c, "c", check_finite)
        c, b = job.alike(c, job.right_side(b, c, check_finite))

        def compute(work: HostWork) -> Array:
            root, sides = work.arrays
            return work.result(solve_product(job, root, adjoint(root), sides, work.real))

        if refine:
            root = job.xp.tril(c) if lower else adjoint(job.xp.triu(c))
            if (x := refined(job, compute, root, columns(b))) is not None:
                return x.reshape(b.shape)
        c, b = job.unrefined(c, b)
        x = job.working(b, overwrite_b)
        job.expected = 2 * len(c) * x.size
        solve(job, c if lower else c.T, x, lower=True, conj=not lower)
        solve(job, c.T if lower else c, x, lower=False, conj=lower)
        return x
