"""Invariant subspaces of a general matrix to any precision, by Newton steps. `_separation` has their bounds."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_largest, log_sum, shifted
from ..._arithmetic._lazy import Lazy
from ..._arithmetic._products import matmul
from .._deciding._loop import Stalled
from ._separation import Frame
from ._subspace_residual import Approximation


def _short(array: np.ndarray, exponent: int, unit: int | None) -> Exact:
    """array 2^exponent, where the array is rounded to multiples of 2^unit so that its products are cheap."""
    if unit is None:
        return Exact.of(array, exponent)
    return Exact.of_digits(np.rint(shifted(array, -unit))[None], 55, unit + exponent)


class Iteration:
    """Improves V and M for whole clusters of a frame, side by side.

    In a dense approximation E[J] stays exactly zero, so that V and M have limits. Otherwise the clusters are single
    values, and only the directions of V have limits.
    """

    def __init__(self, frame: Frame, state: Approximation) -> None:
        self._frame, self.state = frame, state
        self._error, self._slip = np.full(len(state.columns), math.inf), -math.inf
        """Logarithms: of the t for which E is within t U, and of the norm of what shortening the last step cost."""

    @staticmethod
    def fresh(frame: Frame, columns: np.ndarray, is_dense: bool) -> Iteration:
        return Iteration(frame, Approximation(frame.matrix, frame.start, columns, is_dense, frame.budget))

    @property
    def columns(self) -> np.ndarray:
        return self.state.columns

    def only(self, columns: np.ndarray) -> Iteration:
        """A separate iteration for some of the single values."""
        other, own = copy.copy(self), np.searchsorted(self.columns, columns)
        other.state, other._error = self.state.only(own), self._error[own]
        return other

    @property
    def vector_error(self) -> np.ndarray:
        """The logarithm of a bound on the 2-norm of each column's error."""
        return log_sum(np.minimum(self._error, 2.0**30) + self._frame.reach[self.columns], self._slip)

    @property
    def value_error(self) -> np.ndarray:
        """The logarithm of a bound on the error of each row of M."""
        return self._error + np.log2(self._frame.g[self.columns])

    def _step(self, floor: float) -> None:
        frame, columns, basis, is_dense = (
            self._frame,
            self.columns,
            self._frame.start.basis,
            self.state.is_dense,
        )
        s, exponent, rounding, sizes, unknown = self.state.coordinates(floor)
        doubt = (rounding / frame.g).max() * sizes + (unknown / frame.g).max()
        t = ((abs(s) / frame.g[:, None]).max(axis=0) + doubt) * 1.04
        e = frame.sylvester(s, columns)
        if is_dense:
            t, doubt = np.full(len(t), t.max()), doubt.max()
            own = s[columns] * (frame.labels[columns, None] == frame.labels[columns])
        else:
            own, e = s[columns, np.arange(len(columns))][None], basis.times(e)
        unit = math.ceil(log_largest(e)) - 52 if not frame.grading and e.any() else None
        change, slip = (
            _short(e, exponent, unit),
            -math.inf if unit is None else unit + exponent + math.log2(len(e)) / 2,
        )
        if is_dense:
            change = matmul(frame.exact_basis, change).compact()
            slip += math.log2(np.linalg.norm(basis.lengths))
        self.state.add(change, Exact.of(own, exponent))
        # The series for a coupled Sylvester equation has no bound of its own, so that step is credited with no gain.
        left = 3 * frame.theta[columns] + frame.eta + 2 * basis.gamma if frame.start.coupling is None else 2.2
        self._error, self._slip = np.log2((t * left + doubt) * 1.1) + exponent, slip

    def reach(self, vector_goal: Any, value_goal: Any, share: float = 1.0) -> None:
        """Take steps until this share of the columns have errors within the goals."""
        frame, columns, history = self._frame, self.columns, [math.inf] * 3
        goals = np.minimum(vector_goal - frame.reach[columns], value_goal - np.log2(frame.g[columns]))
        while True:
            is_short = (self.vector_error > vector_goal) | (self.value_error > value_goal)
            if is_short.mean() <= 1 - share:
                return
            goal = min(goals[is_short].min(), 0.0)
            floor = goal - frame.noise - 4 - math.log2(8 - goal)
            # A cluster will be asked for more and more bits. With exact input, each step's products are short anyway.
            keeps_all = self.state.is_dense and isinstance(frame.matrix, Exact)
            if floor < self.state.floor:
                floor, history = min(2 * floor, -600) if keeps_all else floor - 16, [math.inf] * 3
            elif self._error.max() < math.inf and not keeps_all:
                floor = max(self.state.floor, min(floor - 8, self._error.max() - frame.noise - 45))
            else:
                floor = self.state.floor
            self._step(floor)
            history.append(self._error[is_short].max())
            if not history[-1] < min(history[-4] - 3, 2.0**20):
                raise Stalled

    def limits(self, own: np.ndarray) -> tuple[Lazy, Lazy]:
        """The true V and M for some columns of a dense approximation."""
        frame, start, columns = self._frame, self._frame.start, self.columns[own]
        sources = frame.matrix, Exact.zeros((0, 0), start.basis.is_complex)

        # With lazy input each new floor costs a new residual, so it is taken deeper than was asked.
        extra = 1.0 if isinstance(frame.matrix, Exact) else 1.2

        def vectors(floor: float) -> Exact:
            if self.vector_error[own].max() > floor:
                self.reach(min(floor, extra * floor), math.inf)
            return self.state.vectors.columns(own)

        def block(floor: float) -> Exact:
            if self.value_error[own].max() > floor:
                self.reach(math.inf, min(floor, extra * floor))
            return self.state.block.map(lambda a: a.take(own, axis=0).take(own, axis=1))

        change = (frame.reach + np.log2(frame.c))[columns].max() + 1
        length = log_sum(math.log2(start.basis.lengths[columns].max()) + 1e-6, change)
        coupling = -math.inf if start.coupling is None else log_largest(start.coupling[columns])
        top = log_sum(log_largest(start.values[columns]), coupling, math.log2(2 * frame.g[columns].max()))
        n, size = len(frame.g), len(own)
        return Lazy((n, size), length, sources, vectors), Lazy((size, size), top, sources, block)
