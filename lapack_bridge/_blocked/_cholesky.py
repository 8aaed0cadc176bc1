"""Cholesky factorization, and solves with it."""

from __future__ import annotations

from .._call._job import ELIMINATION_STEP, LEAF, Job
from .._panels._complex_parts import Array, conjugated
from ._triangular import half, substitute


def _eliminate(job: Job, a: Array, block: int) -> int:
    for j in range(0, len(a), block):
        k = min(j + block, len(a))
        corner = a[j:k, j:k]
        failed = job.panels.cholesky(corner) if k - j <= LEAF else _eliminate(job, corner, half(k - j))
        if failed:
            return j + failed
        substitute(job, conjugated(corner), a[k:, j:k].T, lower=True)
        job.syrk(-1.0, a[k:, j:k], a[k:, k:])
    return 0


def factor_lower(job: Job, a: Array) -> int:
    """Replace the lower triangle by L; return 0, or the order of the first minor that is not positive."""
    job.expected += len(a) ** 3 / 3
    return _eliminate(job, a, job.block(len(a), ELIMINATION_STEP))
