"""The inverse C of the Cholesky factor of B, whatever its condition, or the proof that B is not positive definite.

This file finds the preconditioner X that `_inverse_columns` needs.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError, get_lapack_funcs

from ..._arithmetic._exact import Exact, joined
from ..._arithmetic._floats import Floats, log_sum, magnitudes, shifted
from ..._arithmetic._lazy import Lazy, Matrix, mapped
from ..._panels._complex_parts import adjoint, is_complex, parts
from .._deciding._loop import Stalled
from ._inverse_columns import Columns
from ._schur_residues import regular_order
from ._triangular_factors import groups, next_preconditioner, rounds, triangular_inverse

_GOOD_DISTANCE = -24  # the logarithm of an eps that is worth iterating with
_FIRST_LEVEL = -88


class NotDefinite(LinAlgError):
    def __init__(self, order: int) -> None:
        super().__init__(order)
        self.order = order

    def __str__(self) -> str:
        return f"{self.order}-th leading minor of the array is not positive definite"


def _cumulative(log_norms: np.ndarray) -> np.ndarray:
    """The logarithms of the Frobenius norms of the leading columns, from those of each column."""
    return np.logaddexp2.accumulate(2 * log_norms) / 2 + 1e-6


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
