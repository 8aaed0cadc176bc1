"""Invariant subspaces of a general matrix B to any precision, by Newton steps with a bound on their error.

In a start's basis X, the matrix is X^-1 B X = D + F, where D is block diagonal and F is small. One exact residual
gives the bound |F[i, k]| <= g[i] c[k]. The cluster with the columns J has the subspace V = X (I[:, J] + E), in which
E[J] = 0 and B V = V M. A matrix U bounds the solutions of the cluster's Sylvester equation:

    if |S[i, j]| <= g[i] and Z D[J, J] - D Z = S outside the rows J, then |Z| <= U.

For single values, U[i, j] = g[i] / |d[j] - d[i]|. With phi = max(c^T U), psi = max((U g[J]) / g) and
theta = phi + 4 psi max(c[J]) <= 2^-6, the equation for E is a contraction on |E| <= 2 max(c[J]) U. So each subspace
exists, and together they span the space. If the residual S = X^-1 (B V - V M) of an approximation is at most t g,
then E is within 1.04 t U and M within 1.04 t g[J]. A Newton step leaves 3 theta of that, and its rounding errors.
"""

from __future__ import annotations

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._arithmetic._exact import Exact
from .._arithmetic._floats import log_largest, log_sum, shifted
from .._arithmetic._lazy import Matrix
from .._arithmetic._products import matmul, times
from ._block_diagonal_starts import Start, merged, nearest_outside
from ._linear_system import Stalled

_WORST_CONTRACTION, _WORST_INVERSE = 2.0**-8, 2.0**-5
_WORST_GROWTH = 2.0**24
_FIRST_FLOOR = -136
_MOST_WORDS = 8


class Budget:
    """Ends a refinement that would take hours. It counts operations, so it ends alike on every machine."""

    def __init__(self, n: int) -> None:
        self._left = 2e11 + 300.0 * n**3

    def spend(self, operations: float) -> None:
        self._left -= operations + 3e6
        if self._left < 0:
            raise Stalled


def _short(array: np.ndarray, exponent: int, unit: int | None) -> Exact:
    """array 2^exponent, where the array is rounded to multiples of 2^unit so that its products are cheap."""
    if unit is None:
        return Exact.of(array, exponent)
    return Exact.of_digits(np.rint(shifted(array, -unit))[None], 55, unit + exponent)


