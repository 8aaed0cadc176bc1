"""Refined least squares, by Björck's augmented system.

For a tall matrix T of full rank, and any a > 0, the square system

    [ a I   T ] [ top    ]   [ f ]
    [ T^H   0 ] [ bottom ] = [ g ]

holds both problems. With T = A, f = b and g = 0, `bottom` is the best fit and a times `top` is its residual.
With T = A^H, f = 0 and g = b, `top` is the shortest solution of A x = b. Refining the residual along with the fit
is what makes a large residual harmless. With a near the least singular value, the system is about as well
conditioned as T.
"""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

import ozblas

from .._blocked._householder import triangularize, upper_part
from .._blocked._svd import decompose
from .._blocked._triangular import solve
from .._call._job import Job, start
from .._call._multiword import (
    NO_EXPONENT,
    exactly,
    exponents,
    norms,
    relative_powers,
    shifted,
    sizes,
    subtract_exactly,
)
from .._panels._complex_parts import Array, adjoint, parts
from ._loop import TOLERANCE, System, inverse_rows, refined, scaled_side, shortfall

_EPS = 2.0**-52


class Fit(NamedTuple):
    x: Array
    residual_norms: Array
    singular_values: Array
    warning: str | None


class NotFullRank(Exception):
    """Refinement does not apply. The message is the reason."""


def _values_of(job: Job, r: Array) -> Array:
    with start(job.block_size, None, {}, a=r) as own:
        return decompose(own, r, full=True, vectors=False)[1]


class _Factored:
    """The QR factorization of T, as a solver for the augmented system."""

    def __init__(self, job: Job, t: Array) -> None:
        self._job, self._t, self._adjoint = job, t, adjoint(t)
        factors = job.working(t)
        self._q, _ = triangularize(job, factors)
        self.r = upper_part(job, factors[: t.shape[1]])
        self._lower = adjoint(self.r)
        self.values = _values_of(job, self.r)
        self.alpha = math.ldexp(0.5, math.frexp(float(self.values[-1]))[1])

    def solve(self, side: Array) -> Array:
        job, (m, n) = self._job, self._t.shape
        top, h = job.working(side[:m]), job.working(side[m:])
        self._q.apply(top, transpose=True)
        solve(job, self._lower, h, lower=True)
        bottom = job.working(top[:n] - h * self.alpha, overwrite=True)
        solve(job, self.r, bottom, lower=False)
        top[n:] *= 1 / self.alpha
        top[:n] = h
        self._q.apply(top)
        return job.xp.concatenate([top, bottom])

    def residual(self, side: Array, words: list[Array]) -> Array:
        job, (m, n), count = self._job, self._t.shape, len(words)
        result, width = job.working(side), max(32, n)
        result[m:] = subtract_exactly(job, side[m:], [self._adjoint] * count, [word[:m] for word in words])
        # The term a `top` joins the exact product as `top` times a multiple of the identity, which must stay small.
        for j in range(0, side.shape[1], width):
            block = slice(j, j + width)
            tops, bottoms = [word[:m, block] for word in words], [word[m:, block] for word in words]
            scaled_identity = job.xp.eye(tops[0].shape[1]).astype(side.dtype) * self.alpha
            lefts, rights = [self._t] * count + tops, bottoms + [scaled_identity] * count
            result[:m, block] = subtract_exactly(job, side[:m, block], lefts, rights)
        return result


def _singular_values(job: Job, factored: _Factored, shift: Array) -> Array:
    """Those of T before its columns were multiplied by 2^shift."""
    least = int(shift.min())
    if least == int(shift.max()):
        return job.xp.ldexp(factored.values, -least)
    # The largest entries go near 2^500, which leaves room for the smallest.
    r = shifted(job.xp, factored.r, least - shift + 500)
    return job.xp.ldexp(_values_of(job, r), -least - 500)


