"""Approximations V and M to invariant subspaces of a matrix B, with their residual B V - V M to a floor."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import Matrix
from ..._arithmetic._products import matmul, times
from ._block_diagonal_starts import Start
from ._budget import Budget

_MOST_WORDS = 8


class Coordinates(NamedTuple):
    """The residual in the start's basis, in units of 2^exponent.

    Entry [i, j] is within rows[i] columns[j] + least[i] of the exact product with the basis's rough inverse.
    """

    array: np.ndarray
    exponent: int
    rows: np.ndarray
    columns: np.ndarray
    least: np.ndarray


class Approximation:
    """For some columns of a start. M is a block-diagonal matrix if it `is_dense`, and otherwise a row of values."""

    def __init__(
        self, matrix: Matrix, start: Start, columns: np.ndarray, is_dense: bool, budget: Budget
    ) -> None:
        self._matrix, self._basis, self._budget = matrix, start.basis, budget
        self.columns, self.is_dense = columns, is_dense
        block = np.diag(start.values[columns]) if is_dense else start.values[None, columns]
        if is_dense and start.coupling is not None:
            block += start.coupling[np.ix_(columns, columns)]
        self.vectors, self.block = Exact.of(start.basis.columns(columns)), Exact.of(block)
        self._residual, self.floor, self._roundings = Exact.zeros(self.vectors.shape), math.inf, 0
        self._coordinates: Coordinates | None = None
        self._pending: tuple[Exact, ...] = ()
        """The former V and the changes of V and M, which the residual does not have yet."""

    def only(self, own: np.ndarray) -> Approximation:
        """A copy that has these of the single values."""
        other = copy.copy(self)
        if len(own) < len(self.columns):
            other.columns, other._coordinates = self.columns[own], None
            other.vectors, other.block = self.vectors.columns(own), self.block.columns(own)
            other._residual = self._residual.columns(own)
            other._pending = tuple(x.columns(own) for x in self._pending)
        return other

    def add(self, change: Exact, block_change: Exact) -> None:
        self._pending, self._coordinates = (self.vectors, change, block_change), None
        self.vectors, self.block = self.vectors + change, self.block + block_change
        if len(self.block.words) > _MOST_WORDS:
            self.vectors, self.block = self.vectors.compact(), self.block.compact()

    def _times_block(self, vectors: Exact, block: Exact, floor: float) -> Exact:
        return (matmul if self.is_dense else times)(vectors, block, floor)

    def _image(self, vectors: Exact, floor: float) -> Exact:
        """B V - V M for these vectors."""
        (n, k), bits = vectors.shape, min(max(0.0, vectors.top - floor), 55 * len(vectors.words) + 55)
        self._budget.spend(n * n * k * (1 + (bits / 100) ** 2))
        return matmul(self._matrix, vectors, floor) + self._times_block(vectors, -self.block, floor)

    def coordinates(self, floor: float) -> Coordinates:
        """To this floor. The last residual is updated if it was known as precisely."""
        if floor < self.floor:
            self._residual, self._roundings = self._image(self.vectors, floor).compact(floor), 3
        elif self._pending:
            vectors, change, block_change = self._pending
            residual = (
                self._residual + self._image(change, floor) + self._times_block(vectors, -block_change, floor)
            )
            self._residual, self._roundings = residual.compact(floor), self._roundings + 4
            del residual
        elif self._coordinates is not None:
            return self._coordinates
        self.floor, self._pending, basis = floor, (), self._basis
        r, exponent = self._residual.floats(floor).common()
        exponent = exponent if r.any() else int(floor)
        sizes, least = abs(r), 2.0 ** max(floor - exponent, -600) * 1.5 * (self._roundings + 1)
        rows = sizes.max(axis=1) + least
        sizes /= rows[:, None]
        errors = basis.gamma * basis.bound_of_y(rows), sizes.max(axis=0), least * basis.row_sums
        self._coordinates = Coordinates(basis.coordinates(r), exponent, *errors)
        return self._coordinates
