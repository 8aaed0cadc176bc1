"""A general matrix as a tree of ever smaller eigenproblems.

A cluster is a small matrix M with a basis V for which A V = V M, both known to any precision. Shifted by its mean and
magnified, M is an eigenproblem like the first, and splits into single values and further clusters. Where floating
point sees no way to split it, it gets one child: the same cluster in a basis that makes it more nearly normal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_largest, log_sum, magnitudes
from ..._arithmetic._lazy import scaled, total
from ._block_diagonal_starts import Start, splitting_starts
from ._budget import Budget
from ._invariant_subspaces import Iteration
from ._normalizing_basis import NormalizingBasis
from ._pieces import Embedding, Piece, diagonal, mean_of
from ._separation import Frame
from ._single_values import Singles

_FINEST_GRADING = -400


def _is_worth_it(start: Start) -> bool:
    """Whether the clusters are much smaller than the whole, in number or in width."""
    counts = np.bincount(start.labels)
    inside = start.values[start.labels == counts.argmax()]
    widths = [abs(x - x.mean()).max() for x in (inside, start.values)]
    return bool(9 * counts @ counts <= len(start.values) ** 2 or 16 * widths[0] <= widths[1])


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
        # While a large matrix is being normalized, most attempts with Schur vectors would fail.
        steps = self.origin._normalizing.steps if self.origin._normalizing and n > 32 else 0
        for start in splitting_starts(
            b, None if grading else -54, lambda: not steps % 4 or may_be_defective()
        ):
            # Normalizing is cheaper than many small splits, but it never ends for a defective value.
            if start.coupling is not None and not _is_worth_it(start) and not may_be_defective():
                break
            frame = Frame(matrix, start, grading, self._budget)
            if frame.separate():
                return self._adopt(frame, Embedding(self.basis, offset, exponent))
        self.is_stubborn = True

    def _normalize(self, b: np.ndarray) -> None:
        origin = self.origin
        basis = origin._normalizing = origin._normalizing or NormalizingBasis(len(b), self._budget)
        basis.advance(b)
        piece = Embedding(origin.basis, Exact.zeros((1, 1)), 0).piece(
            basis.x, basis.applied_to(origin.matrix)
        )
        origin.children = self.children = [Cluster(piece, self.slots, self._budget, origin)]

    def _adopt(self, frame: Frame, embedding: Embedding) -> None:
        is_single = np.bincount(frame.labels)[frame.labels] == 1
        if (singles := np.flatnonzero(is_single)).size:
            self.children.append(Singles(frame, singles, self.slots[singles], embedding))
        if (shared := np.flatnonzero(~is_single)).size:
            iteration = Iteration.fresh(frame, shared, is_dense=True)
            for label in np.unique(frame.labels[shared]):
                own = np.flatnonzero(frame.labels[shared] == label)
                piece = embedding.piece(*iteration.limits(own))
                self.children.append(Cluster(piece, self.slots[shared[own]], self._budget))
        del frame.first

    def pieces(self, is_member: np.ndarray) -> Iterator[Piece]:
        """The invariant subspace of the marked slots, in as few pieces as the tree has."""
        if is_member[self.slots].all():
            yield Piece(self.basis, self.matrix)
        elif is_member[self.slots].any():
            for child in self.children:
                yield from child.pieces(is_member)
