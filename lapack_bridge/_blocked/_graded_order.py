"""Sorting the rows and columns of a graded matrix, one whose rows or columns differ widely in size.

A reflector mixes rows, or columns, into the leading one. If that is the largest, each of the others keeps
its own relative accuracy. If it is small, it is swamped by rounding errors of the size of the largest, and
the small singular values and eigenvalues are lost. So the two-sided reductions put the largest first.
"""

from __future__ import annotations

import numpy as np

from .._call._job import Job
from .._call._scaling import column_sizes
from .._panels._complex_parts import Array, adjoint
from ._triangular import keep_lower

# Sizes within this factor of each other cost about a digit at most, in any order.
_EVEN = 16

# A permutation moves this many entries at a time, which bounds its temporary array.
_STRIP_ENTRIES = 2**18


def _is_graded(sizes: np.ndarray) -> bool:
    return bool(sizes.max() > _EVEN * sizes.min(where=sizes != 0, initial=np.inf))


def _is_tridiagonal(a: Array) -> bool:
    return int((a != 0).sum()) == sum(int((a.diagonal(k) != 0).sum()) for k in (-1, 0, 1))


def _descending(sizes: np.ndarray) -> np.ndarray | None:
    """The indices from the largest size to the smallest, or None if the sizes are about even."""
    return np.argsort(-sizes, kind="stable") if _is_graded(sizes) else None


def _for_reduction(sizes: np.ndarray) -> np.ndarray | None:
    """`_descending`, except that a lone small column comes first.

    A reduction never mixes its first column with the others. In last place, behind many of one size, the
    small column would take in a little more of their rounding errors at each step.
    """
    sources = _descending(sizes)
    if sources is not None:
        count = int(np.count_nonzero(sizes))
        top, next_to_last, last = sizes[sources[[0, count - 2, count - 1]]]
        if next_to_last / last > top / next_to_last:
            sources[:count] = np.roll(sources[:count], 1)
    return sources


class Order:
    """The permutation that takes row `sources[i]` to row i. With no `sources` it leaves the rows as they are."""

    def __init__(self, job: Job, sources: np.ndarray | None = None) -> None:
        self._job, self._sources = job, sources

    def __bool__(self) -> bool:
        return self._sources is not None

    def apply(self, a: Array, undo: bool = False) -> None:
        """Reorder the rows of `a` in place, or with `undo` put them back."""
        if self._sources is None:
            return
        sources = self._job.xp.asarray(np.argsort(self._sources) if undo else self._sources)
        width = max(16, _STRIP_ENTRIES // len(a))
        for j in range(0, a.shape[1], width):
            a[:, j : j + width] = a[sources, j : j + width]

    def apply_to_both_sides(self, a: Array) -> None:
        """Reorder the rows and columns of a Hermitian matrix, held as its lower triangle with zeros above."""
        if self:
            a += adjoint(self._job.xp.tril(a, -1))
            self.apply(a)
            self.apply(a.T)
            keep_lower(self._job, a)


def sort_general(job: Job, a: Array) -> tuple[bool, Order, Order]:
    """Sort `a` in place. Returns whether it is graded, and the orders of its rows and of its columns."""
    row_sizes, sizes = column_sizes(job, a.T), column_sizes(job, a)
    graded = _is_graded(row_sizes) or _is_graded(sizes)
    if not graded or _is_tridiagonal(a):  # there is next to nothing to reduce, and sorting would undo that
        return graded, Order(job), Order(job)
    rows, columns = Order(job, _descending(row_sizes)), Order(job, _for_reduction(sizes))
    rows.apply(a)
    columns.apply(a.T)
    return True, rows, columns


def _hermitian_sizes(job: Job, a: Array) -> np.ndarray:
    """Roughly the squares of D, for the lower triangle of a matrix D E D whose E is not graded."""
    diagonal = job.panels.to_host(a.diagonal()).real
    if (diagonal > 0).all() or (diagonal < 0).all():
        return abs(diagonal)
    sizes = np.maximum(column_sizes(job, a), column_sizes(job, a.T))
    return sizes * (sizes / (sizes.max() or 1.0))


def sort_hermitian(job: Job, a: Array) -> tuple[bool, Order]:
    """`sort_general` for a Hermitian matrix, held as its lower triangle with zeros above."""
    sizes = _hermitian_sizes(job, a)
    graded = _is_graded(sizes)
    order = Order(job, _for_reduction(sizes) if graded and not _is_tridiagonal(a) else None)
    order.apply_to_both_sides(a)
    return graded, order


def pencil_order(job: Job, a: Array, b: Array, kind: int) -> Order:
    """The order in which the standard form of a generalized problem keeps the grading of A and B.

    With B = L L^H, each row of L^-1 A L^-H takes in the rows above it, so for type 1 the small ones must come
    first. Each row of L^H A L takes in the rows below it, so for the other types they must come last.
    """
    of_a, of_b = (np.frexp(_hermitian_sizes(job, x))[1] for x in (a, b))  # a quotient could overflow
    exponents = of_a - of_b if kind == 1 else -of_a - of_b
    is_graded = 2 ** int(np.ptp(exponents)) > _EVEN
    return Order(job, np.argsort(exponents, kind="stable") if is_graded else None)
