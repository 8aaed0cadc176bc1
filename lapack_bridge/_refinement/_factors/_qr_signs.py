"""The signs that LAPACK's QR factorization would give the diagonal of R in exact arithmetic.

A reflector's sign is the opposite of its cosine's real part, or -1 if that is zero. There is no reflection where the
cosine is real and the rest of its column is zero. These numbers are irrational, so residues cannot find their zeros.
The pattern of A finds most. Beyond that, a number counts as zero below a level that depends only on A.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arithmetic._exact import Exact
from .._deciding._loop import deeper
from ._reflector_signs import Elimination


class Signs(NamedTuple):
    reflected: np.ndarray  # as if every step reflected, which changes no later column
    actual: np.ndarray


def zero_level(a: Exact) -> int:
    """That level is 0.7 times 2 to this power. The span is the most bits from the top of a column to its lowest one."""
    compact, span = a.scaled(-a.sizes(0)).compact(), 0
    for word in compact.words[-1:]:
        bits = int(
            np.bitwise_or.reduce(abs(np.array([word.array.real, word.array.imag])).astype(np.int64), None)
        )
        span = -(word.exponent + (bits & -bits).bit_length() - 1)
    return -min(128 + 16 * span, 2400)


def _pattern_zeros(a: Exact) -> tuple[np.ndarray, np.ndarray]:
    """The steps whose cosine, and those whose rest of the column, is zero for every matrix with a's pattern."""
    rows, steps = np.packbits(a.nonzero(), axis=1), a.shape[1]
    no_cosine, no_rest = np.zeros(steps, bool), np.zeros(steps, bool)
    for j in range(steps):
        mixed = j + np.flatnonzero(rows[j:, j // 8] & (128 >> j % 8))
        no_cosine[j], no_rest[j] = mixed[0] != j, mixed[-1] == j
        if len(mixed) == 1:  # the reflector only exchanges and scales two rows
            rows[[j, mixed[0]]] = rows[[mixed[0], j]]
        else:
            touched = np.union1d(mixed, [j]) if no_cosine[j] else mixed
            rows[touched] = np.bitwise_or.reduce(rows[touched])
    return no_cosine, no_rest


def _rest(columns: Exact, steps: np.ndarray) -> Exact:
    """What must be zero if a step is not to reflect: its cosine's imaginary part, and all below."""
    rows = np.arange(columns.shape[0])[:, None]
    return columns.map(lambda a: np.where(rows > steps, a, (a - a.real) * (rows == steps)))


def lapack_signs(
    a: Exact, top: np.ndarray, radius: float, q: Callable[[float], tuple[Exact, float]]
) -> Signs:
    """For independent columns a, whose orthonormal factor with a positive diagonal of R is Q.

    `top` is the top square of Q within 2^radius, and `q` gives all of Q to a floor, with its radius.
    """
    (m, r), pattern, level = a.shape, None, 0
    fixed = np.zeros(r)
    while True:
        found = Elimination(top, radius, 0.0, fixed)
        wanted, size = np.where(found.cosines.real < 0, 1.0, -1.0), abs(found.cosines.real)
        may_be_zero, may_be_one = ~(size > found.radii), ~(size + found.radii < 1)
        is_kept = (np.arange(r) == m - 1) & (not a.is_complex)
        if (may_be_zero | may_be_one & ~is_kept).any():
            no_cosine, no_rest = pattern = pattern or _pattern_zeros(a)
            wanted[no_cosine], may_be_zero[no_cosine] = -1, False
            is_kept |= no_rest & (not a.is_complex)
        may_be_one &= ~is_kept
        depth = 64
        while (chosen := np.flatnonzero(may_be_zero | may_be_one)).size:
            if not (wanted == found.signs)[~may_be_zero].all():
                break
            columns, error = found.columns(q, chosen, -depth)
            if error < -110 and not level:
                level = zero_level(a)
            is_last = error < level - 40 if level else False
            least = level + math.log2(0.7) if is_last else float(np.logaddexp2(error + 1, level or -128))
            cosines = columns[chosen, np.arange(len(chosen))].real.floats(error - 4)
            rest = _rest(columns, chosen).floats(error - 4)
            has_cosine, has_rest = cosines.logs() >= least, rest.logs().max(axis=0) >= least
            wanted[chosen] = np.where(has_cosine & (cosines.mantissas < 0), 1, -1)
            may_be_zero[chosen] &= ~(has_cosine | is_last)
            is_kept[chosen] = may_be_one[chosen] & ~has_rest & is_last
            may_be_one[chosen] &= ~(has_rest | is_last)
            depth = (
                min(deeper(depth) + 20, 50 - level) if level and depth < 50 - level else deeper(depth) + 20
            )
        # Every step after a wrong guess has seen other numbers, so its sign is only a new guess.
        if (wanted == found.signs).all():
            return Signs(found.signs, np.where(is_kept, -found.signs, found.signs))
        first = int(np.flatnonzero((wanted != found.signs) & ~may_be_zero)[0])
        fixed = np.where(np.arange(r) <= first, np.where(may_be_zero, found.signs, wanted), 0)
        fixed[first + 1 :] = np.where((size < 2.0**-20) & ~may_be_zero, wanted, 0)[first + 1 :]
