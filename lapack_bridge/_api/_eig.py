"""Eigenvalues and eigenvectors of general matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._call._job import Job, Progress, start
from .._call._rounding_request import fall_short, result_type, with_parts
from .._call._stacks import stacked
from .._panels._complex_parts import Array, is_complex
from .._panels._host_eigen import geev, paired
from .._refinement._deciding._host_work import can_refine, on_host
from .._refinement._deciding._loop import Stalled
from .._refinement._nonsymmetric._general_eigen import general_eigenpairs


def _by_lapack(job: Job, a: Array, left: bool, right: bool) -> list[Array]:
    real = result_type(a)
    host = job.panels.to_host(a).astype(complex if is_complex(a) else float, copy=False)
    if not np.isfinite(host).all():  # LAPACK would print an error, or never end
        found = [
            np.full(len(a), complex(np.nan, np.nan)),
            *(np.full_like(host, np.nan) for _ in range(left + right)),
        ]
    elif not len(a):
        found = [np.zeros(0, complex), *(host.copy() for _ in range(left + right))]
    else:
        w, *vectors = geev(host, left, right)
        found = [w, *(paired(w, v) for v, wanted in zip(vectors, (left, right), strict=True) if wanted)]
    return [job.xp.asarray(x.astype(with_parts(real, x), copy=False)) for x in found]


def _refined(job: Job, a: Array, left: bool, right: bool) -> list[Array] | None:
    try:
        with on_host(job, a) as work:
            return [work.result(x) for x in general_eigenpairs(job, work.arrays[0], left, right, work.real)]
    except Stalled:
        fall_short(
            "the eigenvalues are too ill-conditioned for the matrix's size, so the result is LAPACK's."
        )
        return None


@stacked(a=2)
def eig(
    a: Array,
    b: None = None,
    left: bool = False,
    right: bool = True,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    homogeneous_eigvals: bool = False,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array | tuple[Array, ...]:
    """Solve A v = w v for a general square A, as `scipy.linalg.eig`. Without `refine`, the host's LAPACK does it.

    Parameters
    ----------
    a : (..., n, n) array_like
    b : None
        The generalized problem is not supported.
    refine : bool
        Return the true eigenvalues and unit eigenvectors with each entry rounded once, or warn. See `lapack_bridge`.
        The values come by falling real part, or for a triangular matrix in the order of its diagonal.
    left, right, overwrite_a, overwrite_b, check_finite, homogeneous_eigvals
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    w : (n,) complex array
        The eigenvalues. With `homogeneous_eigvals`, a second row holds ones.
    vl, vr : (n, n) array
        If `left` and if `right`: the eigenvectors. They are real if A and all its eigenvalues are.

    Raises
    ------
    LinAlgError
        If LAPACK's iteration does not converge.
    ValueError
        If A is not square or an entry is not finite.
    NotImplementedError
        If `b` is given.

    Examples
    --------
    >>> w, v = eig([[0, -2], [1, 2]], refine=True)
    >>> w.tolist()
    [(1+1j), (1-1j)]
    """
    if b is not None:
        raise NotImplementedError(
            "b is given, but eig has no generalized problem; use scipy.linalg.eig, or eigh for a positive definite b"
        )
    with start(block_size, progress, options, refine, a=a) as job:
        a, sides = job.square(a, "a", check_finite), (bool(left), bool(right))
        found = _refined(job, a, *sides) if refine and len(a) and can_refine(job, a) else None
        w, *vectors = found or _by_lapack(job, a, *sides)
        if homogeneous_eigvals:
            w = job.xp.concatenate([w[None], job.xp.asarray(np.ones((1, len(w)), w.dtype))])
        return (w, *vectors) if vectors else w


def eigvals(
    a: Array,
    b: None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    homogeneous_eigvals: bool = False,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """The eigenvalues alone, as `scipy.linalg.eigvals`. Arguments and errors are those of `eig`.

    Examples
    --------
    >>> eigvals([[6, -9], [4, -6]], refine=True).tolist()
    [0j, 0j]
    """
    return eig(
        a,
        b,
        right=False,
        check_finite=check_finite,
        homogeneous_eigvals=homogeneous_eigvals,
        refine=refine,
        block_size=block_size,
        progress=progress,
        **options,
    )
