"""The eigenvalues of a general matrix that stand alone in one frame, and their vectors. They are refined together."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum
from ..._arithmetic._products import matmul
from .._hermitian._unit_vectors import Vectors
from ._invariant_subspaces import Iteration
from ._pieces import Embedding, Piece
from ._separation import Frame

# An iteration stops when this share of its columns has arrived. The rest go on by themselves.
_SHARE = 0.8


class Singles:
    """These columns of a frame. `slots` gives each of them a place among all eigenvalues."""

    def __init__(self, frame: Frame, columns: np.ndarray, slots: np.ndarray, embedding: Embedding) -> None:
        self._frame, self._columns, self.slots, self._embedding = frame, columns, slots, embedding
        self._basis, self._offset, self._exponent = embedding
        self.originals = np.minimum(columns, frame.start.basis.partners[columns])
        """For each value the column that is computed: its own, or that of its conjugate."""
        self.is_mirrored = self.originals != columns
        self.is_complex = frame.start.basis.is_complex or (self._basis is not None and self._basis.is_complex)
        own = np.unique(self.originals)
        if frame.start.coupling is None:
            self._all = Iteration(frame, frame.first).only(own)
        else:
            self._all = Iteration.fresh(frame, own, is_dense=False)
        self._few = self._all

    def _reached(self, chosen: np.ndarray, vector_goal: Any, value_goal: Any) -> tuple[Iteration, np.ndarray]:
        """An iteration that has brought most of the chosen values to their goals, and their places in it."""
        wanted = np.unique(self.originals[chosen])
        if 2 * len(wanted) > len(self._all.columns):
            iteration = self._all
        else:
            source = self._few if np.isin(wanted, self._few.columns).all() else self._all
            iteration = self._few = source.only(wanted)
        places = np.searchsorted(iteration.columns, self.originals[chosen])
        goals = np.full((2, len(iteration.columns)), np.inf)
        goals[0, places], goals[1, places] = vector_goal, value_goal
        iteration.reach(goals[0], goals[1], 1 - (1 - _SHARE) * len(wanted) / len(iteration.columns))
        return iteration, places

    def _taken(self, x: Exact, chosen: np.ndarray, places: np.ndarray) -> Exact:
        is_mirrored = self.is_mirrored[chosen]
        if not is_mirrored.any():
            return x.columns(places)
        return x.map(lambda a: np.where(is_mirrored, a[:, places].conj(), a[:, places]))

    def rough_sizes(self) -> np.ndarray:
        values = Exact.of(self._frame.start.values[None, self._columns], self._exponent) + self._offset
        return np.maximum(values.floats().logs()[0], np.log2(self._frame.g[self._columns]) + self._exponent)

    def values(self, chosen: np.ndarray, goal: np.ndarray) -> tuple[Exact, np.ndarray]:
        """A row of the chosen values, and their errors."""
        iteration, places = self._reached(chosen, math.inf, goal - self._exponent)
        values = self._taken(iteration.state.block, chosen, places).scaled(self._exponent) + self._offset
        return values, iteration.value_error[places] + self._exponent

    def vectors(self, chosen: np.ndarray, depth: float, shift: np.ndarray) -> Vectors:
        """The chosen eigenvectors of A times 2^shift <= 1, with lengths near 1. Most are right to `depth` bits."""
        basis, n = self._basis, len(self._frame.g)
        if basis is None and self._frame.start.coupling is None and not shift.any():
            iteration, places = self._reached(chosen, -depth, math.inf)
            return Vectors(
                self._taken(iteration.state.vectors, chosen, places), iteration.vector_error[places] + 0.1
            )
        top = 0.0 if basis is None else basis.top
        stretch = 0.0 if basis is None else top + math.log2(2 * len(shift) * n) / 2
        expected = np.full(len(chosen), top - 8)
        while True:
            floor = expected.min() - depth - 8
            iteration, places = self._reached(chosen, expected - depth - stretch, math.inf)
            x, error = (
                self._taken(iteration.state.vectors, chosen, places),
                iteration.vector_error[places] + stretch,
            )
            if basis is not None:
                x, error = matmul(basis, x, floor), log_sum(error, floor + math.log2(2 * len(shift)) / 2)
            x = x.scaled(shift)
            floats = x.floats(floor)
            sizes = np.maximum(floats.binades().max(axis=0), math.floor(floor))
            lengths = Floats(floats.plain(sizes)).log_norms() + sizes
            if (lengths > np.maximum(error + 16, expected - 8)).all():
                own = np.rint(lengths).astype(int)
                x = x.scaled(-own[None]).compact(-depth - 24)
                return Vectors(x, log_sum(error - own, -depth - 23 + math.log2(len(shift)) / 2))
            expected = np.minimum(expected, np.maximum(lengths, floor)) - 4

    def pieces(self, is_member: np.ndarray) -> Iterator[Piece]:
        if (columns := self._columns[is_member[self.slots]]).size:
            iteration = Iteration.fresh(self._frame, columns, is_dense=True)
            yield self._embedding.piece(*iteration.limits(np.arange(len(columns))))
