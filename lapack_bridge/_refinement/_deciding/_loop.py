"""The one loop that rounds every refined result.

A problem supplies better and better estimates, each with a radius that contains the truth. An entry is decided once
all numbers within its radius round alike. No radius is small enough for an entry that is exactly zero, or exactly
halfway between two floats, so the problem is asked about those. A column leaves the loop when all its entries are
decided, and nothing touches them afterwards.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from _ozblas_host import wide_types

from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import NoResidues
from ..._arithmetic._modular import WITNESSES, Field, fields, part_of
from ..._arithmetic._rounding import rounded, to_format

_MOST_ROUNDS = 2000
_MOST_IDLE_ROUNDS = 6

# A tie is suspected once the radius is this many bits below the last place.
_TIE_BITS = 40


class Stalled(LinAlgError):
    """A problem has no way to improve its estimate."""

    def __str__(self) -> str:
        return "The matrix is too ill-conditioned for its size."


class Entries(NamedTuple):
    """Places in an estimate. `columns` count its own columns, and `parts` are 0 for real and 1 for imaginary."""

    rows: np.ndarray
    columns: np.ndarray
    parts: np.ndarray

    def only(self, chosen: np.ndarray) -> Entries:
        return Entries(self.rows[chosen], self.columns[chosen], self.parts[chosen])


Oracle = Callable[[Entries, Exact], np.ndarray]
"""Says which of the entries are known to equal the real numbers given. It may answer no to save work."""


@dataclass
class Estimate:
    """The result is (`value` + an error of at most 2^`radius` in each part) 2^`shift`.

    `radius`, `shift` and `grid` are numbers, or matrices that broadcast. With a `grid`, the result is rounded to a
    multiple of 2^grid before it is rounded to its type. `equals` speaks of the truth before the shift.
    """

    value: Exact
    radius: Any
    shift: Any = 0
    grid: Any = None
    equals: Oracle | None = None


class Decision(NamedTuple):
    array: np.ndarray
    shortfall: str | None
    """What to tell the caller if some entries were not decided. They then hold the best estimate."""


def precision_of(real: np.dtype[Any]) -> int:
    return wide_types.format_of(real)[0]


def unit_grid(real: np.dtype[Any]) -> int:
    """The exponent to whose multiples a unit vector is rounded first."""
    return -47 - max(53, precision_of(real))


def first_depth(real: np.dtype[Any], entries: int) -> int:
    """How many bits below a column's largest entry a radius must lie to decide nearly every such column."""
    return precision_of(real) + 13 + entries.bit_length()


def deeper(depth: float) -> int:
    """The depth, in bits, to try after this one."""
    return int(depth + max(45, depth / 2))


def modular_oracle(seed: int, residues: Callable[[Field], np.ndarray]) -> Oracle:
    """For a rational result. `residues` gives those of the estimate's columns, or raises `NoResidues`."""

    def equals(entries: Entries, points: Exact) -> np.ndarray:
        same, witnesses = np.ones(points.shape, bool), 0
        for field in itertools.islice(fields(seed), 2 * WITNESSES):
            try:
                truth = part_of(residues(field)[entries.rows, entries.columns], entries.parts)
            except NoResidues:
                continue
            same &= field.reduced(truth - field.residues(points)) == 0
            witnesses += 1
            if witnesses == WITNESSES or not same.any():
                return same
        return same & False

    return equals


def _side_by_side(estimate: Estimate) -> Estimate:
    """The real estimate that has each column's real and imaginary parts next to each other."""
    value = estimate.value.map(lambda a: np.ascontiguousarray(a, complex).view(float))
    others = (estimate.radius, estimate.shift, estimate.grid)
    radius, shift, grid = (a if np.shape(a)[1:] in ((), (1,)) else np.repeat(a, 2, axis=1) for a in others)
    return Estimate(value, radius, shift, grid, estimate.equals)


