"""The upper triangular C with a positive diagonal and C^H B C = I, to any precision and with a bound on its error.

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
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, get_blas_funcs, get_lapack_funcs

from .._arithmetic._exact import Exact, joined
from .._arithmetic._floats import Floats, log_largest, log_sum, magnitudes, shifted
from .._arithmetic._lazy import Lazy, Matrix, mapped
from .._arithmetic._products import dots, matmul, times
from .._panels._complex_parts import adjoint, conjugated, is_complex, parts
from ._linear_system import Stalled
from ._schur_residues import regular_order

_GOOD_DISTANCE = -24  # the logarithm of an eps that is worth iterating with
_STEP_BITS = 46  # what a step can gain at most, since its defect is held in floats
_FIRST_LEVEL = -88

SLACK = 20
"""How many bits of a step's gain may be given up so that it can run in floating point."""

# The columns are refined in up to this many groups, each of which needs only a leading block of B.
_GROUPS, _LEAST_GROUP = 5, 128

# Each round of preconditioning gains about 40 bits of the condition number, at a rising cost.
_MOST_PRECONDITIONING_WORK = 3e13


class NotDefinite(LinAlgError):
    def __init__(self, order: int) -> None:
        super().__init__(order)
        self.order = order

    def __str__(self) -> str:
        return f"{self.order}-th leading minor of the array is not positive definite"


def _cumulative(log_norms: np.ndarray) -> np.ndarray:
    """The logarithms of the Frobenius norms of the leading columns, from those of each column."""
    return np.logaddexp2.accumulate(2 * log_norms) / 2 + 1e-6


def _on_grid(array: np.ndarray, exponent: int, unit: int) -> Exact:
    return Exact.of_digits(np.rint(shifted(array, exponent - unit))[None], 55, unit)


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
            correction = _on_grid(self._times_x(defect, trans=False), level + self._x.rough[1], unit)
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


