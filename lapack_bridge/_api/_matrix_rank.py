"""`matrix_rank`."""

from __future__ import annotations

from typing import Any

import numpy as np

from _ozblas_host import wide_types

from .._blocked._assumed_structure import meant
from .._blocked._svd import decompose
from .._call._job import Progress, start
from .._call._rounding_request import result_type
from .._call._stacks import dimensions, module_of, stacked
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import on_host
from .._refinement._hermitian._singular import of_matrix


@stacked(a=2, tol=0, rtol=0)
def _rank(
    a: Array,
    tol: Any,
    rtol: Any,
    refine: bool,
    block_size: int | None,
    progress: Progress,
    options: dict[str, Any],
) -> Any:
    with start(block_size, progress, options, refine, a=a) as job:
        a = job.array(a, "a", check_finite=True)
        eps = 2.0 ** (1 - wide_types.format_of(result_type(a) if refine else np.float64)[0])
        relative = 0.0 if tol is not None else max(a.shape) * eps if rtol is None else float(rtol)
        absolute, rank = 0.0 if tol is None else float(tol), 0
        if a.size and refine:
            with on_host(job, a) as work:
                rank = of_matrix(*work.arrays)[1].rank(relative, absolute)
        elif a.size:
            values = job.panels.to_host(decompose(job, a, False, False)[1])
            rank = int(np.count_nonzero(values > absolute + relative * values[0]))
        return np.intp(rank) if job.xp is np else job.xp.asarray(np.intp(rank))


def matrix_rank(
    a: Array,
    tol: Any = None,
    hermitian: bool = False,
    *,
    rtol: Any = None,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Any:
    """The number of singular values above a cutoff, as `numpy.linalg.matrix_rank`.

    Parameters
    ----------
    a : (n,) or (..., m, n) array_like
    tol, rtol : float or (...) array_like, optional
        The cutoff is `tol`, or `rtol` times the largest singular value. The default `rtol` is max(m, n) times the
        type's epsilon. Unlike in most routines, `rtol` is therefore not the option of ozblas.
    hermitian : bool
        Read only the lower triangle, as that of a symmetric or Hermitian matrix.
    refine : bool
        Count the true singular values, rounded to 53 bits. With ``tol=0`` that gives the exact rank.
    block_size, progress, **options
        See `lapack_bridge`.

    Raises
    ------
    ValueError
        If an entry is not finite, or both `tol` and `rtol` are given.

    Examples
    --------
    >>> print(matrix_rank([[3, 10, 21], [12, 25, 42], [21, 40, 63]], tol=0, refine=True))
    2
    """
    if tol is not None and rtol is not None:
        raise ValueError("`tol` and `rtol` can't be both set.")
    xp = module_of(a)
    if dimensions(a) < 2:
        return int((xp.asarray(a) != 0).any())
    if hermitian:
        a = xp.asarray(a)
        if a.shape[-1] != a.shape[-2]:
            raise ValueError(f"a has shape {a.shape}; with hermitian=True, expected a square matrix")
        a = meant(xp, a, "hermitian", lower=True)
    return _rank(a, tol, rtol, refine, block_size, progress, options)
