"""Correctly rounded singular values and vectors, from the eigenproblem of the exact Gram matrix.

Rounding A^H A would lose the small singular values. Here it is known to as many bits as they need.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact, joined
from ..._arithmetic._floats import log_sum
from ..._arithmetic._integers import to_integers
from ..._arithmetic._lazy import Matrix, product
from ..._arithmetic._modular import nullity
from ..._arithmetic._products import matmul
from .._deciding._loop import Decision, Estimate, decide, unit_grid
from .._factors._complement import complement
from ._diagonal import diagonal_svd, is_real_diagonal
from ._spectrum import Spaces, Spectrum
from ._unit_vectors import Phases, Vectors, normalized, phases_of


class SingularValues:
    """Those of a tall matrix T, from its Gram matrix T^H T."""

    def __init__(self, gram: Matrix) -> None:
        self.spectrum, self._gram = Spectrum(gram), gram

    def rounded(self, real: np.dtype[Any], shift: int = 0) -> Decision:
        values, shortfall = self.spectrum.values(real, roots=True, shift=shift)
        return Decision(values[::-1].copy(), shortfall)

    def rank(self, relative: float, absolute: float = 0.0) -> int:
        """How many, rounded to 53 bits, are above `absolute` plus `relative` times the largest."""
        if not (relative or absolute):
            return self._gram.shape[0] - nullity(self._gram.seed, self._gram.modulo)
        shift = 1000 - int(self.spectrum.pairs.scale) // 2  # so that no value that matters underflows
        values = self.rounded(np.dtype(np.float64), shift).array
        return int(np.count_nonzero(values > np.ldexp(absolute, shift) + relative * values[0]))


def tall_form(a: np.ndarray) -> Exact:
    """The matrix or its adjoint, whichever is tall."""
    return Exact.of(a) if a.shape[0] >= a.shape[1] else Exact.of(a).H


def of_matrix(a: np.ndarray) -> tuple[Exact, SingularValues]:
    """The `tall_form`, and its singular values."""
    tall = tall_form(a)
    return tall, SingularValues(product(tall.H, tall))


def _only(phases: Phases, chosen: np.ndarray) -> Phases:
    return Phases([phases.sums[i] for i in chosen], phases.error[chosen])


class _Vectors:
    """Estimates of the singular vectors of a tall T: its short ones V on top of its long ones U.

    Columns count from the least singular value. The first `count - n` are the long vectors that have no value.
    """

    def __init__(self, tall: Exact, spectrum: Spectrum, values: np.ndarray, real: np.dtype[Any]) -> None:
        self._tall, self._spaces, self.grid = tall, Spaces(spectrum.pairs, values, real), unit_grid(real)
        self._zeros = int(np.count_nonzero(values == 0))
        squares, unit = to_integers(spectrum.pairs.w)
        self._sizes = np.array([(math.log2(i) + unit) / 2 if i > 0 else 0.0 for i in squares])

    def estimate(self, live: np.ndarray, extra: int, signs_from_long: bool) -> Estimate | None:
        """`extra` more long vectors are wanted. They come first, and their short partners are zero."""
        if not self._spaces.descend():
            return None
        (m, n), zeros, floor = self._tall.shape, self._zeros, -self._spaces.depth - 10.0
        needs_rest = live[0] < extra + zeros
        own = np.arange(n) if needs_rest else live - extra
        paired = np.flatnonzero(own >= zeros)
        floor -= 3 * math.log2(m) if needs_rest and len(paired) else 0
        # The product with T magnifies an error by up to the largest singular value over the column's own.
        gains = np.where(own >= zeros, self._sizes[-1] - self._sizes[own], 0.0)
        short = self._spaces.directions(own, np.maximum(gains - 8, 0) + (-floor - 10 - self._spaces.depth))
        shift = -np.rint(self._sizes[own[paired]]).astype(int)
        long = matmul(self._tall, short.columns.columns(paired).scaled(shift[None]).tight(), floor - 1)
        long_error = self._spaces.images(own[paired], short.error[paired], self._sizes)
        long_error = log_sum(long_error, floor + math.log2(m) / 2 + 1)
        longs = Vectors(long.compact(floor - 1), long_error)
        del long
        phases = phases_of(short, floor)
        if signs_from_long and len(paired):
            found = phases_of(longs, floor)
            phases = Phases(
                phases.sums[: len(own) - len(paired)] + found.sums,
                np.append(phases.error[own < zeros], found.error),
            )
        v = normalized(short, floor, phases)
        u = normalized(longs, floor, _only(phases, paired)) if len(paired) else longs
        del short, longs
        u, v = (
            Vectors(x.columns.compact(floor), log_sum(x.error, floor)) if len(x.columns.words) > 3 else x
            for x in (u, v)
        )
        if needs_rest:
            u = self._completed(u, extra + zeros, floor)
            v = Vectors(
                joined([Exact.zeros((n, extra)), v.columns], -1), np.append([-math.inf] * extra, v.error)
            )
            u, v = (Vectors(x.columns.columns(live), x.error[live]) for x in (u, v))
        return Estimate(joined([v.columns, u.columns], 0), np.maximum(u.error, v.error)[None], grid=self.grid)

    def _completed(self, u: Vectors, count: int, floor: float) -> Vectors:
        radius = u.error.max(initial=-math.inf)
        if not radius < -20:
            rest = Vectors(Exact.zeros((u.columns.shape[0], count)), np.full(count, math.inf))
        else:
            columns, radius = complement(u.columns[:, ::-1], radius, count, floor)
            error = np.full(count, radius + math.log2(2 * columns.shape[0]) / 2)
            rest = normalized(Vectors(columns[:, ::-1], error), floor)
        return Vectors(joined([rest.columns, u.columns], -1), np.append(rest.error, u.error))


def decompose(a: np.ndarray, full: bool, real: np.dtype[Any]) -> tuple[Decision, Decision, Decision]:
    """U, the singular values and V^H, for a finite matrix that is not empty."""
    if is_real_diagonal(a):
        u, s, vh = diagonal_svd(a, full, real)
        return Decision(u, None), Decision(s, None), Decision(vh, None)
    tall, singular_values = of_matrix(a)
    (m, n), is_tall, values = tall.shape, a.shape[0] >= a.shape[1], singular_values.rounded(real)
    vectors, extra = _Vectors(tall, singular_values.spectrum, values.array[::-1], real), m - n if full else 0
    both, shortfall = decide(
        lambda live: vectors.estimate(live, extra, is_tall), (n + m, extra + n), real, tall.is_complex
    )
    short, long = both[:n, extra:][:, ::-1], both[n:, ::-1]
    u, v = (long, short) if is_tall else (short, long)
    return Decision(np.ascontiguousarray(u), shortfall), values, Decision(adjoint_of_result(v), None)


def adjoint_of_result(a: np.ndarray) -> np.ndarray:
    """The conjugate transpose, whose zeros are still +0."""
    return a.T.conj() + 0.0 if a.dtype.kind == "c" else a.T.copy(order="K")
