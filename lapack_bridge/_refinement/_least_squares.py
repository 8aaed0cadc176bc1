"""Correctly rounded least-squares fits and pseudo-inverses, from the exact normal equations.

T is the matrix or its adjoint, whichever is tall, and G = T^H T. If singular values are dropped, let P project onto
their vectors. Then (G + t P)^-1 (I - P) is the truncated inverse of G, for any t > 0.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arithmetic._exact import Exact
from .._arithmetic._floats import log_sum
from .._arithmetic._lazy import Lazy, Matrix, NoResidues, mapped, product, scaled, total
from .._arithmetic._modular import Field, nullity
from .._arithmetic._products import dots, matmul
from .._call._job import Job
from .._call._rounding_request import current
from ._linear_system import Stalled, System
from ._loop import Decision, Estimate, decide, deeper, first_depth, modular_oracle
from ._singular import SingularValues, adjoint_of_result
from ._solutions import equalizing, even_columns, rounded_solution

EPS = 2.0**-52


class Fit(NamedTuple):
    x: Decision
    residues: Decision
    """The squared norms of the residuals, or NaNs unless the matrix is tall and has full rank."""
    rank: int
    singular_values: Decision
    noise: list[int]
    """The columns, or rows of a wide matrix, that were kept although they may be rounding noise."""


def column_shifts(sizes: np.ndarray) -> np.ndarray:
    """The powers of two that scale columns of these `Exact.sizes`. Columns that are nearly alike share one."""
    shift = equalizing(sizes)
    return np.full_like(shift, shift.max()) if shift.max() - shift.min() <= 2 else shift


class NormalEquations:
    """The Gram matrix of T 2^shift, where `shift` is a row, and the number of rows of T."""

    def __init__(self, job: Job, gram: Matrix, shift: np.ndarray, height: int) -> None:
        self._job, self.gram, self.shift, self.height = job, gram, shift, height
        self._as_given = scaled(gram, -shift - shift.T)

    @cached_property
    def singular_values(self) -> SingularValues:
        return SingularValues(self._as_given)

    def without(self, columns: np.ndarray) -> NormalEquations:
        kept = np.delete(np.arange(self.gram.shape[0]), columns)
        gram = mapped(self.gram, lambda g: g[np.ix_(kept, kept)])
        return NormalEquations(self._job, gram, self.shift[:, kept], self.height)

    def scales_columns(self, cutoff: float) -> bool:
        """A cutoff above the level of rounding errors is meant for the matrix as it is given."""
        return cutoff <= 2 * EPS * self.height

    def small_columns(self, limit: float) -> np.ndarray:
        """Those that are not zero, but whose norms are at most `limit` times the largest."""
        floor = self.gram.top - 125
        squares = self.gram.to(floor).map(np.diagonal).floats(floor).logs() - 2 * self.shift[0]
        return np.flatnonzero((squares > -math.inf) & (squares <= squares.max() + 2 * np.log2(limit)))

    def rank(self, cutoff: float) -> int:
        n, as_given = self.gram.shape[0], self.singular_values.rank(cutoff)
        if not self.scales_columns(cutoff) or self.shift.min() == self.shift.max():
            return as_given
        # This scaling raises the condition number by a factor of 2 sqrt(m n) at most (van der Sluis).
        if self.singular_values.rank(4 * math.sqrt(self.height * n) * cutoff) == n:
            return n
        rank = SingularValues(self.gram).rank(cutoff)
        return rank if rank == n or nullity(self.gram.seed, self.gram.modulo) == n - rank else as_given

    def _projector(self, rank: int) -> Lazy:
        """P, for all but the `rank` largest singular values."""
        gram, pairs, n = self._as_given, self.singular_values.spectrum.pairs, self.gram.shape[0]
        by_kept = rank < n - rank
        start, stop = (n - rank, n) if by_kept else (0, n - rank)

        def compute(floor: float) -> Exact:
            floor -= math.log2(n) + 5
            if pairs.reach(np.array([start]), np.array([stop]), floor).max() > floor:
                raise Stalled
            v = pairs.x[:, start:stop].compact(floor)
            onto = matmul(v, System(self._job, product(v.H, v), n).solution(v.H), floor).compact(floor)
            return Exact.of(np.eye(n)) - onto if by_kept else onto

        @cache
        def independent(prime: int) -> list[int]:
            return Field(prime).eliminate(gram.modulo(Field(prime))).columns

        def residues(field: Field) -> np.ndarray:
            """P is rational if the dropped values are exactly zero."""
            basis = gram.modulo(field)[:, independent(field.prime)]
            if basis.shape[1] != rank:
                raise NoResidues
            if (inverse := field.eliminate(field.matmul(basis.conj().T, basis)).inverse) is None:
                raise NoResidues
            return field.reduced(np.eye(n) - field.matmul(basis, field.matmul(inverse, basis.conj().T)))

        return Lazy((n, n), 0.0, (gram,), compute, residues)

    def system(self, sides: int) -> System:
        if not hasattr(self, "_system"):
            self._system = System(self._job, self.gram, sides)
        return self._system

    def solve(
        self, rank: int, sides: Matrix, shift: Any, after: Matrix | None, real: np.dtype[Any]
    ) -> Decision:
        """G^+ c 2^shift, or T times that if `after` is the scaled T.

        `sides` is c, scaled like the rows of the Gram matrix.
        """
        n, k = sides.shape
        if not rank or not k:
            is_complex = self.gram.is_complex or sides.is_complex
            dtype = np.result_type(real, np.complex64) if is_complex else real
            return Decision(np.zeros((n if after is None else after.shape[0], k), dtype), None)
        if rank == n:
            return rounded_solution(
                self.system(k), sides, real, shift + (self.shift.T if after is None else 0), after
            )
        projector, sides = self._projector(rank), scaled(sides, -self.shift.T)
        matrix = total(self._as_given, scaled(projector, int(self.singular_values.spectrum.pairs.scale)))
        sides = total(sides, mapped(product(projector, sides), np.negative))
        after = None if after is None else scaled(after, -self.shift)
        return rounded_solution(System(self._job, matrix, k), sides, real, shift, after)


def _residues(system: System, c: Matrix, squares: Exact, shift: Any, real: np.dtype[Any]) -> Decision:
    """The diagonal of b^H b - c^H G^-1 c."""
    y, (n, k), depth = system.solution(c), c.shape, 0

    def residues(field: Field) -> np.ndarray:
        return field.reduced(
            squares.modulo(field) - field.reduced(c.modulo(field).conj() * y.modulo(field)).sum(axis=0)
        )

    def better(live: np.ndarray) -> Estimate:
        nonlocal depth
        depth = deeper(depth) if depth else first_depth(real, k)
        floor = squares.top - depth if squares.words else -depth
        value = squares
        if c.top > -math.inf:
            near = y.to(floor - c.top - math.log2(2 * n) - 1)
            value -= dots(c.to(floor - log_sum(near.top, floor - c.top) - math.log2(2 * n)), near, floor).real
        oracle = modular_oracle(c.seed, lambda field: residues(field)[:, live])
        return Estimate(
            value.columns(live), floor + 2, np.broadcast_to(2 * shift, (1, k))[:, live], equals=oracle
        )

    row, shortfall = decide(better, (1, k), real, False)
    return Decision(row[0], shortfall)


def fit_normal(
    normal: NormalEquations,
    sides: Matrix,
    shift: Any,
    cond: float | None,
    real: np.dtype[Any],
    squares: Exact | None = None,
    after: Matrix | None = None,
) -> Fit:
    """The fit for the arguments of `NormalEquations.solve`. A tall problem gives the squared norms of its scaled b."""
    (n, k), cutoff, request = sides.shape, EPS if cond is None or cond < 0 else cond, current.get()
    values, residues = normal.singular_values.rounded(real), Decision(np.full(k, np.nan).astype(real), None)
    drops = request is not None and request.as_numpy
    limit = EPS * normal.height if cond is None and not drops else cutoff
    small = (
        normal.small_columns(limit)
        if normal.scales_columns(cutoff) and normal.gram.top > -math.inf
        else np.zeros(0, int)
    )
    if drops and len(small):
        kept = np.delete(np.arange(n), small)
        normal, sides = normal.without(small), mapped(sides, lambda c: c[kept])
        after = None if after is None else mapped(after, lambda t: t[:, kept])
        x, shortfall = normal.solve(rank := normal.rank(cutoff), sides, shift, after, real)
        if after is None:
            x, part = np.zeros((n, k), x.dtype), x
            x[kept] = part
        return Fit(Decision(x, shortfall), residues, rank, values, [])
    rank = normal.rank(cutoff)
    solution = normal.solve(rank, sides, shift, after, real)
    if squares is not None and rank == n < normal.height and k:
        residues = _residues(normal.system(k), sides, squares, shift, real)
    is_kept = len(small) and rank > normal.singular_values.rank(limit)
    return Fit(solution, residues, rank, values, small.tolist() if is_kept else [])


def _normal_equations(job: Job, a: np.ndarray) -> tuple[Exact, NormalEquations]:
    """The scaled T, and its equations."""
    tall = Exact.of(a) if a.shape[0] >= a.shape[1] else Exact.of(a).H
    shift = column_shifts(tall.sizes(0))
    tall = tall.scaled(shift).tight()
    return tall, NormalEquations(job, product(tall.H, tall), shift, tall.shape[0])


def fit(job: Job, a: np.ndarray, b: np.ndarray, cond: float | None, real: np.dtype[Any]) -> Fit:
    """The shortest least-squares solution, for a finite matrix that is not empty."""
    tall, normal = _normal_equations(job, a)
    if a.shape[0] < a.shape[1]:
        sides, shift = even_columns(Exact.of(b).scaled(normal.shift.T))
        return fit_normal(normal, sides, -shift, cond, real, after=tall)
    sides, shift = even_columns(Exact.of(b))
    return fit_normal(normal, product(tall.H, sides), -shift, cond, real, dots(sides, sides).real)


def pseudo_inverse(
    job: Job, a: np.ndarray, relative: float, absolute: float, real: np.dtype[Any]
) -> tuple[Decision, int]:
    """The pseudo-inverse of a finite matrix that is not empty, and its rank."""
    tall, normal = _normal_equations(job, a)
    rank, (sides, shift) = normal.singular_values.rank(relative, absolute), even_columns(tall.H)
    x, shortfall = normal.solve(rank, sides, -shift, None, real)
    return Decision(x if a.shape[0] >= a.shape[1] else adjoint_of_result(x), shortfall), rank
