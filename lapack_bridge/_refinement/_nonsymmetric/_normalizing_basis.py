"""Bases in which a matrix with very ill-conditioned eigenvectors is closer to a normal one.

The eigenvectors of the matrix plus noise have a condition number of about the reciprocal of the noise. In their basis,
the true eigenvectors' condition number is smaller by as much. So, as in Rump's method for inverses, repeating that
step in higher and higher precision leaves a matrix that floating point can handle.
"""

from __future__ import annotations

import math

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import Lazy, Matrix, product
from ..._arithmetic._products import matmul
from ..._panels._host_eigen import geev
from .._deciding._loop import Stalled
from .._systems._approximate_solvers import noise
from ._budget import Budget
from ._paired_basis import rough_inverse


class NormalizingBasis:
    """An exact matrix `x`, with an approximate inverse that is improved on demand."""

    def __init__(self, n: int, budget: Budget) -> None:
        self.x = self._y = Exact.of(np.eye(n))
        self.steps, self._budget, self._terms = 0, budget, math.log2(2 * n)

    def advance(self, b: np.ndarray) -> None:
        """Take one step. `b` is the matrix in the present basis, shifted and scaled to size 1."""
        self.steps += 1
        self._budget.spend(20.0 * len(b) ** 3)
        for level in (2.0**-40, 2.0**-30, 2.0**-20):
            z = geev(b + noise(*b.shape) * level, False, True)[2]
            z = np.rint(z * 2.0**52) * 2.0**-52
            inverse = rough_inverse(z)
            if abs(inverse @ z - np.eye(len(z))).sum(axis=1).max() < 2.0**-6:
                break
        else:
            raise Stalled
        factor = Exact.of(inverse)
        y = self._inverse(-factor.top - self.x.top - 3 * self._terms - 16)
        self._y = matmul(factor, y, -self.x.top - 2 * self._terms - 24)
        floor = -self._y.top - 2 * self._terms - 16
        self.x = matmul(self.x, Exact.of(z), floor).compact(floor)

    def _inverse(self, floor: float) -> Exact:
        """Newton's iteration. With C = I - Y X, Y + C Y is off by C^2 (I - C)^-1 Y."""
        n, terms, y, before = self.x.shape[0], self._terms, self._y, 0.0
        fine = -64.0
        while True:
            wanted = min(floor - y.top - terms - 3, -64.0)
            fine = max(wanted, 4 * fine)
            self._budget.spend(2.0 * n**3 * (1 + ((y.top + self.x.top - fine) / 150) ** 2))
            c = (Exact.of(np.eye(n)) - matmul(y, self.x, fine - 1)).compact(fine - 1)
            size = max(c.top, fine) + terms + 0.5
            if not size < max(before - 1, fine + terms + 8):
                raise Stalled
            own = fine - self.x.top - terms
            y = self._y = (y + matmul(c, y, own)).compact(own)
            if fine == wanted and 2 * size + 1 + y.top < floor - 2 and own < floor - 3:
                return y
            before, fine = size, size / 1.5 if fine > wanted else fine

    def applied_to(self, matrix: Matrix) -> Lazy:
        """X^-1 M X."""
        x = self.x
        y = self._inverse(self._y.top - 32)
        return product(Lazy(x.shape, y.top + 0.01, (x,), self._inverse), product(matrix, x))
