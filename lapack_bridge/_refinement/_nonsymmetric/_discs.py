"""A disc around each eigenvalue of a general matrix, made as small as it is asked to be."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._integers import to_integers
from ..._arithmetic._lazy import Matrix
from ._budget import Budget
from ._clusters import Cluster
from ._pieces import Piece
from ._single_values import Singles

Point = tuple[int, int, int]
"""The number (real + i imag) 2^unit."""

ZERO: Point = 0, 0, 0


def _log_size(real: int, imag: int, unit: int) -> float:
    return math.log2(real * real + imag * imag) / 2 + unit if real or imag else -math.inf


def _log_distance(a: Point, b: Point) -> float:
    unit = min(a[2], b[2])
    return _log_size(*((a[i] << (a[2] - unit)) - (b[i] << (b[2] - unit)) for i in range(2)), unit)  # type: ignore[call-arg]


class Discs:
    """Eigenvalue i is within 2^`radius`[i] of `centres`[i], whose absolute value is 2^`size`[i].

    No disc around a defective eigenvalue shrinks quickly, and none around zero ever gets small beside its centre. So
    exact facts help: the `multiplicity` of a point as an eigenvalue, and the number of `distinct` eigenvalues.
    """

    def __init__(
        self,
        matrix: Matrix,
        budget: Budget,
        multiplicity: Callable[[Point], int],
        distinct: Callable[[], int],
    ) -> None:
        n = matrix.shape[0]
        self.root = Cluster(Piece(None, matrix), np.arange(n), budget)
        self.leaves: list[Cluster | Singles] = [self.root]
        self.centres, self.size, self.radius = [ZERO] * n, np.full(n, matrix.top), np.full(n, math.inf)
        self._multiplicity, self._distinct = cache(multiplicity), cache(distinct)

    def _record(self, slots: np.ndarray, centres: Exact, radius: Any) -> None:
        floor = np.min(radius) - 8
        integers, unit = to_integers(centres.map(lambda a: np.stack([a.real, a.imag], axis=-1)), floor)
        points = [(real, imag, unit) for real, imag in zip(integers[::2], integers[1::2], strict=True)]
        for slot, point in zip(slots.tolist(), points * (len(slots) // len(points)), strict=True):
            self.centres[slot], self.size[slot] = point, _log_size(*point)
        self.radius[slots] = radius + 0.02

    def recognise(self, point: Point) -> None:
        """If as many discs hold the point as its multiplicity says, shrink them to it."""
        distances = self.size if point == ZERO else np.array([_log_distance(c, point) for c in self.centres])
        holders = np.flatnonzero(distances <= self.radius + 1e-6)
        if (self.radius[holders] > -math.inf).any() and len(holders) == self._multiplicity(point):
            self.size[holders], self.radius[holders] = _log_size(*point), -math.inf
            for slot in holders.tolist():
                self.centres[slot] = point

    def _split(self, cluster: Cluster) -> None:
        cluster.split(lambda: self._distinct() < len(self.centres))
        if cluster.children:
            self.leaves.remove(cluster)
            self.leaves += cluster.children
            self.radius[cluster.slots] = math.inf
            if isinstance(first := cluster.children[0], Singles):
                self.size[first.slots] = first.rough_sizes()

    def _count_values(self) -> bool:
        """If there are as many leaves as distinct eigenvalues, each cluster is one value: its mean."""
        if sum(len(x.slots) if isinstance(x, Singles) else 1 for x in self.leaves) != self._distinct():
            return False
        self.leaves = [x.origin if isinstance(x, Cluster) else x for x in self.leaves]
        for leaf in self.leaves:
            if isinstance(leaf, Cluster):
                leaf.is_one_value = True
        return True

    def _improve(self, leaf: Cluster | Singles, goals: np.ndarray) -> None:
        """Bring some discs closer to their goals."""
        size, radius = self.size[leaf.slots], self.radius[leaf.slots]
        if not (chosen := np.flatnonzero(radius > goals)).size:
            return
        # The size of a disc that holds zero says nothing, so its goal is no guide.
        blind = radius - np.clip((self.root.matrix.top - radius) / 2, 50, 300)
        goals = np.where((size < radius + 1) & (radius < math.inf), blind, goals - 1)
        if isinstance(leaf, Singles):
            self._record(leaf.slots[chosen], *leaf.values(chosen, goals[chosen]))
            return
        floor = min(goals[chosen].min() - 4 - math.log2(len(size)), leaf.floor - 30)
        self._record(leaf.slots, *leaf.enclose(leaf.matrix.top - 112 if radius[0] == math.inf else floor))

    def narrow(self, goals: Callable[[], np.ndarray]) -> None:
        """Go on until no radius is above its goal, which may depend on the discs. It raises `Stalled`."""
        while (is_loose := self.radius > (wanted := goals())).any():
            leaves, stubborn = [x for x in self.leaves if is_loose[x.slots].any()], []
            if any(isinstance(x, Cluster) and x.is_stubborn and x.is_in_sight for x in leaves):
                # A zero cannot be recognised while a wide disc holds it too, so a narrow disc around it waits.
                is_loose &= (self.size > self.radius) | (self.radius > self.root.matrix.top - 400)
            for leaf in leaves:
                if isinstance(leaf, Singles) or not leaf.is_in_sight:
                    self._improve(leaf, np.where(is_loose, wanted, math.inf)[leaf.slots])
                elif leaf.is_stubborn:
                    stubborn.append(leaf)
                else:
                    self._split(leaf)
            # The exact facts are dear, so they wait until floating point has done what it can.
            is_loose = self.radius > goals()
            clusters = (x for x in self.leaves if isinstance(x, Cluster) and is_loose[x.slots[0]])
            if np.isposinf(self.radius).any() or any(x.is_in_sight and not x.is_stubborn for x in clusters):
                continue
            if (is_loose & (self.size <= self.radius + 1e-6)).any():
                self.recognise(ZERO)
            stubborn = [x for x in stubborn if self.radius[x.slots[0]] > -math.inf]
            if stubborn and not self._count_values():
                for cluster in stubborn:
                    self._split(cluster)
