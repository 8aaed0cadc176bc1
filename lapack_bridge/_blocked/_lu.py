"""LU factorization with partial pivoting, and solves with it."""

from __future__ import annotations

import numpy as np

from .._call._job import ELIMINATION_STEP, LEAF, Job, columns
from .._panels._complex_parts import Array
from ._triangular import half, solve, substitute


def _eliminate(job: Job, a: Array, block: int) -> np.ndarray:
    """Replace `a` by its factors; return the pivots."""
    pivots = np.empty(min(a.shape), np.int32)
    for j in range(0, len(pivots), block):
        k = min(j + block, len(pivots))
        panel = a[j:, j:k]
        swaps = job.panels.lu(panel) if k - j <= LEAF else _eliminate(job, panel, half(k - j))
        pivots[j:k] = swaps + j
        job.panels.swap_rows(a[j:, :j], swaps)
        job.panels.swap_rows(a[j:, k:], swaps)
        substitute(job, a[j:k, j:k], a[j:k, k:], lower=True, unit=True)
        job.gemm(-1.0, a[k:, j:k], a[j:k, k:], a[k:, k:])
    return pivots


def factor(job: Job, a: Array) -> np.ndarray:
    """Replace `a` by L and U; return the pivots."""
    short, long = sorted(a.shape)
    job.expected += short**2 * (long - short / 3)
    return _eliminate(job, a, job.block(short, ELIMINATION_STEP))


def row_order(pivots: np.ndarray, rows: int) -> np.ndarray:
    """The indices for which A[order] = L U, from LAPACK's list of exchanges."""
    order = list(range(rows))
    for i, pivot in enumerate(pivots.tolist()):
        order[i], order[pivot] = order[pivot], order[i]
    return np.array(order, np.intp)


def solve_factored(job: Job, lu: Array, pivots: np.ndarray, trans: int, b: Array) -> None:
    """Replace b by A^-1 b, A^-T b or A^-H b, for `trans` 0, 1 or 2."""
    if trans:
        solve(job, lu.T, b, lower=True, conj=trans == 2)
        solve(job, lu.T, b, lower=False, unit=True, conj=trans == 2)
        job.panels.swap_rows(columns(b), pivots, reverse=True)
    else:
        job.panels.swap_rows(columns(b), pivots)
        solve(job, lu, b, lower=True, unit=True)
        solve(job, lu, b, lower=False)