def groups(n: int) -> list[slice]:
    """Ranges of the columns of a triangular matrix, within which its zeros are not worth skipping."""
    count = min(_GROUPS, max(1, n // _LEAST_GROUP))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def next_preconditioner(x: Exact | None, inverse: np.ndarray) -> Exact:
    """X times a triangular matrix, without the bits that cannot matter beside a B whose entries are near 1."""
    if x is None:
        return _on_grid(inverse, 0, -56)
    floor = -58 - len(inverse).bit_length()
    return matmul(x, _on_grid(inverse, 0, -56), floor).compact(floor)


def triangular_inverse(upper: np.ndarray, most: float) -> np.ndarray | None:
    """The inverse in floating point, unless an entry is above 2^most."""
    inverse, failed = get_lapack_funcs("trtri", (upper,))(upper, overwrite_c=True)
    return inverse if not failed and np.isfinite(inverse).all() and log_largest(inverse) <= most else None


def _inverse_root(gram: np.ndarray) -> tuple[np.ndarray, bool]:
    """The inverse of the Cholesky factor of a Hermitian upper triangle, and whether that took a shift."""
    n, potrf = len(gram), get_lapack_funcs("potrf", (gram,))
    unit = max(1.0, gram.diagonal().real.max()) * 2.0**-53
    # By Demmel's theorem, only an indefinite matrix fails with the last shift.
    for shift in (0, 32 * math.sqrt(n), 32 * n, 8 * (n + 4) ** 2):
        work = np.array(gram, order="F")
        work[np.diag_indices(n)] += shift * unit
        factor, failed = potrf(work, overwrite_a=True)
        if not failed and (inverse := triangular_inverse(factor, 28)) is not None:
            return inverse, shift > 0
    raise NotDefinite(failed) if failed else Stalled


def _floats_of(b: Matrix) -> np.ndarray:
    """B in floats. An entry that is too large for that stays large enough to make it indefinite."""
    array = b.to(-64).floats(-64).plain()
    array = adjoint(array) if array.flags.c_contiguous else array  # the same, in LAPACK's order of memory
    if b.top > 40 and (is_huge := ~(magnitudes(array) < 2.0**40)).any():
        array = np.where(is_huge, 2.0**40, array)
        array[np.diag_indices(len(array))] *= np.where(is_huge.diagonal(), -1, 1)
    return array


def _gram_of(found: list[Columns]) -> np.ndarray:
    """The upper triangle of X^H B X, from the defects of the columns of X."""
    n, defects = found[-1].y.shape[0], [columns.defect for columns in found if columns.defect]
    gram = np.zeros((n, n), defects[0][0].dtype, order="F")
    for columns, (defect, exponent, _) in zip(found, defects, strict=True):
        gram[: len(defect), columns.indices] = -shifted(defect, exponent)
    gram[np.diag_indices(n)] = 1 + 2 * gram.diagonal()
    return gram


def _measured(b: Matrix, b_norm: float, x: Exact) -> list[Columns]:
    floats = x.floats(-64)
    x_norms = _cumulative(log_sum(floats.log_norms(), -50))
    found = [Columns(b, b_norm, x, x_norms, own) for own in groups(x.shape[0])]
    for columns in found:
        columns.measure(_FIRST_LEVEL, _FIRST_LEVEL)
    # I - X^H B X holds each entry of a defect twice, or doubled.
    distances = _cumulative(np.concatenate([columns.defect_norms() for columns in found])) + 1
    for columns in found:
        columns.distances = distances[columns.indices]
    return found


def rounds(n: int) -> Callable[[], None]:
    """A function to call before each round of preconditioning. It raises `Stalled` when they have cost too much."""
    counter = itertools.count(1)

    def count() -> None:
        done = next(counter)
        if done > 400 or (done > 4 and 10.0 * done**2 * n**3 > _MOST_PRECONDITIONING_WORK):
            raise Stalled

    return count


def inverse_columns(b: Matrix, x: Exact | None = None) -> list[Columns]:
    """All the columns of C, in groups. B is not empty, and its diagonal is near 1. `x` is a first preconditioner.

    It raises `NotDefinite` or `Stalled`. An X that is too poor is improved by the shifted Cholesky factor of
    X^H B X, as in Ogita and Oishi, "Accurate and robust inverse Cholesky factorization" (2012).
    """
    gram: np.ndarray | None = _floats_of(b)
    assert gram is not None
    order, failure, is_regular, count = len(gram), None, x is not None, rounds(len(gram))
    b_norm = float(_cumulative(log_sum(Floats(gram).log_norms(), -40))[-1])
    gram, is_suspect = gram if x is None else None, False
    while order:
        if gram is not None:
            x = None if x is None else x[:order, :order]
            try:
                inverse, is_shifted = _inverse_root(gram[:order, :order])
                if (is_shifted or is_suspect) and not is_regular:
                    is_regular, regular = True, regular_order(b, order)
                    if regular < order:
                        raise NotDefinite(regular + 1)
            except NotDefinite as error:  # an earlier minor may fail too
                order, failure = error.order - 1, error
                b_norm = min(b_norm, 20.0 + order.bit_length())
                continue
            x = next_preconditioner(x, inverse)
        assert x is not None
        count()
        found = _measured(mapped(b, lambda a, order=order: a[:order, :order]), b_norm, x)  # type: ignore[misc]
        if found[-1].distances[-1] <= (-4 if failure else _GOOD_DISTANCE):
            break
        gram, is_suspect = _gram_of(found), True
    if failure:
        raise failure
    for columns in found:
        columns.correct()
        columns.rest()
    return found


def side_by_side(found: list[Columns]) -> Exact:
    """The columns as one triangular matrix."""
    n = found[-1].y.shape[0]
    pieces = [columns.y.placed(slice(columns.y.shape[0]), (n, columns.y.shape[1])) for columns in found]
    return joined(pieces, -1) if pieces[1:] else pieces[0]


def inverse_factor(b: Matrix) -> Lazy:
    """C for a Hermitian B that is not empty, and whose diagonal is near 1. It raises as `inverse_columns` does."""
    found = inverse_columns(b)
    # An error C f has no entry above ||f|| times the norm of a row of C.
    row_norm = found[-1].inverse_norm

    def compute(floor: float) -> Exact:
        for columns in found:
            columns.reach(floor - 1 - row_norm)
        return side_by_side(found).compact(floor - 1)

    top = max(log_sum(columns.y.top, columns.errors.max() + row_norm) for columns in found)
    return Lazy(b.shape, float(top), (b,), compute)


def even_diagonal(a: Exact) -> tuple[Exact, np.ndarray]:
    """D a D with a diagonal near 1, and the logarithm of D's diagonal as a column."""
    sizes = a.map(np.diagonal).floats().binades()[:, None]
    shift = np.where(sizes < -(2**27), 0, -(sizes // 2))
    if shift.max() - shift.min() <= 1:
        return a.scaled(2 * int(shift.min())), np.full(shift.shape, shift.min())
    return a.scaled(shift + shift.T), shift


def require_definite(a: np.ndarray) -> None:
    """Raise `LinAlgError` for a Hermitian matrix that is positive definite neither in floats nor exactly."""
    floats = a.astype(complex if is_complex(a) else float)
    factor, failed = get_lapack_funcs("potrf", (floats,))(floats)
    if not failed and all(np.isfinite(part.diagonal()).all() for part in parts(factor)):
        return
    try:
        inverse_columns(even_diagonal(Exact.of(a))[0])
    except NotDefinite as error:
        raise LinAlgError(
            f"A singular matrix detected, or an indefinite one: its leading minor of order {error.order} "
            "is not positive definite."
        ) from None
