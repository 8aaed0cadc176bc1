"""Rounding numbers that are known within a radius, and saying for which of them the radius makes no difference."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from _ozblas_host import wide_types

from ._exact import Exact
from ._floats import log_sum, shifted, strips

_BITS = 40


class Nearest(NamedTuple):
    """Numbers in units of 2^`unit`, rounded to integers."""

    digits: np.ndarray
    unit: np.ndarray
    side: np.ndarray  # the direction, 1 or -1, from the integer to the nearest point halfway between two
    gap: np.ndarray  # the logarithm of the number's distance from that point

    def integers(self) -> Exact:
        return Exact.of_digits(self.digits, _BITS, 0)

    def ties(self) -> Exact:
        return (self.integers() + Exact.of(self.side / 2)).scaled(self.unit)


def _nearest(x: Exact, unit: np.ndarray) -> Nearest:
    y = x.scaled(-unit)
    digits = y.digits(_BITS, -2 * _BITS)
    count = int(np.flatnonzero(digits.any(axis=1)).max(initial=0)) + 1
    digits = np.concatenate([digits[:count], np.zeros((max(0, 3 - count), *x.shape))])
    fraction, digits = (digits[0] * 2.0**-_BITS + digits[1]) * 2.0**-_BITS, digits[2:]
    side = np.where(fraction < 0, -1.0, 1.0)
    gap = np.log2(np.maximum(0.5 - abs(fraction) - 2.0**-50, 0))
    if (close := np.flatnonzero(gap < -30)).size:
        beyond = (y[close] - Exact.of_digits(digits[:, close], _BITS, 0) - Exact.of(side[close] / 2)).floats()
        is_odd = digits[0, close] % 2 == 1
        moves = np.where(beyond.mantissas == 0, is_odd, beyond.mantissas * side[close] > 0)
        digits[0, close] += side[close] * moves
        side[close] *= np.where(moves, -1, 1)
        gap[close] = beyond.logs() - 1e-6
    return Nearest(digits, unit, side, gap)


def to_format(x: Exact, shift: np.ndarray, dtype: np.dtype[Any]) -> Nearest:
    """Round a real vector to the numbers that the type holds when they are multiplied by 2^shift."""
    precision, least, _ = wide_types.format_of(dtype)
    floats = x.floats()
    binades, fractions = floats.binades(), np.frexp(floats.mantissas)[0]
    # Next to a power of two, only the exact difference from it tells the binade.
    if (edge := np.flatnonzero(abs(abs(abs(fractions) - 0.75) - 0.25) < 2.0**-40)).size:
        power, sign = binades[edge] - (abs(fractions[edge]) < 0.75), np.sign(fractions[edge])
        binades[edge] = power + ((x[edge] - Exact.of(sign, power)).floats().mantissas * sign >= 0)
    return _nearest(x, np.maximum(binades, least + 1 - shift) - precision)


def _assembled(nearest: Nearest, shift: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
    words = [shifted(digit, i * _BITS) for i, digit in enumerate(nearest.digits)][::-1]
    if wide_types.is_wide(dtype):
        return wide_types.assemble([word + 0.0 for word in words], nearest.unit + shift, dtype)
    return shifted(sum(words, np.zeros(len(shift))), nearest.unit + shift).astype(dtype)


def _in_general(
    x: Exact, radius: np.ndarray, shift: np.ndarray, grid: np.ndarray | None, dtype: np.dtype[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """`rounded` for a vector, with any type, size and closeness to a tie."""
    if grid is not None:
        first = _nearest(x, grid - shift)
        is_known = (radius - first.unit < first.gap) | (radius == -math.inf)
        # The rounded centre is within half a unit of the centre, and so is the rounded truth of the truth.
        x = first.integers().scaled(first.unit)
        radius = np.where(is_known, -math.inf, log_sum(radius, first.unit + 1e-6))
    nearest = to_format(x, shift, dtype)
    # Below a power of two the numbers lie twice as close, hence the limit of a quarter.
    decided = (radius - nearest.unit < np.minimum(nearest.gap, -2.01)) | (radius == -math.inf)
    return _assembled(nearest, shift, dtype), decided


def _rows(a: Any, rows: slice) -> Any:
    return a if np.ndim(a) == 0 or len(a) == 1 else a[rows]


def _from_pairs(
    x: Exact, radius: Any, shift: Any, grid: Any, dtype: np.dtype[Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`rounded` for float64 and float32 away from the ends of the range. It also says which entries to try again."""
    values, decided, again = np.empty(x.shape, dtype), np.empty(x.shape, bool), np.zeros(x.shape, bool)
    exponent, least = x.pair_exponent(), np.finfo(dtype).tiny * 2
    own_error = 2.0 ** (x.pair_error() - exponent)
    is_single = dtype != np.float64
    for rows in strips(x.shape):
        high, low = x.pair(rows)
        to_result = _rows(shift, rows) + exponent
        given = np.exp2(_rows(radius, rows) - exponent + 1e-6)
        spread = given + own_error + abs(high) * (2.0**-50 if is_single else 2.0**-97) + abs(low) * 2.0**-51
        unit = 0.0 if grid is None else np.exp2(_rows(grid, rows) - to_result)
        ends = [
            shifted(high + (low + sign * (spread + unit)), to_result).astype(dtype, copy=False)
            for sign in (-1, 1)
        ]
        values[rows], is_known = ends[0], (ends[0] == ends[1]) & (abs(ends[0]) >= least)
        if not is_known.all():
            centre = high + low
            if grid is not None and not is_single and np.ndim(to_result) == np.ndim(grid) == 0:
                whole = np.rint(high / unit)
                rest = (high / unit - whole) + low / unit
                on_grid = ~is_known & (abs(rest - np.rint(rest)) + spread / unit < 0.5 - 2.0**-50)
                centre = np.where(on_grid, (whole + np.rint(rest)) * unit, centre)
                is_known |= on_grid
            values[rows] = shifted(centre, to_result) + 0.0
            # No closer look helps an entry whose radius is above its last place, the grid and the least number.
            last_place = np.maximum(abs(centre) * np.finfo(dtype).eps + own_error, unit)
            is_tiny = _rows(radius, rows) + _rows(shift, rows) < math.log2(least)
            again[rows] = ~is_known & ((given <= last_place) | is_tiny)
        decided[rows] = is_known
    return values, decided, again


def rounded(
    x: Exact, radius: Any, shift: Any, grid: Any, dtype: np.dtype[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """x 2^shift in a real type, and whether all numbers within 2^radius of each entry of x give the same.

    Ties go to even and a zero is +0. Unless `grid` is None, x 2^shift is rounded to a multiple of 2^grid first.
    `radius`, `shift` and `grid` are numbers, or arrays with as many dimensions as x that broadcast to it.
    """
    if x.pair_error() == math.inf and not wide_types.is_wide(dtype):
        x = x.compact()
    if x.pair_error() < math.inf and not wide_types.is_wide(dtype):
        values, decided, again = _from_pairs(x, radius, shift, grid, dtype)
    else:
        values, decided, again = np.zeros(x.shape, dtype), np.zeros(x.shape, bool), np.ones(x.shape, bool)
    left = np.nonzero(again)
    for some in strips(left[0].shape):
        index = tuple(i[some] for i in left)
        own = (None if a is None else np.broadcast_to(a, x.shape)[index] for a in (radius, shift, grid))
        values[index], decided[index] = _in_general(x[index], *own, dtype)  # type: ignore[arg-type, call-arg]
    return values, decided