def _prepared(job: Job, t: Array, shift: Array, b: Array, cond: float) -> tuple[System, float, Array, Array]:
    """The augmented system, its a, the bounds on its inverse, and the singular values."""
    factored = _Factored(job, t)
    values = _singular_values(job, factored, shift)
    # A cutoff above the level of rounding errors asks for truncation, so it applies to the matrix as given.
    judged = values if cond > 2 * len(t) * _EPS else factored.values
    if not float(judged[-1]) > cond * float(judged[0]):
        raise NotFullRank(f"the matrix does not have full rank at the cutoff cond = {cond:.1e}")
    system = System(job.xp, factored.residual, factored.solve)
    inverse = inverse_rows(system, job.xp.zeros((sum(t.shape), 1), b.dtype))
    if not job.xp.isfinite(inverse).all():
        ratio = float(factored.values[0]) / float(factored.values[-1])
        raise NotFullRank(
            f"the matrix does not have full rank, or nearly so (condition {ratio:.0e} after scaling)"
        )
    return system, factored.alpha, inverse, values


def _lowest_bits(job: Job, a: Array) -> Array:
    """For each column, an e such that every entry is a multiple of 2^e."""
    known = job.xp.concatenate([exponents(job.xp, part) for part in parts(a)])
    return job.xp.where(known == NO_EXPONENT, -NO_EXPONENT, known).min(axis=0, keepdims=True) - 53


def _fit(job: Job, a: Array, t: Array, shift: Array, b: Array, cond: float) -> Fit:
    xp, (m, n), wide = job.xp, t.shape, a.shape[0] < a.shape[1]
    system, alpha, inverse, values = _prepared(job, t, shift, b, cond)
    if not b.size:
        return Fit(xp.zeros((m if wide else n, 0), b.dtype), xp.zeros(0), values, None)
    side, weights = xp.zeros((m + n, b.shape[1]), b.dtype), xp.zeros((m + n, 1))
    scaled, sides = scaled_side(xp, b, shift.T if wide else 0)
    if wide:
        side[m:], weights[:m] = scaled, 1.0
    else:
        # No error is small beside a solution that is exactly zero, so that case is found beforehand.
        reached = sizes(xp, subtract_exactly(job, side[m:], [adjoint(t)], [scaled])) > 0
        if not reached.all():  # a zero proves nothing if underflow may have made it
            lowest = min(int((_lowest_bits(job, a) + shift).min()), 0)
            reached |= lowest + _lowest_bits(job, b) + sides < -1074
        side[:m], weights[m:] = xp.where(reached, scaled, 0.0), relative_powers(xp, shift.T)
    y, bounds = refined(system, side, inverse, weights)
    if wide:
        x, left_over = shifted(xp, y[:m], -sides), xp.zeros(sides.shape)
    else:
        x = shifted(xp, y[m:], shift.T - sides)
        left_over = xp.ldexp(xp.where(reached, norms(xp, y[:m]) * alpha, norms(xp, scaled)), -sides)
    bound = float(bounds.max()) if xp.isfinite(x).all() else math.inf
    warning = (
        f"Refinement did not converge: {shortfall(bound)}. "
        "The matrix is nearly rank-deficient or too badly scaled, or the solution overflows."
    )
    return Fit(x, left_over[0], values, None if bound <= TOLERANCE else warning)


def fit_refined(job: Job, a: Array, b: Array, cond: float | None) -> Fit:
    """The least-squares solution of a finite problem of full rank. Raises `NotFullRank` for any other."""
    xp, wide = job.xp, a.shape[0] < a.shape[1]
    t = adjoint(a) if wide else a
    known = exponents(xp, sizes(xp, t))
    shift = xp.where(known == NO_EXPONENT, 0, -known).astype(np.int32)
    if int(shift.max()) - int(shift.min()) <= 2:  # then one singular value decomposition serves
        shift = shift * 0 + (0 if abs(int(shift.max())) <= 64 else int(shift.max()))
    t = shifted(xp, t, shift) if shift.any() else t
    cutoff = _EPS if cond is None or cond < 0 else cond
    with ozblas.config() as settings:
        is_rough = not isinstance(settings.slices, str) or settings.rtol is not None
    if is_rough:  # the factors that the caller asked for get the first try
        try:
            if (fit := _fit(job, a, t, shift, b, cutoff)).warning is None:
                return fit
        except NotFullRank:
            pass
    with exactly() if is_rough else nullcontext():
        return _fit(job, a, t, shift, b, cutoff)
