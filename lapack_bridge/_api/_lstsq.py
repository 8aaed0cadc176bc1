"""Least-squares fits: the public routine."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from _ozblas_host import tiny

from .._blocked._least_squares import shortest_solution
from .._call._job import Job, Progress, columns, start
from .._call._rounding_request import result_type
from .._call._stacks import dimensions, stacked
from .._call._warnings import warn
from .._panels._complex_parts import Array, parts
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._fits._least_squares import fit
from .._refinement._fits._normal_equations import EPS


def _compiled(a: np.ndarray, b: np.ndarray, cond: float | None) -> tuple[Array, Array, int, Array] | None:
    """The refined fit of a narrow matrix that has full rank beyond doubt."""
    outcome = tiny.lstsq(a, b, result_type(a, b))
    if not (outcome and outcome.complete):
        return None
    (x, residues, s), (m, n) = outcome.results, a.shape
    limit = 4 * math.sqrt(m * n) * max(cond or 0.0, EPS) + 2 * EPS * m
    return (x, residues, n, s) if float(s[-1]) > limit * float(s[0]) else None


def _fit(
    job: Job, a: Array, b: Array, cond: float | None, overwrite_a: bool
) -> tuple[Array, Array, int, Array]:
    """x, the squared norms of the residuals (if the rank is full), the rank and the singular values."""
    if job.refines and job.xp is np and (found := _compiled(a, b, cond)):
        return found

    def compute(work: HostWork) -> tuple[Array, Array, int, Array]:
        x, residues, rank, s, noise = fit(job, work.arrays[0], work.arrays[1], cond, work.real)
        warn_of_noise(noise, "column" if a.shape[0] >= a.shape[1] else "row")
        return work.result(x), work.result(residues), rank, work.result(s)

    if job.refines and (found := refined(job, compute, a, b)):
        return found
    a, b = job.unrefined(a, b)
    x, unreached, rank, s = shortest_solution(job, a, b, cond, overwrite_a)
    return x, _squares(unreached), rank, s


def warn_of_noise(indices: list[int], kind: str = "column") -> None:
    if indices:
        warn(
            f"The fit keeps {kind} {', '.join(map(str, indices))} of a, which is so much smaller than the largest that "
            "it may be rounding noise. Remove it if it is. If it is not, scale it, or pass cond=0."
        )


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
    with start(block_size, progress, options, refine, a=a, b=b) as job:
        xp = job.xp
        a = job.array(a, "a", check_finite)
        a, b = job.alike(a, job.right_side(b, a, check_finite))
        (m, n), rest = a.shape, b.shape[1:]
        if a.size:
            x, residues, rank, s = _fit(job, a, columns(b), cond, overwrite_a)
        else:
            a, b = job.unrefined(a, b)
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
        Return the true results with each entry rounded once, or warn. See `lapack_bridge`. The rank is then judged
        with the columns of A scaled to one size, unless `cond` is above 2^-51 max(m, n).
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
        With `refine`, if a result is not known to be correctly rounded, or if a column is kept that is so small
        that it may be rounding noise.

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
    is_plain = refine and type(a) is type(b) is np.ndarray and not (options or block_size or progress)
    is_tall = is_plain and a.ndim == 2 and 1 <= b.ndim <= 2 and len(b) == len(a) > a.shape[1]
    if is_tall and (found := _compiled(a, columns(b), cond)):
        x, residues, rank, s = found
        return (x, residues, rank, s) if b.ndim == 2 else (x[:, 0], residues[0], rank, s)
    in_stack = max(dimensions(a), dimensions(b)) > 2
    return _lstsq(a, b, cond, overwrite_a, check_finite, refine, in_stack, block_size, progress, options)
