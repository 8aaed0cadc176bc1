"""The correctly rounded Cholesky factor L = B C, where C is the inverse of L^H.

If y stands for column i of C with the error C f, then B y has the error L f. So entry j is off by at most ||f|| times
the norm of L[j, :i + 1], which is small where the rows of B begin with small numbers, and zero outside its envelope.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from _ozblas_host import wide_types

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_sum
from ..._arithmetic._modular import WITNESSES, Field, fields, part_of
from ..._arithmetic._products import matmul
from .._deciding._loop import Decision, Entries, Estimate, Oracle, Stalled, decide, deeper, first_depth
from ._inverse_cholesky import even_diagonal, inverse_columns
from ._inverse_columns import SLACK, Columns
from ._schur_residues import schur_columns


def improving(
    columns: Columns, real: np.dtype[Any], extra: int = 0
) -> Callable[[np.ndarray], tuple[Columns, int] | None]:
    """A function that takes the open columns, as `decide` counts them, and returns them improved, with their depth."""
    depth, first = 0, columns.indices[0]

    def improved(live: np.ndarray) -> tuple[Columns, int] | None:
        nonlocal columns, depth
        is_first, depth = (
            not depth,
            deeper(depth) if depth else first_depth(real, columns.y.shape[0]) + 8 + extra,
        )
        columns = columns.only(np.searchsorted(columns.indices, live + first))
        try:
            columns.reach(SLACK * is_first - depth)
        except Stalled:
            if not is_first:
                return None
        return columns, depth

    return improved


def _oracle(seed: int, schur: Callable[[int], np.ndarray], first_row: int, indices: np.ndarray) -> Oracle:
    """L[j, i] is S[j, i] / sqrt(S[i, i]) for a rational S. A point is close enough to have the right sign."""

    def equals(entries: Entries, points: Exact) -> np.ndarray:
        same, witnesses, own = np.ones(points.shape, bool), 0, indices[entries.columns]
        for field in itertools.islice(fields(seed), 2 * WITNESSES):
            if len(residues := schur(field.prime)) <= indices[-1]:
                continue
            truth = part_of(residues[own, entries.rows + first_row], entries.parts)
            squares = (
                field.reduced(field.residues(points) ** 2) * residues[own, own].real if points.words else 0
            )
            same &= field.reduced(truth**2 - squares) == 0
            witnesses += 1
            if witnesses == WITNESSES or not same.any():
                return same
        return same & False

    return equals


def _group(
    b: Exact,
    group: Columns,
    norms: np.ndarray,
    shift: np.ndarray,
    real: np.dtype[Any],
    schur: Callable[..., Any],
) -> Decision:
    start, stop = group.indices[0], group.y.shape[0]
    rows, improved, own_shift = b[start:, :stop], improving(group, real), shift[start:]
    # ||L[j, :i + 1]|| <= ||B[j, :i + 1]|| ||C[:, :i + 1]||, and no part of B[j, :i + 1] is above 2^leading[j, i].
    leading = np.maximum.accumulate(rows.floats().binades(), axis=1)[:, start:]
    margin = group.inverse_norm + math.log2(2 * stop) / 2
    least = wide_types.format_of(real)[1] - own_shift
    is_first = True

    def better(live: np.ndarray) -> Estimate | None:
        nonlocal is_first
        if (found := improved(live)) is None:
            return None
        (columns, depth), own = found, leading[:, live]
        is_zero = (own < -(2**27)) | (np.arange(start, b.shape[0])[:, None] < columns.indices)
        floor = -depth + (0 if is_first else np.maximum(own, least).min(where=~is_zero, initial=0))
        value = matmul(rows, columns.y, float(floor)).map(lambda a: _cleared(a, is_zero, live))
        radius = np.maximum(np.minimum(own + margin, norms[start:]) + columns.errors, floor) + 1
        radius[is_zero], is_first = -math.inf, False
        return Estimate(value, radius, own_shift, equals=_oracle(b.seed, schur, start, columns.indices))

    return decide(better, (rows.shape[0], len(group.indices)), real, b.is_complex)


def _cleared(a: np.ndarray, is_zero: np.ndarray, live: np.ndarray) -> np.ndarray:
    a = np.where(is_zero, 0.0, a)
    diagonal = live, np.arange(len(live))
    a[diagonal] = a[diagonal].real
    return a


def rounded_factor(
    b: Exact, found: list[Columns], norms: np.ndarray, shift: np.ndarray, real: np.dtype[Any]
) -> Decision:
    """B C 2^shift, where C belongs to the top square of B, and 2^norms bounds the rows of B C. Both are columns."""

    @cache
    def schur(prime: int) -> np.ndarray:
        return schur_columns(Field(prime), b.modulo(Field(prime)))

    factor, shortfall = None, None
    for columns in found:
        part = _group(b, columns, norms, shift, real, schur)
        factor = np.zeros(b.shape, part.array.dtype) if factor is None else factor
        factor[columns.indices[0] :, columns.indices[0] : columns.indices[-1] + 1] = part.array
        shortfall = shortfall or part.shortfall
    assert factor is not None
    return Decision(factor, shortfall)


def cholesky(a: np.ndarray, real: np.dtype[Any], dtype: np.dtype[Any]) -> Decision:
    """L with L L^H = a, for a finite Hermitian matrix. It raises as `inverse_columns` does."""
    if not a.size:
        return Decision(np.zeros(a.shape, dtype), None)
    b, shift = even_diagonal(Exact.of(a))
    found = inverse_columns(b)
    norms = log_sum(b.map(np.diagonal).floats().logs()[:, None] / 2, -40)
    return rounded_factor(b, found, norms, -shift, real)