class Frame:
    """A start with the bounds of the module's text. `grading` is the logarithm of the least eigenvalue expected."""

    def __init__(self, matrix: Matrix, start: Start, grading: int, budget: Budget) -> None:
        self.matrix, self.start, self.grading, self.budget = matrix, start, grading, budget
        basis, self.labels, partners, n = start.basis, start.labels, start.basis.partners, len(start.values)
        budget.spend(10.0 * n**3)
        self.gamma = (n + 8) * 2.0**-51.4  # bounds the relative error of a complex sum of n products
        self.row_sums = basis.bound_of_y(np.ones(n))
        # One of each conjugate pair speaks for both.
        own = np.flatnonzero(partners >= np.arange(n))
        self.first = Iteration(self, own, is_dense=start.coupling is not None)
        defect = basis.coordinates(self.first.vectors.floats().mantissas)
        defect[own, np.arange(len(own))] -= 1
        defect = abs(defect)
        self.first.compute_residual(_FIRST_FLOOR + grading)
        s, exponent, rows, columns, least = self.first.coordinates
        sizes = abs(s)
        sizes += np.multiply.outer(rows, columns)
        g = (sizes.max(axis=1) + least) * 2.0**exponent
        # A row that happens to be exact must leave room for the rounding errors of later steps.
        g = np.maximum(g, 2.0 ** (grading - 58) * self.row_sums)
        if grading:
            g = np.maximum(
                g, 2.0**-58 * basis.bound_of_y(abs(matrix.to(-60).floats(-60).plain()).sum(axis=1))
            )
        # X^-1 = Y + C X^-1, where C = I - Y X and |C| g <= eta g.
        for _ in range(2):
            g = np.maximum(g, g[partners])
            spoiled = defect @ g[own]
            spoiled += spoiled[partners] * (len(own) < n) + self.gamma * basis.bound_of_y(basis.bound_of_x(g))
            self.g, self.eta, g = g, (spoiled / g).max(), g + 2.0**8 * spoiled
            if self.eta < 2.0**-16:
                break
        sizes /= self.g[:, None]
        self.c = np.empty(n)
        self.c[own] = self.c[partners[own]] = (
            (sizes.max(axis=0) + (least / self.g).max()) * 1.04 * 2.0**exponent
        )
        self.noise = math.log2((self.row_sums / self.g).max()) if self.is_sound else math.inf
        self.theta, self.reach = np.zeros(n), np.zeros(n)

    @property
    def is_sound(self) -> bool:
        return bool(self.eta <= _WORST_INVERSE)

    @cached_property
    def exact_basis(self) -> Exact:
        return Exact.of(self.start.basis.columns(np.arange(len(self.g))))

    def gaps(self, columns: np.ndarray) -> np.ndarray:
        """d[j] - d[i], and infinity within a cluster."""
        gaps = self.start.values[columns] - self.start.values[:, None]
        gaps[self.labels[:, None] == self.labels[columns]] = np.inf
        return gaps

    def coupled(self, z: np.ndarray, columns: np.ndarray, coupling: np.ndarray, sign: int) -> np.ndarray:
        """N Z + sign Z N[J, J] outside the clusters' own rows, for the coupling N."""
        used, result = np.flatnonzero(coupling.any(axis=0) | coupling.any(axis=1)), np.zeros_like(z)
        own = np.flatnonzero(np.isin(columns, used))
        result[used] = coupling[np.ix_(used, used)] @ z[used]
        result[:, own] += sign * z[:, own] @ coupling[np.ix_(columns[own], columns[own])]
        return result

    def _bounds(self) -> np.ndarray:
        """U for all clusters side by side. It is infinite in columns where the coupling lets it grow too much."""
        columns, g = np.arange(len(self.g)), self.g[:, None]
        reciprocals = 1 / abs(self.gaps(columns))
        term = g * reciprocals
        if self.start.coupling is None:
            return term
        total, coupling, is_lost = term.copy(), abs(self.start.coupling), np.zeros(len(g), bool)
        while True:  # the coupling is nilpotent, so this series ends
            self.budget.spend(len(g) ** 3 / 8)
            sides = self.coupled(term, columns, coupling, 1)
            growth = (sides / g).max(axis=0)
            is_lost |= ~(growth <= _WORST_GROWTH)
            if (is_lost | (growth <= 0.5)).all():
                return np.where(is_lost, np.inf, 2 * total)
            term = np.where(is_lost, 0, sides * reciprocals)
            total += term

    def _largest_in_cluster(self, x: np.ndarray) -> np.ndarray:
        if self.labels.max() + 1 == len(x):
            return x
        largest = np.full(len(x), -np.inf)
        np.maximum.at(largest, self.labels, x)
        return largest[self.labels]

    def separate(self) -> bool:
        """Merge clusters until each is provably apart from the others. Says whether more than one is left."""
        values, partners = self.start.values, self.start.basis.partners
        while self.is_sound and self.labels.any():
            u, c = self._bounds(), self._largest_in_cluster(self.c)
            self.reach, phi = np.log2(self.start.basis.lengths @ u), c @ u
            sums = u * self.g
            sums /= self.g[:, None]
            if self.labels.max() + 1 < len(c):
                order = np.argsort(self.labels, kind="stable")
                firsts = np.flatnonzero(np.diff(self.labels[order], prepend=-1))
                psi = np.add.reduceat(sums[:, order], firsts, axis=1).max(axis=0)[self.labels]
            else:
                psi = sums.max(axis=0)
            self.theta = self._largest_in_cluster(phi) + 4 * psi * c
            if not (is_bad := ~(self.theta <= _WORST_CONTRACTION)).any():
                return True
            if self.start.coupling is None and (is_close := ~(u * c[:, None] <= _WORST_CONTRACTION)).any():
                first, second = np.nonzero(is_close)
            else:
                first, second = nearest_outside(values, self.labels, is_bad)
            self.labels = merged(
                self.labels, np.append(first, partners[first]), np.append(second, partners[second])
            )
        return False

    def sylvester(self, s: np.ndarray, columns: np.ndarray) -> np.ndarray:
        gaps = self.gaps(columns)
        total = term = s / gaps
        while self.start.coupling is not None and log_largest(term) > log_largest(total) - 60:
            term = self.coupled(term, columns, self.start.coupling, -1) / gaps
            total = total + term
        return total


class Coordinates(NamedTuple):
    """Y R in units of 2^exponent. The error of entry [i, j] is at most rows[i] columns[j] + least[i]."""

    array: np.ndarray
    exponent: int
    rows: np.ndarray
    columns: np.ndarray
    least: np.ndarray


