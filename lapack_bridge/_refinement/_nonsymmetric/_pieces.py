"""An invariant subspace of a general matrix A together with the small matrix that A becomes in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._integers import from_integers, to_integers
from ..._arithmetic._lazy import Matrix, product, scaled, total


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


class Embedding(NamedTuple):
    """How a matrix B lies in A: A `basis` = `basis` (`offset` I + 2^`exponent` B)."""

    basis: Matrix | None
    offset: Exact
    exponent: int

    def piece(self, vectors: Matrix, block: Matrix) -> Piece:
        """The piece of A for one of B."""
        matrix = scaled(block, self.exponent)
        if self.offset.words:
            matrix = total(matrix, diagonal(self.offset, block.shape[0]))
        return Piece(vectors if self.basis is None else product(self.basis, vectors), matrix)
