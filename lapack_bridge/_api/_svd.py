"""`svd` and `svdvals`."""

from __future__ import annotations

from typing import Any

from .._blocked._svd import decompose
from .._call._job import Progress, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._hermitian import _singular
from . import _tiny


@stacked(_tiny.svd, a=2)
def svd(
    a: Array,
    full_matrices: bool = True,
    compute_uv: bool = True,
    overwrite_a: bool = False,
    check_finite: bool = True,
    lapack_driver: str = "gesdd",
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array | tuple[Array, Array, Array]:
    """Factor A = U diag(s) V^H with U and V orthogonal or unitary, as `scipy.linalg.svd`.

    Parameters
    ----------
    a : (m, n) array_like
    lapack_driver : {"gesdd", "gesvd"}
        Solve the bidiagonal problem by divide and conquer, or by QR iteration.
    refine : bool
        Return the true singular values and vectors with each entry rounded once, or warn. See `lapack_bridge`.
    full_matrices, compute_uv, overwrite_a, check_finite
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    u : (m, m) array, or (m, k) unless `full_matrices`, where k = min(m, n)
    s : (k,) array
        The singular values, descending. Unless `compute_uv`, they are the whole result.
    vt : (n, n) array, or (k, n) unless `full_matrices`

    Raises
    ------
    LinAlgError
        If the iteration does not converge.
    ValueError
        If `a` is not a matrix of finite numbers or the driver is unknown.

    Examples
    --------
    >>> svd([[0, 2], [3, 0], [4, 0]], compute_uv=False).round(12)
    array([5., 2.])
    """
    if lapack_driver not in ("gesdd", "gesvd"):
        error = ValueError if isinstance(lapack_driver, str) else TypeError
        raise error(f'lapack_driver must be "gesdd" or "gesvd", not {lapack_driver!r}')
    with start(block_size, progress, options, refine, a=a) as job:
        a = job.array(a, "a", check_finite)

        def compute(work: HostWork) -> Any:
            if compute_uv:
                return tuple(map(work.result, _singular.decompose(work.arrays[0], full_matrices, work.real)))
            return work.result(_singular.of_matrix(work.arrays[0])[1].rounded(work.real))

        if refine and a.size and (found := refined(job, compute, a)) is not None:
            return found
        (a,) = job.unrefined(a)
        u, s, vt = decompose(job, a, full_matrices, bool(compute_uv), lapack_driver == "gesdd", overwrite_a)
        return (u, s, vt) if compute_uv else s


def svdvals(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """The singular values alone, descending, as `scipy.linalg.svdvals`. Arguments and errors are those of `svd`.

    Examples
    --------
    >>> svdvals([[0, 2], [3, 0], [4, 0]]).round(12)
    array([5., 2.])
    """
    if block_size is not None or progress is not None:
        options = {**options, "block_size": block_size, "progress": progress}
    return svd(
        a, compute_uv=False, overwrite_a=overwrite_a, check_finite=check_finite, refine=refine, **options
    )
