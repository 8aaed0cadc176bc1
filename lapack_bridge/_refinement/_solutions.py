"""Correctly rounded solutions of square systems: their scaling, and the ways to recognise their zeros."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from _ozblas_host import tiny

from .._arithmetic._exact import Exact
from .._arithmetic._lazy import Matrix, mapped, product
from .._arithmetic._modular import Field
from .._arithmetic._products import matmul
from .._call._job import Job
from .._call._rounding_request import with_parts
from ._linear_system import Iteration, Stalled, System
from ._loop import Decision, Entries, Estimate, decide, deeper, first_depth, modular_oracle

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


def _snapped(a: Exact, b: Exact, y: Exact, radius: np.ndarray) -> tuple[Exact, np.ndarray]:
    """y and its radius, where the columns whose true entries have few bits are replaced by those, with no error."""
    unit = math.ceil(radius.max()) + 16
    sample = y[:: max(1, y.shape[0] // 8)]

    def near_grid(x: Exact) -> tuple[Exact, np.ndarray]:
        digits = x.digits(40, unit - 40)
        return Exact.of_digits(digits[1:], 40, unit), (abs(digits[0]) < 2.0**26).all(axis=0)

    if not near_grid(sample)[1].any():
        return y, radius
    short, is_near = near_grid(y)
    chosen = np.flatnonzero(is_near)
    is_near[chosen] = ~(b.columns(chosen) - matmul(a, short.columns(chosen))).nonzero().any(axis=0)
    y = y.map(lambda word: word * ~is_near) + short.map(lambda word: word * is_near)
    return y, np.where(is_near, -math.inf, radius)


def _group(system: System, sides: Matrix, after: Matrix | None, shift: Any, real: np.dtype[Any]) -> Decision:
    matrix, (n, k) = system.matrix, sides.shape
    iteration, depth = Iteration(matrix, sides), 0.0

    @cache
    def residues(prime: int) -> np.ndarray:
        solution = system.solution(sides)
        return (solution if after is None else product(after, solution)).modulo(Field(prime))

    def better(live: np.ndarray) -> Estimate | None:
        nonlocal depth
        is_first, depth = not depth, deeper(depth) if depth else first_depth(real, n)
        iteration.keep(live)
        try:
            radius = system.improve(iteration, None if is_first else tops[0] - depth, depth)
        except Stalled:
            if not is_first:
                return None
            radius = np.full((1, 1), math.inf)
        if is_first:
            tops.append(max(iteration.y.top, radius.max()))
        y, own_shift = iteration.y, shift if np.shape(shift)[1:] in ((), (1,)) else shift[:, live]
        is_plain = after is None and isinstance(matrix, Exact) and isinstance(sides, Exact)
        if is_plain and radius.max() < math.inf:
            y, radius = _snapped(matrix, iteration.sides(0), y, radius)  # type: ignore[arg-type]
        if after is not None:
            radius = radius.max(axis=0, keepdims=True) + after.top + math.log2(2 * n) + 1
            y = matmul(after, y, radius.min() - 1 if radius.max() < math.inf else y.top + after.top - 60)

        def equals(entries: Entries, points: Exact) -> np.ndarray:
            same = np.zeros(points.shape, bool)
            if is_plain and not points.words:
                same = _structural_zeros(matrix, iteration.sides(0), iteration.y)[entries[:2]]  # type: ignore[arg-type]
            open_columns = len(np.unique(entries.columns[~same]))
            if open_columns and (points.words or open_columns * _ROWS_FOR_A_COLUMN >= n or depth > 1300):
                oracle = modular_oracle(
                    matrix.seed + sides.seed, lambda field: residues(field.prime)[:, live]
                )
                same |= oracle(entries, points)
            return same

        return Estimate(y, radius, own_shift, equals=equals)

    tops: list[float] = []
    is_complex = matrix.is_complex or sides.is_complex or (after is not None and after.is_complex)
    return decide(better, (n if after is None else after.shape[0], k), real, is_complex)


def rounded_solution(
    system: System, sides: Matrix, real: np.dtype[Any], shift: Any = 0, after: Matrix | None = None
) -> Decision:
    """M^-1 B, times `after` from the left and 2^shift. The columns of B should be of one size."""
    n, k = sides.shape
    width = max(_GROUP_ENTRIES // n, -(-k // 4))
    if k <= width:
        return _group(system, sides, after, shift, real)
    groups = []
    for own in (slice(j, j + width) for j in range(0, k, width)):
        own_shift = shift if np.shape(shift)[1:] in ((), (1,)) else shift[:, own]
        own_sides = mapped(sides, lambda b, own=own: b[:, own])  # type: ignore[misc]
        groups.append(_group(system, own_sides, after, own_shift, real))
    shortfall = next((group.shortfall for group in groups if group.shortfall), None)
    return Decision(np.concatenate([group.array for group in groups], axis=1), shortfall)


def even_columns(b: Exact) -> tuple[Exact, Any]:
    """b with its columns scaled to one size, and those shifts."""
    sizes = b.sizes(0)
    if not sizes.size or _are_even(sizes):
        return b.tight(), 0
    return b.scaled(equalizing(sizes)).tight(), equalizing(sizes)


def _solved(job: Job, matrix: Matrix, b: Exact, row_shift: Any, real: np.dtype[Any]) -> Decision:
    b, side_shift = even_columns(b)
    x, shortfall = rounded_solution(System(job, matrix, b.shape[1]), b, real, row_shift - side_shift)
    return Decision(x, shortfall or (None if np.isfinite(x).all() else "the solution overflows."))


def solve(job: Job, a: np.ndarray, b: np.ndarray, real: np.dtype[Any]) -> Decision:
    """a^-1 b for finite matrices that are not empty. It raises as `System` does."""
    matrix, rows, columns = equilibrated(Exact.of(a))
    return _solved(
        job, matrix, Exact.of(b).scaled(rows), np.transpose(columns) if np.ndim(columns) else 0, real
    )


def solve_product(
    job: Job, left: np.ndarray, right: np.ndarray, b: np.ndarray, real: np.dtype[Any]
) -> Decision:
    """(left right)^-1 b, where the product is exact."""
    if not b.size:
        return Decision(np.zeros(b.shape, with_parts(real, left, b)), None)
    if (outcome := tiny.solve_factored(left, right, b, real)) and outcome.complete:
        return Decision(outcome.results[0], None)
    first, second = Exact.of(left), Exact.of(right)
    rows, columns = equalizing(first.sizes(1)), equalizing(second.sizes(0))
    matrix = product(first.scaled(rows).tight(), second.scaled(columns).tight())
    return _solved(job, matrix, Exact.of(b).scaled(rows), columns.T, real)


def solve_lu(
    job: Job, lu: np.ndarray, b: np.ndarray, pivots: np.ndarray, trans: int, real: np.dtype[Any]
) -> Decision:
    """The solution for the matrix P L U that LAPACK's factors stand for, or for its transpose or adjoint."""
    lower, upper = np.tril(lu, -1), np.triu(lu)
    np.fill_diagonal(lower, 1)
    for i, pivot in reversed(list(enumerate(pivots.tolist()))):
        lower[[i, pivot]] = lower[[pivot, i]]
    if trans:
        lower, upper = (x.T.conj() if trans == 2 and x.dtype.kind == "c" else x.T for x in (upper, lower))
    return solve_product(job, lower, upper, b, real)