def _settle_zeros_and_ties(estimate: Estimate, width: int, values: np.ndarray, is_open: np.ndarray) -> None:
    """Ask the oracle about the open entries that may be zero or a tie, and close those that are."""
    assert estimate.equals is not None
    index = np.nonzero(is_open)
    entries = Entries(index[0], index[1] // width, index[1] % width)
    radius, shift = (np.broadcast_to(a, is_open.shape)[index] for a in (estimate.radius, estimate.shift))
    x = estimate.value[index]
    size = x.floats(radius.min() - 4).logs()
    if (chosen := np.flatnonzero(size <= radius + 1)).size:
        chosen = chosen[estimate.equals(entries.only(chosen), Exact.zeros(chosen.shape))]
        place = index[0][chosen], index[1][chosen]
        values[place], is_open[place] = 0.0, False
    last_place = np.maximum(size, wide_types.format_of(values.dtype)[1] - shift) - precision_of(values.dtype)
    if estimate.grid is None and (chosen := np.flatnonzero(radius < last_place - _TIE_BITS)).size:
        ties = to_format(x[chosen], shift[chosen], values.dtype).ties()
        same = estimate.equals(entries.only(chosen), ties)
        chosen, place = chosen[same], (index[0][chosen[same]], index[1][chosen[same]])
        values[place] = rounded(ties[same], -math.inf, shift[chosen], None, values.dtype)[0]
        is_open[place] = False


def _shortfall(estimate: Estimate, is_open: np.ndarray) -> str:
    sizes = (estimate.value.floats().logs() + estimate.shift).max(axis=0, keepdims=True)
    worst = np.broadcast_to(estimate.radius + estimate.shift - sizes, is_open.shape)[is_open].max()
    if not worst < 0:
        return "no digit of the result is certain."
    return f"the error before rounding is at most {2.0 ** max(worst, -1000):.1e} of the largest entry."


def decide(
    better: Callable[[np.ndarray], Estimate | None],
    shape: tuple[int, int],
    real: np.dtype[Any],
    is_complex: bool,
) -> Decision:
    """A matrix with each entry rounded once to the type `real`, or to its complex partner.

    `better` takes the rising indices of the columns that are still open. It returns an estimate of those columns
    that is better than its last, or None if it has none. Its first call must give one.
    """
    width = 2 if is_complex else 1
    values, is_open = (
        np.empty((shape[0], shape[1] * width), real),
        np.ones((shape[0], shape[1] * width), bool),
    )
    live, shortfall, least, idle = np.arange(shape[1] if shape[0] else 0), None, math.inf, 0
    for round_ in range(_MOST_ROUNDS if live.size else 0):
        if (found := better(live)) is None:
            break
        estimate = _side_by_side(found) if is_complex else found
        new, decided = rounded(estimate.value, estimate.radius, estimate.shift, estimate.grid, real)
        own = (live[:, None] * width + np.arange(width)).ravel()
        still_open = ~decided & is_open[:, own] if round_ else ~decided
        if estimate.equals and still_open.any() and np.max(estimate.radius) < math.inf:
            _settle_zeros_and_ties(estimate, width, new, still_open)
        if round_:
            values[:, own], is_open[:, own] = np.where(is_open[:, own], new, values[:, own]), still_open
        else:
            values, is_open = new, still_open
        remaining = live[still_open.any(axis=0).reshape(-1, width).any(axis=1)]
        worst = np.broadcast_to(estimate.radius, new.shape)[still_open].astype(float).max(initial=-math.inf)
        idle = 0 if worst < least - 1 or len(remaining) < len(live) else idle + 1
        live, least = remaining, min(least, worst) if idle else worst
        if not live.size or idle > _MOST_IDLE_ROUNDS:
            break
    if live.size:
        shortfall = _shortfall(estimate, still_open)
    return Decision(values.view(np.result_type(real, np.complex64)) if is_complex else values, shortfall)
