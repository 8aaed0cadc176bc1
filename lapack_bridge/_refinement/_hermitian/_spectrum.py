"""Correctly rounded eigenvalues of a Hermitian matrix, or their roots, and the spaces that belong to them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum
from ..._arithmetic._integers import from_integers, to_integers
from ..._arithmetic._lazy import Matrix
from ..._arithmetic._modular import WITNESSES, Field, fields
from ..._arithmetic._products import times
from .._deciding._loop import Decision, Entries, Estimate, decide, deeper, first_depth, unit_grid
from ._eigenpairs import Eigenpairs, batches
from ._unit_vectors import Vectors, conventional_bases, to_batch

Pencil = Callable[[Field], "tuple[np.ndarray, np.ndarray | None]"]
"""The residues of P and Q, for which P - w Q has the same nullity as H - w. None stands for the identity."""

# Only a vector that lies exactly on a tie of its grid, or defeats the sign rule, needs this many bits below the grid.
_DEEPEST = 700


class Spectrum:
    def __init__(self, matrix: Matrix, pencil: Pencil | None = None) -> None:
        self.pairs, self._matrix = Eigenpairs(matrix), matrix
        self._pencil = cache(
            lambda prime: pencil(Field(prime)) if pencil else (matrix.modulo(Field(prime)), None)
        )
        self._nullities: dict[tuple[Any, ...], int] = {}
        self._labels: np.ndarray | None = None

    def _blocks_of(self, columns: np.ndarray, field: Field) -> np.ndarray:
        """The rows of those diagonal blocks of the pencil in which these eigenvectors lie."""
        if self._labels is None:
            p, q = self._pencil(field.prime)
            pattern = p != 0 if q is None else (p != 0) | (q != 0)
            is_joined = pattern.all(axis=0).any()
            self._labels = (
                np.zeros(len(p)) if is_joined else connected_components(csr_matrix(pattern), False)[1]
            )
        reached = abs(Floats(*self.pairs.x.columns(columns).rough).plain()).max(axis=1) > 2.0**-20
        return np.flatnonzero(np.isin(self._labels, self._labels[reached]))

    def _has_multiplicity(self, numerator: int, unit: int, columns: np.ndarray) -> bool:
        """Whether numerator 2^unit is an eigenvalue as many times as there are columns."""
        for field in itertools.islice(fields(self._matrix.seed), WITNESSES):
            value, rows = numerator * pow(2, unit, field.prime) % field.prime, self._blocks_of(columns, field)
            if (key := (field.prime, value, rows.tobytes())) not in self._nullities:
                (p, q), block = self._pencil(field.prime), np.ix_(rows, rows)
                shifted = field.reduced(p[block] - value * (np.eye(len(rows)) if q is None else q[block]))
                self._nullities[key] = len(rows) - len(field.eliminate(shifted).rows)
            if self._nullities[key] < len(columns):
                return False
        return True

    def _equals(self, columns: np.ndarray, points: Exact) -> np.ndarray:
        """If a point is an eigenvalue as often as it lies in an interval, each of those eigenvalues is that point."""
        numerators, unit = to_integers(points)
        same, radius = np.zeros(len(columns), bool), self.pairs.radius
        for numerator in set(numerators):
            distances = (self.pairs.w[0] - from_integers([numerator], unit)).floats(radius.min() - 4).logs()
            near = np.flatnonzero(distances <= radius + 1)
            is_isolated = np.count_nonzero(distances <= radius + 16) == len(near)
            if is_isolated and len(near) and self._has_multiplicity(numerator, unit, near):
                same |= np.isin(columns, near) & np.array([own == numerator for own in numerators])
        return same

    def _roots(self, live: np.ndarray) -> tuple[Exact, np.ndarray]:
        radius = self.pairs.radius[live] + 0.1
        integers, unit = to_integers(self.pairs.w.columns(live), radius.min() - 8)
        shift = max(0, math.ceil(self.pairs.scale + unit - 2 * radius.min())) + 24
        shift += (unit - shift) % 2
        sizes = np.array([math.log2(i) + unit if i > 0 else -math.inf for i in integers])
        roots = from_integers([[math.isqrt(max(0, i) << shift) for i in integers]], (unit - shift) // 2)
        return roots, np.minimum(radius - sizes / 2, radius / 2) + 0.1

    def values(self, real: np.dtype[Any], roots: bool = False, shift: int = 0) -> Decision:
        """The eigenvalues or their square roots, times 2^shift, ascending."""
        pairs, rounds = self.pairs, itertools.count()

        def better(live: np.ndarray) -> Estimate:
            if next(rounds):
                pairs.step(live)

            def equals(entries: Entries, points: Exact) -> np.ndarray:
                return self._equals(live[entries.columns], times(points, points) if roots else points)

            value, radius = self._roots(live) if roots else (pairs.w.columns(live), pairs.radius[live] + 0.01)
            return Estimate(value, radius[None], shift, equals=equals)

        row, shortfall = decide(better, (1, len(pairs.radius)), real, False)
        return Decision(row[0], shortfall)


class Spaces:
    """Better and better directions for the eigenvectors, where values that round alike count as one multiple value."""

    def __init__(self, pairs: Eigenpairs, values: np.ndarray, real: np.dtype[Any]) -> None:
        self._pairs, n = pairs, len(values)
        cuts = np.flatnonzero(values[1:] != values[:-1]) + 1
        self._starts, self._stops = np.append(0, cuts), np.append(cuts, n)
        self._first_depth, self._grid = first_depth(real, n), unit_grid(real)
        self.depth = 0

    def descend(self) -> bool:
        """Go on to the next depth, unless that is hopeless."""
        if self.depth == self._first_depth < -self._grid - 10:
            self.depth += 16
        elif self.depth:
            self.depth = max(deeper(self.depth) - 25, 16 - self._grid)
        else:
            # An entry that is zero or tiny is decided only below the grid.
            sample = abs(Floats(*self._pairs.x[:, :: max(1, self._stops[-1] // 32)].rough).plain())
            has_tiny = (sample.min(axis=0) < 2.0**-30).mean() > 0.25
            self.depth = 10 - self._grid if has_tiny else self._first_depth
        return self.depth < _DEEPEST - self._grid

    def images(self, live: np.ndarray, error: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The errors of the live `directions` after a map that stretches eigenvector j by 2^sizes[j], which rise."""
        group = np.searchsorted(self._stops, live, side="right")
        above = sizes[np.minimum(self._stops[group], len(sizes) - 1)]
        # The error along another eigenvector falls with the gap faster than that vector's stretch can grow.
        near = log_sum(error + above, self._pairs.stray[live] + sizes[-1])
        return np.where((self._stops - self._starts)[group] == 1, near, error + sizes[-1]) - sizes[live] + 0.1

    def directions(self, live: np.ndarray, extra: Any = 0.0) -> Vectors:
        """The live columns, of about unit length, to `extra` bits beyond the depth. That may differ among them."""
        group = np.searchsorted(self._stops, live, side="right")
        groups, place = np.unique(group, return_inverse=True)
        starts, stops, n = self._starts[groups], self._stops[groups], self._stops[-1]
        goal = np.zeros(len(groups))
        np.minimum.at(goal, place, -self.depth - extra)
        goal -= np.where(stops - starts > 1, math.log2(n), 0)
        # If most columns are nearly there, it is cheaper to round them, and to go on with the few that stay open.
        if self.depth == self._first_depth and np.median(self._pairs.errors(starts, stops) - goal) < 5:
            goal += 14
        error, x = self._pairs.reach(starts, stops, goal), self._pairs.x
        is_single = (stops - starts)[place] == 1
        if is_single.all():
            return Vectors(x.columns(live), error)
        columns, errors = x.columns(live[is_single]).placed((..., is_single), (n, len(live))), error[place]
        for rows in batches(starts[stops - starts > 1], stops[stops - starts > 1]):
            own = np.searchsorted(starts, rows[:, 0])
            basis = conventional_bases(to_batch(x, rows), error[own], goal[own].min() - 2 * math.log2(n) - 4)
            wanted = np.flatnonzero(np.isin(rows.ravel(), live))
            at = np.searchsorted(live, rows.ravel()[wanted])
            columns += basis.columns.columns(wanted).placed((..., at), columns.shape)
            errors[at] = basis.error[wanted]
        return Vectors(columns.compact() if len(columns.words) > 4 else columns, errors)
