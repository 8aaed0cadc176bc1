"""A general matrix as a tree of ever smaller eigenproblems.

A cluster is a small matrix M with a basis V for which A V = V M, both known to any precision. Shifted by its mean and
magnified, M is an eigenproblem like the first, and splits into single values and further clusters. Where floating
point sees no way to split it, it gets one child: the same cluster in a basis that makes it more nearly normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._arithmetic._exact import Exact
from .._arithmetic._floats import Floats, log_largest, log_sum, magnitudes
from .._arithmetic._integers import from_integers, to_integers
from .._arithmetic._lazy import Lazy, Matrix, product, scaled, total
from .._arithmetic._products import matmul
from ._block_diagonal_starts import Start, splitting_starts
from ._invariant_subspaces import Budget, Frame, Iteration
from ._normalizing_basis import NormalizingBasis
from ._unit_vectors import Vectors

_FINEST_GRADING = -400

# An iteration for many single values stops when this share has arrived. The rest go on by themselves.
_SHARE = 0.8


class Piece(NamedTuple):
    """A V = V M. No basis stands for the identity."""

    basis: Matrix | None
    matrix: Matrix


def diagonal(value: Exact, n: int) -> Exact:
    """A 1 x 1 matrix times the identity of order n."""
    return value.map(lambda a: np.diag(np.repeat(a[0], n)))


def mean_of(matrices: list[Matrix], floor: float) -> Exact:
    """The mean of all their eigenvalues to a floor, as a 1 x 1 matrix."""
    count, unit, sums = sum(m.shape[0] for m in matrices), math.floor(floor) - 4, [0, 0]
    for matrix in matrices:
        entries = matrix.to(floor - 1).map(lambda a: np.stack([a.diagonal().real, a.diagonal().imag], axis=1))
        integers, own = to_integers(entries, floor - 3)
        for part in range(2):
            sums[part] += (sum(integers[part::2]) << max(0, own - unit + 32)) >> max(0, unit - 32 - own)
    mean = from_integers([[(x // count + 2**31) >> 32 for x in sums]], unit)
    return mean.map(lambda a: a[:, :1] + 1j * a[:, 1:] if any(m.is_complex for m in matrices) else a[:, :1])


def _product(basis: Matrix | None, vectors: Matrix) -> Matrix:
    return vectors if basis is None else product(basis, vectors)


def _limits(frame: Frame, iteration: Iteration, own: np.ndarray) -> Piece:
    """The limits of some columns of a dense iteration."""
    start, columns = frame.start, iteration.columns[own]
    sources = frame.matrix, Exact.zeros((0, 0), start.basis.is_complex)

    def vectors(floor: float) -> Exact:
        if iteration.vector_error[own].max() > floor:
            iteration.reach(min(floor, 1.2 * floor), math.inf)
        return iteration.vectors.columns(own)

    def block(floor: float) -> Exact:
        if iteration.value_error[own].max() > floor:
            iteration.reach(math.inf, min(floor, 1.2 * floor))
        return iteration.block.map(lambda a: a.take(own, axis=0).take(own, axis=1))

    largest = log_sum(
        math.log2(start.basis.lengths[columns].max()) + 1e-6,
        (frame.reach + np.log2(frame.c))[columns].max() + 1,
    )
    coupling = -math.inf if start.coupling is None else log_largest(start.coupling[columns])
    top = log_sum(log_largest(start.values[columns]), coupling, math.log2(2 * frame.g[columns].max()))
    return Piece(
        Lazy((len(frame.g), len(own)), largest, sources, vectors), Lazy((len(own),) * 2, top, sources, block)
    )


def _is_worth_it(start: Start) -> bool:
    """Whether the clusters are much smaller than the whole, in number or in width."""
    counts = np.bincount(start.labels)
    inside = start.values[start.labels == counts.argmax()]
    widths = [abs(x - x.mean()).max() for x in (inside, start.values)]
    return bool(9 * counts @ counts <= len(start.values) ** 2 or 16 * widths[0] <= widths[1])


class Singles:
    """The values of one frame that stand alone: `offset` + 2^`exponent` times those of the frame's matrix."""

    def __init__(
        self, parent: Cluster, frame: Frame, columns: np.ndarray, offset: Exact, exponent: int
    ) -> None:
        self.slots, self._columns, self._frame = parent.slots[columns], columns, frame
        self._basis, self._offset, self._exponent = parent.basis, offset, exponent
        self.originals = np.minimum(columns, frame.start.basis.partners[columns])
        """For each value the column that is computed: its own, or that of its conjugate."""
        self.is_mirrored = self.originals != columns
        self.is_complex = frame.start.basis.is_complex or (self._basis is not None and self._basis.is_complex)
        own = np.unique(self.originals)
        self._all = (
            frame.first.only(own) if frame.start.coupling is None else Iteration(frame, own, is_dense=False)
        )
        self._few = self._all

    def _reached(self, chosen: np.ndarray, vector_goal: Any, value_goal: Any) -> tuple[Iteration, np.ndarray]:
        """An iteration that has brought most of the chosen values to their goals, and their places in it."""
        wanted = np.unique(self.originals[chosen])
        if 2 * len(wanted) > len(self._all.columns):
            iteration = self._all
        else:
            source = self._few if np.isin(wanted, self._few.columns).all() else self._all
            iteration = self._few = source.only(wanted)
        places, goals = (
            np.searchsorted(iteration.columns, self.originals[chosen]),
            np.full((2, len(iteration.columns)), np.inf),
        )
        goals[0, places], goals[1, places] = vector_goal, value_goal
        iteration.reach(*goals, 1 - (1 - _SHARE) * len(wanted) / len(iteration.columns))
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
        values = self._taken(iteration.block, chosen, places).scaled(self._exponent) + self._offset
        return values, iteration.value_error[places] + self._exponent

    def vectors(self, chosen: np.ndarray, depth: float, shift: np.ndarray) -> Vectors:
        """The chosen eigenvectors of A times 2^shift <= 1, with lengths near 1. Most are right to `depth` bits."""
        basis, n = self._basis, len(self._frame.g)
        if basis is None and self._frame.start.coupling is None and not shift.any():
            iteration, places = self._reached(chosen, -depth, math.inf)
            return Vectors(
                self._taken(iteration.vectors, chosen, places), iteration.vector_error[places] + 0.1
            )
        top = 0.0 if basis is None else basis.top
        stretch = 0.0 if basis is None else top + math.log2(2 * len(shift) * n) / 2
        expected = np.full(len(chosen), top - 8)
        while True:
            floor = expected.min() - depth - 8
            iteration, places = self._reached(chosen, expected - depth - stretch, math.inf)
            x, error = (
                self._taken(iteration.vectors, chosen, places),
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
            basis, block = _limits(
                self._frame, Iteration(self._frame, columns, is_dense=True), np.arange(len(columns))
            )
            matrix = total(scaled(block, self._exponent), diagonal(self._offset, len(columns)))
            yield Piece(_product(self._basis, basis), matrix)


class Cluster:
    """Eigenvalues that have not been told apart. `slots` gives each of them a place among all eigenvalues."""

    def __init__(
        self, piece: Piece, slots: np.ndarray, budget: Budget, origin: Cluster | None = None
    ) -> None:
        (self.basis, self.matrix), self.slots, self._budget = piece, slots, budget
        self.origin: Cluster = origin or self
        """The first ancestor with the same eigenvalues."""
        self.children: list[Cluster | Singles] = []
        self.is_one_value = False
        self.is_stubborn = False
        """Whether an attempt to split it has failed."""
        self.floor = self.spread = math.inf
        self._mean = Exact.zeros((1, 1))
        self._normalizing: NormalizingBasis | None = None

    def enclose(self, floor: float) -> tuple[Exact, float]:
        """The centre and the radius of a disc that holds the eigenvalues. `spread` bounds M minus that centre."""
        n = len(self.slots)
        self._budget.spend(0)
        self.floor, self._mean = floor, mean_of([self.matrix], floor)
        if self.is_one_value:
            return self._mean, floor + 0.6
        matrix = self.matrix.to(floor)
        on_diagonal = (matrix.map(lambda a: a.diagonal()[:, None]) - self._mean).floats(floor)
        beside = matrix.floats(floor)
        beside = Floats(np.where(np.eye(n, dtype=bool), 0, beside.mantissas), beside.exponents)
        norms = np.concatenate([on_diagonal.log_norms(), beside.log_norms()])
        self.spread = float(log_sum(np.logaddexp2.reduce(2 * norms) / 2, floor + 2 + math.log2(n)))
        return self._mean, self.spread

    @property
    def is_in_sight(self) -> bool:
        """Whether M minus its mean is known well enough to split it."""
        return not self.is_one_value and self.spread > self.floor + 24 + math.log2(len(self.slots))

    def split(self, may_be_defective: Callable[[], bool]) -> None:
        """Make the children, or become stubborn. A stubborn cluster gets its one child."""
        n, is_input = len(self.slots), isinstance(self.matrix, Exact)
        offset, matrix = Exact.zeros((1, 1)), self.matrix
        floor = self.spread - 70 - math.log2(n)
        if self.spread < self._mean.top:
            offset = mean_of([matrix], self.spread - 24)
            matrix = total(matrix, diagonal(-offset, n))
        b, exponent = matrix.to(floor).floats(floor).common()
        excess = math.ceil(log_largest(b))
        b, exponent = b * 2.0**-excess, exponent + excess
        if self.is_stubborn:
            return self._normalize(b)
        matrix, grading = scaled(matrix, -exponent), 0
        if is_input:
            sizes = magnitudes(b).max(axis=1)
            grading = max(_FINEST_GRADING, min(0, 2 * math.frexp(sizes[sizes > 0].min())[1] + 16))
        for start in splitting_starts(b, None if grading else -54):
            # Normalizing is cheaper than many small splits, but it never ends for a defective value.
            if start.coupling is not None and not _is_worth_it(start) and not may_be_defective():
                break
            frame = Frame(matrix, start, grading, self._budget)
            if frame.separate():
                return self._adopt(frame, offset, exponent)
        self.is_stubborn = True

    def _normalize(self, b: np.ndarray) -> None:
        origin = self.origin
        basis = origin._normalizing = origin._normalizing or NormalizingBasis(len(b), self._budget)
        basis.advance(b)
        piece = Piece(_product(origin.basis, basis.x), basis.applied_to(origin.matrix))
        origin.children = self.children = [Cluster(piece, self.slots, self._budget, origin)]

    def _adopt(self, frame: Frame, offset: Exact, exponent: int) -> None:
        is_single = np.bincount(frame.labels)[frame.labels] == 1
        if is_single.any():
            self.children.append(Singles(self, frame, np.flatnonzero(is_single), offset, exponent))
        if not is_single.all():
            shared = np.flatnonzero(~is_single)
            iteration = Iteration(frame, shared, is_dense=True)
            for label in np.unique(frame.labels[shared]):
                own = np.flatnonzero(frame.labels[shared] == label)
                basis, block = _limits(frame, iteration, own)
                matrix = total(scaled(block, exponent), diagonal(offset, len(own)))
                piece = Piece(_product(self.basis, basis), matrix)
                self.children.append(Cluster(piece, self.slots[shared[own]], self._budget))
        del frame.first

    def pieces(self, is_member: np.ndarray) -> Iterator[Piece]:
        """The invariant subspace of the marked slots, in as few pieces as the tree has."""
        if is_member[self.slots].all():
            yield Piece(self.basis, self.matrix)
        elif is_member[self.slots].any():
            for child in self.children:
                yield from child.pieces(is_member)
