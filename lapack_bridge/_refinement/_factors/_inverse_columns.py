"""Columns of the upper triangular C with a positive diagonal and C^H B C = I, to any precision, with error bounds.

C gives the Cholesky factor B C, and for B = A^H A the orthonormal factor A C. Errors are measured in the norm
||y||_B = sqrt(y^H B y), in which the columns of C are orthonormal.

A preconditioner X is upper triangular, with X = C (I + D). If I - X^H B X has a Frobenius norm eps <= 1/16, then
D + D^H + D^H D has that norm too, so ||D|| <= eps. Each column of C is then refined by itself. Let y = C (e_i + f)
stand for column i, and let the defect e be -(X^H B y)[:i], followed by (1 - y^H B y) / 2. Then

    e = -f - g,  where  ||g|| <= eps ||f|| + ||f||^2 / 2,

and the error of y + X e is C (D e - g). For ||f|| <= 1/10 its norm is at most (2.2 eps + ||e||) ||e||.
"""

from __future__ import annotations

import copy
import math

import numpy as np
from scipy.linalg import get_blas_funcs

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum, shifted
from ..._arithmetic._lazy import Matrix, mapped
from ..._arithmetic._products import dots, matmul, times
from ..._panels._complex_parts import conjugated
from .._deciding._loop import Stalled
from ._triangular_factors import on_grid

_STEP_BITS = 46  # what a step can gain at most, since its defect is held in floats

SLACK = 20
"""How many bits of a step's gain may be given up so that it can run in floating point."""


class Columns:
    """Approximations `y` to the columns of C with these `indices`, each within 2^`errors` in the norm of B.

    They have only as many rows as the last index needs. The `errors` hold once `distances` has been set to the
    logarithm of eps for each column's leading block, and a step has been taken.
    """

    def __init__(self, b: Matrix, b_norm: float, x: Exact, x_norms: np.ndarray, own: slice) -> None:
        lead = (slice(own.stop),) * 2
        self._b, self._x, self.y = mapped(b, lambda a: a[lead]), x[lead], x[: own.stop, own]
        self.indices, self._x_norms, self._b_root = np.arange(own.start, own.stop), x_norms[own], b_norm / 2
        self.errors = self.distances = np.zeros(len(self.indices))
        self._root = math.log2(2 * own.stop) / 2
        self.inverse_norm = float(x_norms[own.stop - 1]) + 0.1  # bounds the norm of C's leading block
        # The relative error of a floating-point sum of that many products, with that of the factors' conversion.
        self._rounding = math.log2((own.stop + 24) * (3 if b.is_complex else 1)) - 53
        self._image: tuple[Exact, float] | None = None  # B y before the last correction, and its floor
        self._correction = self.y
        self.defect: tuple[np.ndarray, int, np.ndarray] | None = None  # e, its exponent, and its errors

    def only(self, chosen: np.ndarray) -> Columns:
        """These of the columns, to be refined further by themselves."""
        if len(chosen) == len(self.indices):
            return self
        new = copy.copy(self)
        new.y, new._image, new.indices = self.y.columns(chosen), None, self.indices[chosen]
        new.errors, new.distances, new._x_norms = (
            a[chosen] for a in (self.errors, self.distances, self._x_norms)
        )
        return new

    def _times_x(self, array: np.ndarray, trans: bool) -> np.ndarray:
        x = self._x.rough[0].astype(array.dtype, copy=False)
        return get_blas_funcs("trmm", (array,))(1.0, x, array, trans_a=2 * trans)

    def _image_to(self, floor: float) -> tuple[Exact, float]:
        """B y, to about this floor. It is updated while that is precise enough."""
        if self._image is None or self._image[1] > floor + 4:
            return matmul(self._b, self.y, floor), floor
        image, before = self._image
        image += matmul(self._b, self._correction, floor)
        return image.compact(floor) if len(image.words) > 8 else image, log_sum(before, floor + 1)

    def measure(self, level: float, goal: float) -> None:
        """Find the defect to about 2^level, on the way to a goal."""
        diagonal, x_norms = (self.indices, np.arange(len(self.indices))), self._x_norms
        floor = goal - x_norms[-1] - self._root - 2 - math.log2(1 + (level - goal) / 10)
        image, reached = self._image = self._image_to(floor)
        is_above, exponent = np.arange(image.shape[0])[:, None] < self.indices, int(level)
        errors = log_sum(reached, floor) + x_norms + self._root + 1.1
        floats = image.floats(floor)
        above = Floats(floats.mantissas * is_above, floats.exponents)
        in_floats, floor = self._rounding + x_norms + above.log_norms() + 1, level - self._root - 3
        rest = Exact.of(np.ones(len(errors))) - times(self.y[diagonal], image[diagonal], floor).real
        if len(self._x.words) == 1 and in_floats.max() <= level + SLACK and self._x.top < 100:
            array, (y, y_exponent) = above.plain(exponent), self.y.rough
            defect = shifted(self._times_x(array, trans=True), self._x.rough[1])
            # `rough` errs by a part of the largest entry, which need not be in the same column.
            errors = log_sum(errors, in_floats, self.y.top - 52 + self._root + above.log_norms())
            rest -= Exact.of(np.einsum("ij,ij->j", conjugated(y), array).real, exponent + y_exponent)
        else:
            part = image.map(lambda a: a * is_above).compact(floor - x_norms[-1] - self._root - 1)
            defect = matmul(self._x.H, part, floor).floats(floor).plain(exponent)
            rest -= dots(self.y, part, floor)[0].real
        defect = np.where(is_above, -defect, 0.0)
        defect[diagonal] = rest.floats(floor).plain(exponent + 1)
        self.defect = defect, exponent, log_sum(errors, level - 1, self._sizes(defect, exponent) - 49)

    @staticmethod
    def _sizes(defect: np.ndarray, exponent: int) -> np.ndarray:
        return Floats(defect, exponent).log_norms()

    def defect_norms(self) -> np.ndarray:
        assert self.defect is not None
        return log_sum(self._sizes(*self.defect[:2]), self.defect[2])

    def correct(self) -> None:
        assert self.defect is not None
        (defect, level, errors), sizes, self.defect = self.defect, self.defect_norms(), None
        unit = math.floor(level - self._root - self._b_root - 2)
        in_floats = self._rounding + self._x_norms + self._sizes(defect, level) + self._b_root
        if len(self._x.words) == 1 and in_floats.max() <= level + SLACK and self._x.top < 100:
            correction = on_grid(self._times_x(defect, trans=False), level + self._x.rough[1], unit)
            errors = log_sum(errors, in_floats)
        else:
            correction = matmul(self._x, Exact.of(defect, level), unit).compact(unit)
        self._correction, self.y = correction, self.y + correction
        if len(self.y.words) > 4 + (self.y.top - level) / 23:
            self.y = self.y.compact()
        self.errors = log_sum(log_sum(self.distances + 1.14, sizes) + sizes, errors + 0.1, level - 1)

    def reach(self, goal: float) -> None:
        """Bring all the `errors` down to a goal."""
        while (before := self.errors.max()) > goal:
            self.measure(max(goal - 3, before - _STEP_BITS), goal - 3)
            self.correct()
            if not self.errors.max() < max(goal, before - 1):
                raise Stalled
        self.rest()

    def rest(self) -> None:
        """Free what only the next step toward the same goal could use."""
        self._image, self._correction = None, self.y
