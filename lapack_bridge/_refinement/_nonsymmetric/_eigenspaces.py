"""The eigenvectors of a general matrix's eigenvalues that round to one number.

Their invariant subspace has an orthonormal basis Q, and they have a mean mu. Their eigenspace is spanned by the
right singular vectors of (A - mu I) Q whose singular values are below a cutoff of a few last places of mu. For a
multiple eigenvalue that is its true eigenspace, unless a Jordan chain has a link weaker than the cutoff.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._arithmetic._exact import Exact, joined
from ..._arithmetic._floats import log_sum
from ..._arithmetic._lazy import Lazy, Matrix, adjoint, product, scaled, total
from ..._arithmetic._products import matmul
from ..._call._job import Job
from .._hermitian._unit_vectors import Vectors, conventional_bases, from_batch
from .._systems._linear_system import System
from ._budget import Budget
from ._discs import ZERO, Discs
from ._pieces import Piece, diagonal, mean_of

_BITS = 46


def _side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    shape, top = (matrices[0].shape[0], sum(m.shape[1] for m in matrices)), max(m.top for m in matrices)
    return Lazy(
        shape, top, tuple(matrices), lambda f: joined([m.to(f - 1) for m in matrices], -1).compact(f - 1)
    )


def _bases(pieces: list[Piece]) -> list[Matrix]:
    return [Exact.of(np.eye(matrix.shape[0])) if basis is None else basis for basis, matrix in pieces]


def _orthonormalizer(v: Matrix, budget: Budget) -> Exact:
    """A matrix C for which V C has orthonormal columns, to about 2^-25."""
    (n, m), c = v.shape, Exact.of(np.eye(v.shape[1]), -math.ceil(v.top))
    while True:
        budget.spend(10.0 * n * m * m)
        _, values, vh = np.linalg.svd(matmul(v, c, -66).floats(-66).plain(), full_matrices=False)
        c = matmul(c, Exact.of(vh.conj().T / np.maximum(values, 2.0**-44 * max(1.0, values[0])))).compact()
        if values[-1] > 2.0**-20 * max(1.0, values[0]):
            return c


def _well_conditioned(v: Matrix, budget: Budget) -> Matrix:
    """A basis of the same space whose columns have lengths near 1, and are far from dependent."""
    values = np.linalg.svd(v.to(-66).floats(-66).plain(), compute_uv=False) if v.top < 8 else [math.inf]
    return (
        v
        if values[0] < 2 and values[-1] > 1 / 4 and values[0] > 1 / 2
        else product(v, _orthonormalizer(v, budget))
    )


def _below(gram: Matrix, limit: float, zeros: int, budget: Budget) -> Matrix:
    """The invariant subspace of the eigenvalues below 2^limit. None is negative, and `zeros` are known to be zero."""
    discs = Discs(gram, budget, lambda point: zeros * (point == ZERO), lambda: 0)

    def goals() -> np.ndarray:
        is_below = log_sum(discs.size, discs.radius) < limit - 1e-9
        is_above = discs.size > log_sum(limit, discs.radius) + 1e-9
        return np.where(is_below | is_above, math.inf, np.minimum(discs.size, discs.radius) - 24)

    discs.narrow(goals)
    return _side_by_side(_bases(list(discs.root.pieces(discs.size < limit))))


def eigenspace(
    job: Job, pieces: list[Piece], shift: np.ndarray, cutoff: float, zeros: int, budget: Budget
) -> Matrix:
    """A well-conditioned basis. The pieces belong to a matrix whose vectors are the true ones times 2^-shift.

    `cutoff` is a logarithm, and `zeros` singular values are known to be exactly zero.
    """
    bases, matrices = [scaled(basis, shift) for basis in _bases(pieces)], [piece.matrix for piece in pieces]
    v = _side_by_side(bases)
    if zeros == v.shape[1]:
        return _well_conditioned(v, budget)
    c = _orthonormalizer(v, budget)
    q, (n, m) = product(v, c), v.shape

    def minus_mean(size: int) -> Lazy:
        top = max(matrix.top for matrix in matrices)
        return Lazy(
            (size, size), top, tuple(matrices), lambda floor: diagonal(-mean_of(matrices, floor), size)
        )

    moved = [
        product(basis, total(x, minus_mean(x.shape[0]))) for basis, x in zip(bases, matrices, strict=True)
    ]
    rest = product(_side_by_side(moved), c)
    if not zeros:
        floor = cutoff - 4 - math.log2(2 * n * m) / 2
        if np.logaddexp2.reduce(2 * rest.to(floor).floats(floor).log_norms()) / 2 < cutoff - 0.5:
            return _well_conditioned(v, budget)
    gram = System(job, product(adjoint(q), q), m).solution(product(adjoint(rest), rest))
    v = product(q, _below(gram, 2 * cutoff, zeros, budget))
    return _well_conditioned(v, budget)


def conventional_directions(spaces: list[Matrix], floor: int) -> Vectors:
    """The conventional bases of spaces of one dimension, side by side. They are not normalized."""
    (n, count), unit = spaces[0].shape, floor - 8
    digits = [space.to(floor - 1).digits(_BITS, unit) for space in spaces]
    stack = np.zeros(
        (max(map(len, digits)), len(spaces), n, count), np.result_type(*{x.dtype for x in digits})
    )
    for i, own in enumerate(digits):
        stack[: len(own), i] = own
    v, error = Exact.of_digits(stack, _BITS, unit), np.full(len(spaces), floor + math.log2(2 * n * count) / 2)
    return conventional_bases(v, error, floor) if count > 1 else Vectors(from_batch(v), error)
