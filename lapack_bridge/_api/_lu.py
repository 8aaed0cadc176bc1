"""`lu_factor` and `lu`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocked._lu import factor, row_order
from .._blocked._triangular import first_zero
from .._call._job import Progress, start
from .._call._stacks import stacked
from .._call._warnings import warn
from .._panels._complex_parts import Array


@stacked(a=2)
def lu_factor(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    warn_singular: bool = True,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Array, Array]:
    """Factor A = P L U with partial pivoting, as `scipy.linalg.lu_factor`.

    Each step factors `block_size` columns and updates A22 -= L21 U12 with `ozblas.dgemm`, so
    ``slices=(sA, sB)`` gives L21 sA slices and U12 sB.

    Parameters
    ----------
    a : (m, n) array_like
    overwrite_a, check_finite
        As in SciPy.
    warn_singular : bool
        False silences the warning below, which `warnings.catch_warnings` cannot do safely among threads.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    lu : (m, n) array
        U on and above the diagonal; L below it, without its unit diagonal.
    piv : (min(m, n),) int32 array
        Row i was exchanged with row piv[i].

    Raises
    ------
    ValueError
        If `a` is not a matrix of finite numbers.

    Warns
    -----
    LinAlgWarning
        If U has a zero on its diagonal.

    Examples
    --------
    >>> lu, piv = lu_factor([[1, 3], [2, 4]])
    >>> lu.tolist(), piv.tolist()
    ([[2.0, 4.0], [0.5, 1.0]], [1, 1])
    """
    with start(block_size, progress, options, a=a) as job:
        lu = job.working(job.array(a, "a", check_finite), overwrite_a)
        pivots = factor(job, lu)
        if warn_singular and (zero := first_zero(job, lu)) is not None:
            warn(f"Diagonal number {zero + 1} is exactly zero. Singular matrix.")
        return lu, job.xp.asarray(pivots)


@stacked(a=2)
def lu(
    a: Array,
    permute_l: bool = False,
    overwrite_a: bool = False,
    check_finite: bool = True,
    p_indices: bool = False,
    *,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Array, ...]:
    """Factor A = P L U and return the factors apart, as `scipy.linalg.lu`.

    Parameters
    ----------
    a : (..., m, n) array_like
    permute_l, overwrite_a, check_finite, p_indices
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    tuple
        With k = min(m, n): P (m, m), L (m, k) and U (k, n); or P L and U if `permute_l`. With `p_indices`, P is
        the (m,) int32 array for which A = L[P] U.

    Raises
    ------
    ValueError
        If `a` is not a matrix of finite numbers.
    TypeError
        If `a` is an array of something other than numbers.

    Examples
    --------
    >>> [x.tolist() for x in lu([[1, 3], [2, 4]], p_indices=True)]
    [[1, 0], [[1.0, 0.0], [0.5, 1.0]], [[2.0, 4.0], [0.0, 1.0]]]
    """
    with start(block_size, progress, options, a=a) as job:
        xp, factors = job.xp, job.working(job.matrix(a, check_finite), overwrite_a)
        m, k = len(factors), min(factors.shape)
        order = row_order(factor(job, factors), m)
        rows = xp.asarray(np.argsort(order).astype(np.int32))
        lower, upper = xp.tril(factors[:, :k], -1) + xp.eye(m, k), xp.triu(factors[:k])
        if permute_l:
            return lower[rows], upper
        rows = rows if k else rows[:0]  # SciPy gives an empty matrix an empty permutation
        return rows if p_indices else xp.eye(len(rows))[rows], lower, upper
