"""`solve_triangular`."""

from __future__ import annotations

from typing import Any

from scipy.linalg import LinAlgError

from .._blocked._triangular import first_zero, solve, transposition
from .._call._job import Progress, columns, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array, conjugated
from ._solve_each import Request, solve_systems


@stacked(a=2, b=2)
def solve_triangular(
    a: Array,
    b: Array,
    trans: int | str = 0,
    lower: bool = False,
    unit_diagonal: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """Solve A x = b, A^T x = b or A^H x = b for a triangular A, as `scipy.linalg.solve_triangular`.

    Parameters
    ----------
    a : (n, n) array_like
        Holds A in its upper triangle, or in its lower one if `lower`.
    b : (n,) or (n, k) array_like
        From 16 right-hand sides, the updates go through ozblas.
    refine : bool
        Return the true solution with each entry rounded once, or warn. See `lapack_bridge`.
    trans, lower, unit_diagonal, overwrite_b, check_finite
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : array of the shape of `b`

    Raises
    ------
    LinAlgError
        If the diagonal holds a zero.
    ValueError
        If the shapes do not fit or an entry is not finite.

    Examples
    --------
    >>> solve_triangular([[2, 1], [0, 4]], [4, 8])
    array([1., 2.])
    """
    with start(block_size, progress, options, refine, a=a, b=b) as job:
        a = job.square(a, "a", check_finite)
        a, b = job.alike(a, job.right_side(b, a, check_finite))
        if trans := transposition(trans):
            a, lower = a.T, not lower
        if b.size and not unit_diagonal and (zero := first_zero(job, a)) is not None:
            raise LinAlgError(f"singular matrix: resolution failed at diagonal {zero}")
        if refine:
            triangle = (job.xp.tril if lower else job.xp.triu)(conjugated(a) if trans == 2 else a)
            if unit_diagonal:
                job.xp.fill_diagonal(triangle, 1)
            request = Request("lower" if lower else "upper")
            return solve_systems(job, triangle, columns(b), request).reshape(b.shape)
        x = job.working(b, overwrite_b)
        job.expected = len(a) * b.size
        solve(job, a, x, bool(lower), bool(unit_diagonal), conj=trans == 2)
        return x
