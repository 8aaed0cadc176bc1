"""Iterative refinement of any nonsingular linear system M x = b, with a bound on the error that remains.

A small correction proves nothing: it may be small because the approximate solver is bad. So the error is bounded
from the residual instead. The solution is held in as many words as it needs, its residual r is exact, and

    |error of x[i]| <= ||row i of M^-1|| ||r||.

The rows of M^-1 are measured by solving for a few random right-hand sides, the probes, and those solutions are
checked by their exact residuals too. Nothing rests on the quality of the approximate solver but the speed.

Arrays have the shape (..., rows, columns), where leading dimensions are a stack of independent systems.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._call._multiword import NO_EXPONENT, added, exponents, magnitude, norms, shifted, sizes, strips
from .._panels._complex_parts import Array, parts

TOLERANCE = 2.0**-56
"""The error bound that counts as solved, relative to the largest entry. It is at most an eighth of an ulp."""

# Let w be a row of M^-1, and g a probe with entries uniform in [-1, 1]. Then |w g| < 2 _SLACK ||w|| has a
# probability of at most 4 _SLACK, which is 7e-9 for three probes together. If y solves M y = g with a residual
# below _SLACK, then y[i] is within _SLACK ||w|| of w g, so ||w|| <= |y[i]| / _SLACK for one of the probes.
# A singular M has a w with w M = 0, and by the same argument no such y exists.
_PROBES = 3
_SLACK = 2.0**-11

_MOST_WORDS = 6
_MOST_STEPS = 80
_LEAST_GAIN = 16  # of the residual over two steps; a slower solver is given up for a better one
_EXTRA_STEPS = 3  # that are spent on small entries, once the largest are right

# Scaling moves an entry of M or b by at most 2^-1074, if it underflows. So does rounding the residual.
_UNDERFLOW = 2.0**-1070


@dataclass
class System:
    xp: Any
    residual: Callable[[Array, list[Array]], Array]
    """Takes b and the words of x. Returns b - M x, rounded once."""
    solve: Callable[[Array], Array]
    """Takes b, and leaves it intact. Returns an approximation to M^-1 b."""


def noise(rows: int, columns: int) -> np.ndarray:
    """Numbers that are uniform in [-1, 1], and the same in every call and every version of NumPy."""
    bits = np.random.PCG64(2**31 - 1).random_raw(rows * columns) >> np.uint64(11)
    return (bits * 2.0**-52 - 1.0).reshape(columns, rows).T


@functools.lru_cache(maxsize=8)
def _probes(rows: int) -> np.ndarray:
    return noise(rows, _PROBES)


def scaled_side(xp: Any, b: Array, row_shift: Any) -> tuple[Array, Array]:
    """b 2^(row_shift + shift), and the shift of each column.

    It brings the largest entry near 1, or as far above as it takes to keep the smallest from underflowing.
    """
    known = exponents(xp, b) + row_shift
    top = known.max(axis=-2, keepdims=True)
    bottom = xp.where(known < NO_EXPONENT // 2, top, known).min(axis=-2, keepdims=True)
    above = xp.maximum(top - bottom - 1000, 0)
    shift = xp.where(top < NO_EXPONENT // 2, 0, xp.where(above > 1000, 1000, above) - top).astype(np.int32)
    return shifted(xp, b, shift + row_shift), shift


class _Iteration:
    """The iterates for one right-hand side b. Each column goes on until it stalls or is taken out of `active`."""

    def __init__(self, system: System, b: Array) -> None:
        self._system, self._b, self._xp = system, b, system.xp
        self.words = [system.solve(b)]
        self.active = sizes(system.xp, b) >= 0
        self.affordable: Array | None = None
        """How much uncertainty the caller can accept in each column's residual, if that saves work."""
        self.uncertainty: Array | float = 0.0
        """The part of the latest bound that stands for such uncertainty."""

    def _on_active(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """`function` of the columns that are active somewhere in the stack, and zero in the others."""
        live = self.active.reshape(-1, self._b.shape[-1]).any(axis=0)
        if live.all():
            return function(*arrays)
        result = self._xp.zeros(self._b.shape, self._b.dtype)
        result[..., live] = function(*(a[..., live] for a in arrays))
        return result

    def _next_residual(self, step: int, last: Array) -> Array:
        """The residual of the words. `last` is the norm of the one before."""
        b, words, self.uncertainty = self._b, self.words, 0.0
        if step == 1 and len(words) == 2 and self.affordable is not None:
            # Taking M times the correction from the first residual is half the work, but keeps its rounding error.
            rounding = last * 2.0**-53
            if not (self.active & ~(rounding <= self.affordable)).any():
                b, words, self.uncertainty = self._residual, [self._correction], rounding
        return self._on_active(lambda c, *x: self._system.residual(c, list(x)), b, *words)

    def residual_norms(self) -> Iterator[Array]:
        """A bound on each column's residual, step by step. The caller calls `correct` in between."""
        xp, b = self._xp, self._b
        floor = (sizes(xp, b) + sizes(xp, self.words[0])) * _UNDERFLOW * b.shape[-2] ** 2
        older = old = math.inf
        for step in range(_MOST_STEPS):
            self._residual: Array = self._next_residual(step, old)
            norm = norms(xp, self._residual) + self.uncertainty
            yield norm + floor
            self.active = self.active & (norm < older / _LEAST_GAIN)
            if not self.active.any():
                return
            older, old = old, norm

    def correct(self) -> Array:
        """Add the next correction to the words, and return it."""
        xp, active = self._xp, self.active
        correction = self._on_active(self._system.solve, xp.where(active, self._residual, 0.0))
        words, negligible = added(self.words, correction)[:_MOST_WORDS], sizes(xp, correction) * 2.0**-53
        while len(words) > 1 and not (active & (sizes(xp, words[-1]) > negligible)).any():
            words.pop()
        self.words, self._correction = words, correction
        return correction


def inverse_rows(system: System, like: Array) -> Array:
    """Bounds on the 2-norms of the rows of M^-1, as a column. They are infinite if the probes cannot be solved.

    `like` is any right-hand side: it gives the shape of the stack and the type.
    """
    xp, (*stack, rows, _) = system.xp, like.shape
    probes = xp.asarray(_probes(rows)).astype(like.dtype)
    iteration = _Iteration(system, xp.broadcast_to(probes, (*stack, rows, _PROBES)))
    found = xp.zeros((*stack, rows, _PROBES)) + math.inf
    for norm in iteration.residual_norms():
        solved = iteration.active & (norm <= _SLACK)
        found = xp.where(solved, magnitude(xp, iteration.words[0]), found)
        iteration.active = iteration.active & ~solved
        if iteration.active.any():
            iteration.correct()
    # A complex number is below 1.5 times its larger part.
    return found.max(axis=-1, keepdims=True) * (1.5 / _SLACK)


def _tidied(xp: Any, before: Array, after: Array, correction: Array, rate: Array) -> tuple[Array, Array]:
    """`after` without its noise, and whether all its other entries have settled, for each column.

    An entry whose true value is zero shrinks with every correction, but never vanishes by itself.
    """
    x, settled = after.copy(order="K"), rate >= 0
    for old, new, change in zip(parts(before), parts(x), parts(correction), strict=True):
        size = abs(new)
        is_noise = size <= abs(old) / 16
        settled = settled & (is_noise | (abs(change) * rate <= size * 2.0**-62)).all(axis=-2, keepdims=True)
        new[...] = xp.where(is_noise, 0.0, new)
    return x, settled


def _refined_strip(system: System, b: Array, inverse: Array, weights: Array) -> tuple[Array, Array]:
    xp, iteration = system.xp, _Iteration(system, b)
    gain = sizes(xp, weights * inverse)
    best, bound = iteration.words[0], xp.zeros(iteration.active.shape) + math.inf
    extra = last = xp.zeros(bound.shape)
    for norm in iteration.residual_norms():
        x = iteration.words[0]
        scale = sizes(xp, weights * magnitude(xp, x))
        correction, iteration.affordable = iteration.correct(), scale * (TOLERANCE / 16) / gain
        # The last correction goes unchecked, so it too must be within the tolerance.
        error = xp.maximum(gain * norm, sizes(xp, weights * magnitude(xp, correction)))
        error = xp.where(error == 0, 0.0, error / scale)
        solved = iteration.active & (error <= TOLERANCE)
        better = solved | (iteration.active & (error < bound))
        if solved.any():
            # About this fraction of the correction is wrong.
            rate = xp.where(norm < last, norm / last, 1.0) + xp.where(
                norm > 0, iteration.uncertainty / norm, 0.0
            )
            tidy, settled = _tidied(xp, x, iteration.words[0], correction, rate)
            x, extra = xp.where(solved, tidy, x), extra + solved
            iteration.active = iteration.active & ~(solved & (settled | (extra > _EXTRA_STEPS)))
        best, bound, last = xp.where(better, x, best), xp.where(better, error, bound), norm
    return best, bound


def refined(system: System, b: Array, inverse: Array, weights: Array) -> tuple[Array, Array]:
    """The best solution found, and for each column a bound on its error before the last rounding.

    `inverse` comes from `inverse_rows`. The error is measured on weights * x, relative to its largest entry.
    """
    x, bounds = system.xp.zeros(b.shape, b.dtype, order="F"), system.xp.zeros((*b.shape[:-2], 1, b.shape[-1]))
    for own in strips(b.shape[-1], b.shape[-2]):
        x[..., own], bounds[..., own] = _refined_strip(system, b[..., own], inverse, weights)
    return x, bounds


def shortfall(bound: float) -> str:
    """What a warning says of a result whose error bound is above the tolerance."""
    if bound < 1:
        return f"the error is at most {max(bound, 2.0**-52):.1e} of the largest entry"
    return "no digit of the result is certain"
