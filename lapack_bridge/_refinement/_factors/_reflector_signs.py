"""The signs that Householder's method chooses for a matrix U with orthonormal columns.

Its reflectors take U to the first columns of the identity, times signs S. Gaussian elimination of U - S, without
pivoting, meets the same numbers: before step j, and before s_j is subtracted, column j holds what reflector j sees
(Ballard and others, "Reconstructing Householder vectors from tall-skinny QR", 2014). Its diagonal entry is the
cosine, whose real part decides the sign. The pivot is the cosine less the sign, so it is never below about 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum
from ..._arithmetic._products import matmul
from .._deciding._loop import Stalled

_LEAF = 16


class Elimination:
    """Floating-point elimination of the top square of U, which is known within 2^radius in each entry.

    Each sign is the opposite of that of the cosine's real part plus `offset`. Where that is within `doubt` of zero,
    the sign is -1, unless `fixed` has one that is not zero. The true cosines for these `signs` are within
    `radii` of the `cosines`.
    """

    def __init__(self, top: np.ndarray, radius: float, offset: float, fixed: np.ndarray) -> None:
        r, work = len(top), np.array(top, order="F")
        self.signs, self.cosines = np.zeros(r), np.zeros(r, top.dtype)
        (trsm, gemm), trtri = get_blas_funcs(("trsm", "gemm"), (work,)), get_lapack_funcs("trtri", (work,))
        doubt = 2.0 ** max(-40, min(-20, radius + 4))

        def sweep(start: int, stop: int) -> None:
            if stop - start > _LEAF:
                middle = (start + stop) // 2
                left, right = slice(start, middle), slice(middle, stop)
                sweep(start, middle)
                work[left, right] = trsm(1.0, work[left, left], work[left, right], lower=True, diag=True)
                work[middle:, right] -= gemm(1.0, work[middle:, left], work[left, right])
                return sweep(middle, stop)
            for j in range(start, stop):
                self.cosines[j] = work[j, j]
                self.signs[j] = fixed[j] or (1.0 if work[j, j].real + offset < -doubt else -1.0)
                work[j, j] -= self.signs[j]
                work[j + 1 :, j] /= work[j, j]
                work[j + 1 :, j + 1 : stop] -= np.outer(work[j, j + 1 : stop], work[j + 1 :, j]).T

        sweep(0, r)
        # The factors are exact for a matrix that is off by at most `change` in norm. So the true matrix is
        # L (I + F) R, with ||F|| <= `distance`, and pivot j is off by a factor within |F[j, j]| / (1 - ||F||) of 1.
        self._left, self._right = (
            np.tril(trtri(work, lower=True, unitdiag=True)[0], -1),
            np.triu(trtri(work)[0]),
        )
        np.fill_diagonal(self._left, 1)
        rows, columns = np.linalg.norm(self._left, axis=1), np.linalg.norm(self._right, axis=0)
        change = (r + 8) * 2.0**-51 * ((abs(work) ** 2).sum() + r) / 2 + 2 * r * 2.0**radius
        self.inverse_norms = 2 * np.sqrt(np.cumsum(rows**2) * np.cumsum(columns**2))
        is_stable = change * self.inverse_norms < 2.0**-4
        self.radii = np.where(is_stable, 2 * abs(work.diagonal()) * rows * columns * change, math.inf)

    def columns(
        self, u: Callable[[float], tuple[Exact, float]], chosen: np.ndarray, floor: float
    ) -> tuple[Exact, float]:
        """The chosen columns as their reflectors see them, and their radius, which aims at a floor.

        `u` gives U to about a floor, with its radius. Column j is (U - S) y + s_j e_j, where y[j] = 1, y is zero
        below that, and the first j entries of (U - S) y are zero.
        """
        r, inverse_norm = chosen[-1] + 1, math.log2(self.inverse_norms[chosen[-1]])
        if not self.radii[chosen[-1]] < math.inf:
            raise Stalled
        root = math.log2(2 * r) / 2
        # The rows of U - S have norms of at most 2, and no y has a norm above 2^(inverse_norm + 1).
        floor -= 2 * (inverse_norm + root) + 8
        matrix, radius = u(floor)
        matrix = matrix[:, :r]
        signs = Exact.of(np.eye(matrix.shape[0], r) * self.signs[:r])
        is_above = np.arange(r)[:, None] < chosen
        y = Exact.of(1.0 * (np.arange(r)[:, None] == chosen))
        image, matrix, size = matrix[:, chosen], matrix - signs, math.inf
        while True:
            residual, exponent = image[:r].map(lambda a: a * is_above).floats(floor).common()
            before, size = size, log_sum(Floats(residual, exponent).log_norms().max(), floor + root)
            if not floor + root + 6 < size < before - 2:
                break
            step = Exact.of(self._right[:r, :r] @ (self._left[:r, :r] @ residual * is_above), exponent)
            y, image = y - step, (image - matmul(matrix, step, floor - 10)).compact(floor - 10)
        noise = log_sum(floor + 1, radius + root + y.top + root)
        return image, float(log_sum(noise, inverse_norm + 1 + log_sum(size, noise + root)))
