"""Triangular matrices: blocked solves, and clearing the other triangle."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._call._job import LEAF, Job, columns
from .._panels._complex_parts import Array, conjugate


def half(n: int) -> int:
    """Where to split n >= 2 columns: near the middle, on a multiple of 16 if there are enough."""
    return 16 * -(-n // 32) if n > 32 else n // 2


def substitute(job: Job, t: Array, b: Array, lower: bool, unit: bool = False, leaf: int = LEAF) -> None:
    """Replace b by T^-1 b, for one triangle T of `t`. Halving makes the products few and large."""
    if not b.size:
        return
    if len(t) <= leaf or b.shape[1] < job.panels.few_columns:
        job.panels.solve(t, b, lower, unit)
        return
    top, bottom = slice(half(len(t))), slice(half(len(t)), None)
    first, second = (top, bottom) if lower else (bottom, top)
    substitute(job, t[first, first], b[first], lower, unit, leaf)
    job.gemm(-1.0, t[second, first], b[first], b[second])
    substitute(job, t[second, second], b[second], lower, unit, leaf)


def solve(job: Job, t: Array, b: Array, lower: bool, unit: bool = False, conj: bool = False) -> None:
    """`substitute` as a step of its own rather than part of a panel: the caller's block size applies.

    With `conj` the matrix is the conjugate of `t`. Conjugating b before and after spares a copy of it.
    """
    if conj:
        conjugate(b)
    substitute(job, t, columns(b), lower, unit, job.block(len(t), LEAF))
    if conj:
        conjugate(b)


def keep_lower(job: Job, a: Array) -> None:
    """Zero the entries above the diagonal, with no temporary of the size of `a`."""
    for j in range(0, min(a.shape), LEAF):
        k = j + LEAF
        a[j:k, j:k] = job.xp.tril(a[j:k, j:k])
        a[j:k, k:] = 0.0


def first_zero(job: Job, a: Array) -> int | None:
    """The index of the first zero on the diagonal."""
    zeros = np.flatnonzero(job.panels.to_host(a.diagonal()) == 0)
    return int(zeros[0]) if zeros.size else None


def transposition(trans: Any) -> int:
    """0, 1 or 2 for a `trans` that asks for the matrix, its transpose or its conjugate transpose."""
    names = (0, 1, 2, "N", "T", "C")
    if trans not in names:
        raise ValueError(f"trans is {trans!r}; expected 0, 1, 2, 'N', 'T' or 'C'")
    return names.index(trans) % 3
