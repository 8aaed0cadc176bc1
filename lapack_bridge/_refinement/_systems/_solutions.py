"""Correctly rounded solutions of square systems: their scaling, and the ways to recognise their zeros."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from _ozblas_host import tiny

from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import Matrix, mapped, product, scaled
from ..._arithmetic._modular import part_of
from ..._arithmetic._products import matmul
from ..._blocked._lu import row_order
from ..._call._job import Job
from ..._call._rounding_request import with_parts
from ..._panels._complex_parts import adjoint
from .._deciding._loop import (
    Decision,
    Entries,
    Estimate,
    Stalled,
    decide,
    deeper,
    first_depth,
    modular_oracle,
)
from ._linear_system import Iteration, System

# Columns are solved for in groups of about this many entries, or in four groups if that makes them larger.
_GROUP_ENTRIES = 2**22

# An elimination modulo three primes costs about as much as following n / 32 columns down to the least float.
_ROWS_FOR_A_COLUMN = 32


def equalizing(sizes: np.ndarray) -> np.ndarray:
    """The shifts that bring rows or columns of these `Exact.sizes` near 1. Empty ones stay."""
    return np.where(sizes < -(2**27), 0, -sizes)


def _are_even(*sizes: np.ndarray) -> bool:
    return max(x.max() for x in sizes) - min(x.min() for x in sizes) <= 8


def equilibrated(a: Exact) -> tuple[Exact, Any, Any]:
    """`a` with its rows and then its columns scaled to one size, and those shifts."""
    step = max(1, a.shape[0] // 32)  # a sample can only make rows and columns seem smaller
    if step > 1 and min(a[::step].sizes(0).min(), a[:, ::step].sizes(1).min()) >= a.top - 7:
        return a, 0, 0
    rows = a.sizes(1)
    if _are_even(rows, a.sizes(0)):
        return a, 0, 0
    rows = equalizing(rows)
    a = a.scaled(rows)
    columns = equalizing(a.sizes(0))
    return a.scaled(columns).tight(), rows, columns


def _structural_zeros(a: Exact, b: Exact, y: Exact) -> np.ndarray:
    """Entries of the solution that are zero because of the pattern of a and b alone.

    Suppose that z entries of a column of y are zero, and z equations hold only those unknowns and have a zero on the
    right. Those equations are independent, so the true entries are zero too.
    """
    is_zero = np.ones(y.shape, bool)
    for word in y.words:
        is_zero &= word.array == 0
    if is_zero.any():
        touched = (a.nonzero().astype(np.float32) @ (~is_zero).astype(np.float32) > 0) | b.nonzero()
        is_zero &= (~touched).sum(axis=0) >= is_zero.sum(axis=0)
    return is_zero


def _short_solution(a: Exact, b: Exact, y: Exact, radius: float) -> tuple[Exact, np.ndarray]:
    """y without its noise, and the columns in which that solves the system exactly, as one of integers may."""
    unit = math.ceil(radius) + 16
    digits = y.digits(40, unit - 40)
    short, is_exact = Exact.of_digits(digits[1:], 40, unit), (abs(digits[0]) < 2.0**26).all(axis=0)
    if (chosen := np.flatnonzero(is_exact)).size:
        is_exact[chosen] = ~(b.columns(chosen) - matmul(a, short.columns(chosen))).nonzero().any(axis=0)
    return short, is_exact


class _Columns:
    """Better and better estimates of a group of columns, and their oracle."""

    def __init__(
        self, system: System, sides: Matrix, after: Matrix | None, shift: Any, real: np.dtype[Any]
    ) -> None:
        self._system, self._sides, self._after, self._shift = system, sides, after, shift
        self._iteration, self._depth = Iteration(system.matrix, sides), first_depth(real, sides.shape[0])
        if sides.shape[1] <= 4:  # it is then cheaper to need a second round now and then
            self._depth -= 4
        self._top: float | None = None
        solution = system.solution(sides)
        self._result = solution if after is None else product(after, solution)

    def decided(self, real: np.dtype[Any]) -> Decision:
        rows, columns = self._result.shape
        x, shortfall = decide(self._better, (rows, columns), real, self._result.is_complex)
        return Decision(x, shortfall or (None if np.isfinite(x).all() else "the solution overflows."))

    def _better(self, live: np.ndarray) -> Estimate | None:
        iteration, after, shift = self._iteration, self._after, self._shift
        iteration.keep(live)
        if self._top is None:
            radius = self._system.improve(iteration, depth=self._depth)
            self._top = max(iteration.y.top, radius.max())
        else:
            self._depth = deeper(self._depth)
            try:
                radius = self._system.improve(iteration, self._top - self._depth)
            except Stalled:
                return None
        y, equals = iteration.y, partial(self._equals, live, radius.max())
        if after is not None:
            radius = radius.max(axis=0, keepdims=True) + after.top + math.log2(2 * len(radius)) + 1
            y = matmul(after, y, radius.min() - 1)
        return Estimate(
            y, radius, shift if np.shape(shift)[1:] in ((), (1,)) else shift[:, live], equals=equals
        )

    def _equals(self, live: np.ndarray, radius: float, entries: Entries, points: Exact) -> np.ndarray:
        """The cheap ways first."""
        a, y, same = self._system.matrix, self._iteration.y, np.zeros(points.shape, bool)
        if self._after is None and isinstance(a, Exact) and isinstance(self._sides, Exact):
            b = self._iteration.sides(0)
            if not points.words:
                same = _structural_zeros(a, b, y)[entries[:2]]
            if not same.all():
                short, is_exact = _short_solution(a, b, y, radius)
                if is_exact.any():
                    own = short[entries[:2]].map(lambda word: part_of(word, entries.parts))
                    same |= is_exact[entries.columns] & ~(own - points).nonzero()
        count = len(np.unique(entries.columns[~same]))
        if count and (points.words or count * _ROWS_FOR_A_COLUMN >= a.shape[0] or self._depth > 1300):
            oracle = modular_oracle(self._result.seed, lambda field: self._result.modulo(field)[:, live])
            same |= oracle(entries, points)
        return same


def rounded_solution(
    system: System, sides: Matrix, real: np.dtype[Any], shift: Any = 0, after: Matrix | None = None
) -> Decision:
    """M^-1 B, times `after` from the left and 2^shift. The columns of B should be of one size."""
    n, k = sides.shape
    width = max(_GROUP_ENTRIES // n, -(-k // 4))
    if k <= width:
        return _Columns(system, sides, after, shift, real).decided(real)
    groups = []
    for own in (slice(j, j + width) for j in range(0, k, width)):
        own_shift = shift if np.shape(shift)[1:] in ((), (1,)) else shift[:, own]
        own_sides = mapped(sides, lambda b, own=own: b[:, own])  # type: ignore[misc]
        groups.append(_Columns(system, own_sides, after, own_shift, real).decided(real))
    shortfall = next((group.shortfall for group in groups if group.shortfall), None)
    return Decision(np.concatenate([group.array for group in groups], axis=1), shortfall)


def even_columns(b: Exact) -> tuple[Exact, Any]:
    """b with its columns scaled to one size, and those shifts."""
    sizes = b.sizes(0)
    if not sizes.size or _are_even(sizes):
        return b.tight(), 0
    return b.scaled(equalizing(sizes)).tight(), equalizing(sizes)


def solve(job: Job, a: np.ndarray, b: np.ndarray, real: np.dtype[Any]) -> Decision:
    """a^-1 b for finite matrices that are not empty. It raises as `System` does."""
    matrix, rows, columns = equilibrated(Exact.of(a))
    sides, shift = even_columns(Exact.of(b).scaled(rows))
    return rounded_solution(System(job, matrix, b.shape[1]), sides, real, np.transpose(columns) - shift)


def solve_product(
    job: Job, left: np.ndarray, right: np.ndarray, b: np.ndarray, real: np.dtype[Any]
) -> Decision:
    """right^-1 left^-1 b for two triangular matrices, with nothing rounded in between."""
    if not b.size:
        return Decision(np.zeros(b.shape, with_parts(real, left, b)), None)
    if (outcome := tiny.solve_factored(left, right, b, real)) and outcome.complete:
        return Decision(outcome.results[0], None)
    first, first_rows, first_columns = equilibrated(Exact.of(left))
    second, second_rows, columns = equilibrated(Exact.of(right))
    sides, shift = even_columns(Exact.of(b).scaled(first_rows))
    middle: Matrix = System(job, first, b.shape[1]).solution(sides)
    middle = scaled(middle, np.transpose(first_columns) + second_rows)
    return rounded_solution(System(job, second, b.shape[1]), middle, real, np.transpose(columns) - shift)


def solve_lu(
    job: Job, lu: np.ndarray, b: np.ndarray, pivots: np.ndarray, trans: int, real: np.dtype[Any]
) -> Decision:
    """The solution for the matrix P L U that LAPACK's factors stand for, or for its transpose or adjoint."""
    lower, upper, order = np.tril(lu, -1), np.triu(lu), row_order(pivots, len(lu))
    np.fill_diagonal(lower, 1)
    if not trans:
        return solve_product(job, lower, upper, b[order], real)
    left, right = (adjoint(x) if trans == 2 else x.T for x in (upper, lower))
    x, shortfall = solve_product(job, left, right, b, real)
    return Decision(x[np.argsort(order)], shortfall)