class Iteration:
    """Approximations to V and M for whole clusters of a frame, side by side.

    If it `is_dense`, M is a block-diagonal matrix and E[J] stays exactly zero, so that V and M have limits. Otherwise
    the clusters are single values, M is a row, and only the directions of V have limits.
    """

    def __init__(self, frame: Frame, columns: np.ndarray, is_dense: bool) -> None:
        self._frame, self.columns, self._is_dense = frame, columns, is_dense
        start = frame.start
        self.vectors, block = Exact.of(start.basis.columns(columns)), start.values[None, columns]
        if is_dense:
            block = np.diag(block[0]) + (
                0 if start.coupling is None else start.coupling[np.ix_(columns, columns)]
            )
        self.block, self._residual = Exact.of(block), self.vectors
        self._floor, self._roundings = math.inf, 0
        self._coordinates: Coordinates | None = None
        self._pending: tuple[Exact, ...] | None = None
        """The former V and the changes of V and M, which the residual does not have yet."""
        self._error, self._slip = np.full(len(columns), math.inf), -math.inf

    def only(self, columns: np.ndarray) -> Iteration:
        """A separate iteration for some of the single values."""
        other, own = copy.copy(self), np.searchsorted(self.columns, columns)
        if len(own) < len(self.columns):
            other._coordinates = None
        other.vectors, other.block, other._residual = (
            x.columns(own) for x in (self.vectors, self.block, self._residual)
        )
        other.columns, other._error = columns, self._error[own]
        if self._pending:
            other._pending = tuple(x.columns(own) for x in self._pending)
        return other

    @property
    def vector_error(self) -> np.ndarray:
        """The logarithm of a bound on the 2-norm of each column's error."""
        return log_sum(np.minimum(self._error, 2.0**30) + self._frame.reach[self.columns], self._slip)

    @property
    def value_error(self) -> np.ndarray:
        """The logarithm of a bound on the error of each row of M."""
        return self._error + np.log2(self._frame.g[self.columns])

    def _times_block(self, vectors: Exact, block: Exact, floor: float) -> Exact:
        return (matmul if self._is_dense else times)(vectors, block, floor)

    def compute_residual(self, floor: float) -> None:
        n, k = self.vectors.shape
        self._frame.budget.spend(n * n * k * (floor / 100) ** 2)
        residual = matmul(self._frame.matrix, self.vectors, floor)
        self._residual = (residual + self._times_block(self.vectors, -self.block, floor)).compact(floor)
        self._floor, self._roundings, self._pending, self._coordinates = floor, 3, None, None

    def _update_residual(self, floor: float) -> None:
        if self._pending is None:
            return
        (vectors, change, block_change), (n, k) = self._pending, self.vectors.shape
        self._frame.budget.spend(n * n * k * (1 + max(0.0, change.top - floor) / 50))
        residual, self._residual, self._pending = self._residual, change, None
        residual += matmul(self._frame.matrix, change, floor)
        residual += self._times_block(change, -self.block, floor)
        residual += self._times_block(vectors, -block_change, floor)
        self._residual = residual.compact(floor)
        self._floor, self._roundings = floor, self._roundings + 4

    @property
    def coordinates(self) -> Coordinates:
        if self._coordinates is None:
            frame, basis = self._frame, self._frame.start.basis
            r, exponent = self._residual.floats(self._floor).common()
            exponent = exponent if r.any() else int(self._floor)
            sizes = abs(r)
            least = 2.0 ** max(self._floor - exponent, -600) * 1.5 * (self._roundings + 1)
            rows = sizes.max(axis=1) + least
            sizes /= rows[:, None]
            errors = frame.gamma * basis.bound_of_y(rows), sizes.max(axis=0), least * frame.row_sums
            self._coordinates = Coordinates(basis.coordinates(r), exponent, *errors)
        return self._coordinates

    def _step(self) -> None:
        frame, columns = self._frame, self.columns
        s, exponent, rounding, sizes, unknown = self.coordinates
        self._coordinates = None
        doubt = (rounding / frame.g).max() * sizes + (unknown / frame.g).max()
        t = ((abs(s) / frame.g[:, None]).max(axis=0) + doubt) * 1.04
        if self._is_dense:
            t, doubt = np.full(len(t), t.max()), doubt.max()
        # The series for a coupled Sylvester equation has no bound of its own, so that step is credited with no gain.
        left = 3 * frame.theta[columns] + frame.eta + 2 * frame.gamma if frame.start.coupling is None else 2.2
        self._error = np.log2((t * left + doubt) * 1.1) + exponent
        e, is_even = frame.sylvester(s, columns), not frame.grading
        if self._is_dense:
            own = s[columns] * (frame.labels[columns, None] == frame.labels[columns])
        else:
            own, e = s[columns, np.arange(len(columns))][None], frame.start.basis.times(e)
        unit = math.ceil(log_largest(e)) - 52 if is_even and e.any() else None
        change, block_change = _short(e, exponent, unit), Exact.of(own, exponent)
        self._slip = -math.inf if unit is None else unit + exponent + math.log2(len(e)) / 2
        if self._is_dense:
            change = matmul(frame.exact_basis, change).compact()
            self._slip += math.log2(np.linalg.norm(frame.start.basis.lengths))
        self._pending = self.vectors, change, block_change
        self.vectors, self.block = self.vectors + change, self.block + block_change
        if len(self.block.words) > _MOST_WORDS:
            self.vectors, self.block = self.vectors.compact(), self.block.compact()

    def reach(self, vector_goal: Any, value_goal: Any, share: float = 1.0) -> None:
        """Take steps until this share of the columns have errors within the goals."""
        frame, history = self._frame, [math.inf] * 3
        while (
            is_short := (self.vector_error > vector_goal) | (self.value_error > value_goal)
        ).mean() > 1 - share:
            goal = np.minimum(
                vector_goal - frame.reach[self.columns], value_goal - np.log2(frame.g[self.columns])
            )
            goal = min(goal[is_short].min(), 0.0)
            floor = goal - frame.noise - 4 - math.log2(8 - goal)
            if floor < self._floor:
                self.compute_residual(floor - 16)
                history = [math.inf] * 3
            self._update_residual(max(self._floor, min(floor - 8, self._error.max() - frame.noise - 45)))
            self._step()
            history.append(self._error[is_short].max())
            if not history[-1] < min(history[-4] - 3, 2.0**20):
                raise Stalled
