"""Least-squares fits: the public routine."""

from __future__ import annotations

import math
from typing import Any

from .._blocked._least_squares import shortest_solution
from .._call._job import Job, Progress, columns, start
from .._call._scaling import largest
from .._call._stacks import dimensions, stacked
from .._call._warnings import warn
from .._panels._complex_parts import Array, parts
from .._refinement._least_squares import NotFullRank, fit_refined


def _fit(
    job: Job, a: Array, b: Array, cond: float | None, overwrite_a: bool, refine: bool
) -> tuple[Array, Array, int, Array]:
    """x, the squared norms of the residuals (if the rank is full), the rank and the singular values."""
    if refine and not (math.isfinite(largest(a)) and math.isfinite(largest(b))):
        warn("Refinement did not converge: the problem holds infs or NaNs.")
    elif refine:
        try:
            fit = fit_refined(job, a, b, cond)
        except NotFullRank as reason:
            why = str(reason)
        else:
            if fit.warning:
                warn(fit.warning)
            return fit.x, fit.residual_norms**2, min(a.shape), fit.singular_values
        result = _fit(job, a, b, cond, overwrite_a, refine=False)
        warn(f"Refinement did not converge: {why}. This is the unrefined solution, for rank {result[2]}.")
        return result
    x, unreached, rank, s = shortest_solution(job, a, b, cond, overwrite_a)
    return x, _squares(unreached), rank, s


def _squares(a: Array) -> Array:
    return sum((part**2).sum(axis=0) for part in parts(a))


@stacked(a=2, b=2)
def _lstsq(
    a: Array,
    b: Array,
    cond: float | None,
    overwrite_a: bool,
    check_finite: bool,
    refine: bool,
    in_stack: bool,
    block_size: int | None,
    progress: Progress,
    options: dict[str, Any],
) -> tuple[Array, Array, Any, Array]:
    with start(block_size, progress, options, a=a, b=b) as job:
        xp = job.xp
        a = job.array(a, "a", check_finite)
        a, b = job.alike(a, job.right_side(b, a, check_finite))
        (m, n), rest = a.shape, b.shape[1:]
        if a.size:
            x, residues, rank, s = _fit(job, a, columns(b), cond, overwrite_a, refine)
        else:
            x, residues, rank, s = xp.zeros((n, *rest), b.dtype), _squares(columns(b)), 0, xp.zeros(0)
        if m <= n != 0 or (rank < n and not in_stack):
            residues = xp.zeros(0)
        else:
            residues = residues if rank == n else residues * math.nan
            residues = residues if rest else residues[0]
        return x.reshape((n, *rest)), residues, rank, s


def lstsq(
    a: Array,
    b: Array,
    cond: float | None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Array, Array, Any, Array]:
    """The shortest x that minimizes ||b - A x||_2, as `scipy.linalg.lstsq`.

    Parameters
    ----------
    a : (..., m, n) array_like
    b : (m,) or (..., m, k) array_like
    cond : float, optional
        Singular values up to `cond` times the largest count as zero. The default is SciPy's, 2^-52.
    refine : bool
        Make each column of x right to one unit in the last place of its largest entry, or warn. The rank is
        then judged with the columns of A scaled to one size, unless `cond` is above 2^-51 max(m, n). If A does
        not have full rank, the result is that without `refine`, with a warning.
    overwrite_a, overwrite_b, check_finite
        As in SciPy.
    lapack_driver : {None, "gelsd"}
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : (n,) or (n, k) array
    residues : float or (k,) array
        ||b - A x||_2^2 for each column if m > n and the rank is n; otherwise of shape (0,). In a stack, a
        matrix of lower rank gets NaN instead.
    rank : int
    s : (min(m, n),) array
        The singular values of A.

    Raises
    ------
    LinAlgError
        If the iteration does not converge.
    ValueError
        If the shapes do not fit or an entry is not finite.
    NotImplementedError
        For the drivers "gelsy" and "gelss".

    Warns
    -----
    LinAlgWarning
        If refinement does not reach the last bit.

    Examples
    --------
    >>> x, residues, rank, s = lstsq([[1, 1], [1, 1], [1, 1]], [1, 2, 3], cond=1e-12)
    >>> x.round(12), rank
    (array([1., 1.]), 1)
    """
    if lapack_driver not in (None, "gelsd"):
        error = NotImplementedError if lapack_driver in ("gelsy", "gelss") else ValueError
        raise error(f"lapack_driver={lapack_driver!r} is not supported; expected None or 'gelsd'")
    cond = None if cond is None else float(cond)
    in_stack = max(dimensions(a), dimensions(b)) > 2
    return _lstsq(a, b, cond, overwrite_a, check_finite, refine, in_stack, block_size, progress, options)
