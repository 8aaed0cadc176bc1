"""The proof that a start's clusters stand for separate invariant subspaces of a general matrix B, with error bounds.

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

import math
from functools import cached_property

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_largest
from ..._arithmetic._lazy import Matrix
from ._block_diagonal_starts import Start, merged, nearest_outside
from ._budget import Budget
from ._subspace_residual import Approximation

# The limits of theta and eta, and of the factor by which a cluster's coupling may magnify a residual.
_WORST_CONTRACTION, _WORST_INVERSE, _WORST_GROWTH = 2.0**-8, 2.0**-5, 2.0**24

# The first residual's floor. For exact input it is deep enough for the second Newton step too, which costs little.
_FIRST_FLOOR, _FIRST_LAZY_FLOOR = -136, -76


class Frame:
    """A start with the bounds of the module's text. `grading` is the logarithm of the least eigenvalue expected."""

    def __init__(self, matrix: Matrix, start: Start, grading: int, budget: Budget) -> None:
        self.matrix, self.start, self.grading, self.budget = matrix, start, grading, budget
        basis, self.labels, partners, n = start.basis, start.labels, start.basis.partners, len(start.values)
        budget.spend(10.0 * n**3)
        # One of each conjugate pair speaks for both.
        own = np.flatnonzero(partners >= np.arange(n))
        self.first = Approximation(matrix, start, own, start.coupling is not None, budget)
        defect = basis.coordinates(self.first.vectors.floats().mantissas)
        defect[own, np.arange(len(own))] -= 1
        defect = abs(defect)
        floor = _FIRST_FLOOR + grading if isinstance(matrix, Exact) else _FIRST_LAZY_FLOOR
        s, exponent, rows, columns, least = self.first.coordinates(floor)
        sizes = abs(s)
        sizes += np.multiply.outer(rows, columns)
        g = (sizes.max(axis=1) + least) * 2.0**exponent
        # A row that happens to be exact must leave room for the rounding errors of later steps.
        g = np.maximum(g, 2.0 ** (grading - 58) * basis.row_sums)
        if grading:
            row_sums = abs(matrix.to(-60).floats(-60).plain()).sum(axis=1)
            g = np.maximum(g, 2.0**-58 * basis.bound_of_y(row_sums))
        # X^-1 = Y + C X^-1, where C = I - Y X and |C| g <= eta g.
        for _ in range(2):
            g = np.maximum(g, g[partners])
            spoiled = defect @ g[own]
            spoiled += spoiled[partners] * (len(own) < n) + basis.gamma * basis.bound_of_y(
                basis.bound_of_x(g)
            )
            self.g, self.eta, g = g, (spoiled / g).max(), g + 2.0**8 * spoiled
            if self.eta < 2.0**-16:
                break
        sizes /= self.g[:, None]
        self.c = np.empty(n)
        self.c[own] = self.c[partners[own]] = (
            (sizes.max(axis=0) + (least / self.g).max()) * 1.04 * 2.0**exponent
        )
        self.noise = math.log2((basis.row_sums / self.g).max()) if self.is_sound else math.inf
        """The logarithm of the t that an error of 1 in each entry of a residual can cause."""
        self.theta, self.reach = np.zeros(n), np.zeros(n)
        """For each column: theta, and the logarithm of a bound on the 2-norm of X U."""

    @property
    def is_sound(self) -> bool:
        return bool(self.eta <= _WORST_INVERSE)

    @cached_property
    def exact_basis(self) -> Exact:
        return Exact.of(self.start.basis.columns(np.arange(len(self.g))))

    def _gaps(self, columns: np.ndarray) -> np.ndarray:
        """d[j] - d[i], and infinity within a cluster."""
        gaps = self.start.values[columns] - self.start.values[:, None]
        gaps[self.labels[:, None] == self.labels[columns]] = np.inf
        return gaps

    def _coupled(self, z: np.ndarray, columns: np.ndarray, coupling: np.ndarray, sign: int) -> np.ndarray:
        """N Z + sign Z N[J, J] outside the clusters' own rows, for the coupling N."""
        used, result = np.flatnonzero(coupling.any(axis=0) | coupling.any(axis=1)), np.zeros_like(z)
        own = np.flatnonzero(np.isin(columns, used))
        result[used] = coupling[np.ix_(used, used)] @ z[used]
        result[:, own] += sign * z[:, own] @ coupling[np.ix_(columns[own], columns[own])]
        return result

    def _bounds(self) -> np.ndarray:
        """U for all clusters side by side. It is infinite in columns where the coupling lets it grow too much."""
        columns, g = np.arange(len(self.g)), self.g[:, None]
        reciprocals = 1 / abs(self._gaps(columns))
        term = g * reciprocals
        if self.start.coupling is None:
            return term
        total, coupling, is_lost = term.copy(), abs(self.start.coupling), np.zeros(len(g), bool)
        while True:  # the coupling is nilpotent, so this series ends
            self.budget.spend(len(g) ** 3 / 8)
            sides = self._coupled(term, columns, coupling, 1)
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
        """The solutions Z for the clusters that these columns make up, in floating point."""
        gaps = self._gaps(columns)
        total = term = s / gaps
        while self.start.coupling is not None and log_largest(term) > log_largest(total) - 60:
            term = self._coupled(term, columns, self.start.coupling, -1) / gaps
            total = total + term
        return total
