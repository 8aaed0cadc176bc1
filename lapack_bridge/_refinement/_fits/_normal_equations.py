"""The exact normal equations of a tall matrix T: its rank, and solutions with the pseudo-inverse of G = T^H T.

If singular values are dropped, let P project onto their vectors. Then (G + t P)^-1 (I - P) is the truncated inverse
of G, for any t > 0.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import Lazy, Matrix, NoResidues, mapped, product, scaled, total
from ..._arithmetic._modular import Field, nullity
from ..._arithmetic._products import matmul
from ..._call._job import Job
from .._deciding._loop import Decision, Stalled
from .._hermitian._singular import SingularValues
from .._systems._linear_system import System
from .._systems._solutions import equalizing, rounded_solution

EPS = 2.0**-52


def column_shifts(sizes: np.ndarray) -> np.ndarray:
    """The powers of two that scale columns of these `Exact.sizes`. Columns that are nearly alike share one."""
    shift = equalizing(sizes)
    return np.full_like(shift, shift.max()) if shift.max() - shift.min() <= 2 else shift


class NormalEquations:
    """The Gram matrix of T 2^shift, where `shift` is a row, and the number of rows of T."""

    def __init__(self, job: Job, gram: Matrix, shift: np.ndarray, height: int) -> None:
        self._job, self.gram, self.shift, self.height = job, gram, shift, height
        self._system: System | None = None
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
        if self._system is None:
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
