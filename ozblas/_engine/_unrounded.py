"""The several-word product: the exact integer product of two sums of float64 matrices, with nothing rounded off.

An entry's digits are the sums of its words' digits, so the cost follows the bits that the sum has, and not the count
of words. A factor too wide for the moduli is cut into bands of bits, and every pair of bands takes one product.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._model._arrays import ROW_STEP, Array, Host, round_up
from .._model._limbs import LIMB_BITS, carry, limb_count, limb_weights
from .._model._protocol import Backend
from .._model._recipe import CAPACITY, Recipe, word_digits, words_recipe
from .._model._scan import RowStatistics
from .._model._settings import Settings
from .._planning._plan import describe
from .._planning._planner import Strategy
from .._tiles._operand import Operand, Words
from .._tiles._pipeline import IntegerProduct, integer_tiles
from . import _record

#: The most words of a factor. More would need digits so narrow that one band had too many of them.
MOST_WORDS = 128
#: The bits of the largest product that the moduli rebuild.
MOST_PRODUCT_BITS = math.frexp(CAPACITY[-1])[1] - 1
# A strip of the result has about this many limbs, so that it is still in cache for the next step.
_STRIP_LIMBS = 1 << 18


class _Band(NamedTuple):
    """Some consecutive bits of a factor. In units of ``2**grid``, no row has a 2-norm above `norm`."""

    operand: Operand
    grid: Host
    shift: int  # of its unit over the factor's
    digits: tuple[int, int]
    norm: float


class Factor:
    """A, or B transposed, as the sum of a stack of words, each rounded to multiples of ``2**grid`` along its row.

    A row with Inf or NaN stands for some finite one. `statistics` are the words' own, if they are known.
    """

    def __init__(
        self, backend: Backend, words: Array, grid: Host, statistics: Sequence[RowStatistics] = ()
    ) -> None:
        self.words, self.grid = words, np.asarray(grid, np.int64)
        self.statistics = statistics or [RowStatistics(backend, word) for word in words]
        # For each word and row, in bits above the grid: the top, and the lowest bit set.
        self._tops = np.array([rows.top for rows in self.statistics]) - self.grid
        self._lows = self._tops - [rows.span for rows in self.statistics]
        self._present = (self._tops >= 0) & [rows.count > 0 for rows in self.statistics]
        #: No word reaches ``2**top`` units, and all are multiples of ``2**low`` units.
        self.top = int(self._tops.max(initial=0, where=self._present))
        self.low = max(int(self._lows.min(initial=self.top, where=self._present)), 0)
        #: The bits that the sum of the words can have, from `low` up.
        self.bits = self.top - self.low + len(words).bit_length()

    def whole(self) -> _Band:
        """All of the factor. Its norm is infinite if it is too wide for the moduli."""
        digits = word_digits(self.top - self.low, len(self.words))
        if self.bits > MOST_PRODUCT_BITS:
            return self._band(self._present, self.low, digits, math.inf)
        exponents = np.where(self._present, self._tops - self.low, 0).astype(np.int32)
        norms = np.ldexp([rows.norm2 for rows in self.statistics], exponents)
        # Rounding moves each nonzero entry by at most half a unit.
        norms += (self._lows < self.low) * np.sqrt([rows.count for rows in self.statistics]) / 2
        norm = float(norms.sum(axis=0, where=self._present).max()) * (1 + 2.0**-40)
        return self._band(self._present, self.low, digits, norm)

    def bands(self, count: int) -> list[_Band]:
        """Up to `count` bands that add up to the factor. Those that no word reaches are left out.

        The encoder drops what lies above its digits and rounds what lies below, both to nearest. So what one band
        rounds off is exactly what the next one keeps, and all of them can read the same words.
        """
        if count == 1:
            return [self.whole()]
        digits, width = self._band_digits(count)
        bands, size = [], digits * width
        for low in range(self.low, self.top + 1, size):
            inside = self._present & (self._tops >= low) & (self._lows < low + size)
            if inside.any():
                bands.append(self._band(inside, low, (digits, width), self.band_norm(count)))
        return bands

    def band_norm(self, count: int) -> float:
        """A bound on the `norm` of each of `count` bands, if that is more than one."""
        bits = math.prod(self._band_digits(count)) - 1
        words, _, k = self.words.shape
        return (
            math.ldexp(words * math.sqrt(k) * (1 + 2.0**-40), bits) if bits < MOST_PRODUCT_BITS else math.inf
        )

    def _band_digits(self, count: int) -> tuple[int, int]:
        width = word_digits(MOST_PRODUCT_BITS, len(self.words))[1]
        digits = (self.top - self.low) // width + 1
        return -(-digits // count), width

    def _band(self, inside: Host, shift: int, digits: tuple[int, int], norm: float) -> _Band:
        used = np.flatnonzero(inside.any(axis=1)).tolist() or [0]
        words, rows = self.words[used[0] : used[-1] + 1], self.statistics[used[0]]
        operand = Words(words, rows) if len(words) > 1 else Operand(words[0], None, rows)
        return _Band(operand, self.grid + shift, shift, digits, max(norm, 1.0))


def product_price(m: int, n: int, k: int) -> float:
    """The rough nanoseconds of one pair of bands: a fixed part, and parts for the factors, result and terms."""
    return 6e5 + 20.0 * ((m + n) * k + m * n) + 0.1 * m * n * k


def band_counts(a: Factor, b: Factor) -> tuple[int, int]:
    """The bands of each factor that make the fewest pairs whose products the moduli can rebuild."""
    if a.bits + b.bits + a.words.shape[2].bit_length() < MOST_PRODUCT_BITS:
        return 1, 1
    norms_a, norms_b = ([x.whole().norm, *map(x.band_norm, range(2, x.bits // 64 + 3))] for x in (a, b))
    fitting = (
        (p, q)
        for (p, x), (q, y) in itertools.product(enumerate(norms_a, 1), enumerate(norms_b, 1))
        if x * y <= CAPACITY[-1]
    )
    return min(fitting, key=lambda pair: (pair[0] * pair[1], sum(pair)))


class UnroundedProduct:
    """``a @ b.T`` in units of ``2**(a's grid[i] + b's grid[j])``, as `count` limbs of at most 2^31, on the host.

    Use it under `_state.own_arithmetic`, and for factors that are not empty.
    """

    def __init__(self, backend: Backend, a: Factor, b: Factor, settings: Settings) -> None:
        self._backend, self._settings = backend, settings
        #: For the record: the entries that the user of `strips` has had to compute again.
        self.repaired = 0
        counts = band_counts(a, b)
        bands = a.bands(counts[0])
        self._pairs = list(
            itertools.product(bands, bands if b is a and len({*counts}) == 1 else b.bands(counts[1]))
        )
        bound = sum(math.ceil(x.norm * y.norm) << (x.shift + y.shift) for x, y in self._pairs)
        self.count, self.shape = limb_count(bound.bit_length()), (a.words.shape[1], b.words.shape[1])

    def limbs(self) -> Host:
        """All of the product, of shape (count, m, n)."""
        if len(self._pairs) == 1:
            result = np.empty((self.count, *self.shape))
            for rows, columns, sums, recipe in self._tiles(*self._pairs[0]):
                self._rebuild(sums, recipe, self._pairs[0], result[:, rows, columns])
            return result
        result = np.zeros((self.count, *self.shape))
        for x, y in self._pairs:
            first, shift = divmod(x.shift + y.shift, LIMB_BITS)
            count = limb_count(math.ceil(x.norm * y.norm).bit_length() + shift)
            for rows, columns, limbs in self._strips(x, y._replace(shift=y.shift - first * LIMB_BITS), count):
                result[first : first + count, rows, columns] += limbs
        carry(result)
        return result

    def strips(self) -> Iterator[tuple[slice, slice, Host]]:
        """The rows, columns and limbs of one part of the product after another. Each may overwrite the last."""
        if len(self._pairs) == 1:
            return self._strips(*self._pairs[0], self.count)
        return iter([(slice(0, self.shape[0]), slice(0, self.shape[1]), self.limbs())])

    def _strips(self, x: _Band, y: _Band, count: int) -> Iterator[tuple[slice, slice, Host]]:
        for rows, columns, sums, recipe in self._tiles(x, y):
            m, n = rows.stop - rows.start, columns.stop - columns.start
            height = round_up(max(_STRIP_LIMBS // (count * n), 1), 2 * ROW_STEP)
            room = np.empty((count, min(height, m), n))
            for top in range(0, m, height):
                limbs = room[:, : m - top]
                self._rebuild(sums[:, top : top + height], recipe, (x, y), limbs)
                yield slice(rows.start + top, rows.start + top + limbs.shape[1]), columns, limbs

    def _rebuild(self, sums: Array, recipe: Recipe, pair: tuple[_Band, _Band], limbs: Host) -> None:
        first, shift = divmod(pair[0].shift + pair[1].shift, LIMB_BITS)
        limbs[:first] = 0
        self._backend.rebuild(sums, limb_weights(recipe.a.family.moduli[: recipe.sums], shift), limbs[first:])

    def _tiles(self, x: _Band, y: _Band) -> Iterator[tuple[slice, slice, Array, Recipe]]:
        backend, start = self._backend, time.perf_counter()
        planned = words_recipe(x.norm * y.norm, x.digits, y.digits)  # by the Cauchy-Schwarz inequality
        recipe = backend.preferred(planned)
        with integer_tiles(backend, x.operand, y.operand, [IntegerProduct(recipe, x.grid, y.grid)]) as tiles:
            for tile in tiles:
                yield tile.rows, tile.columns, tile.sums[0], recipe
        if _record.is_open():
            bits = math.frexp(x.norm)[1], math.frexp(y.norm)[1]
            strategy = Strategy(
                x.operand, y.operand, "the sum stays unrounded for a later step", planned, bits=bits
            )
            exact = replace(self._settings, slices="exact", rtol=None)
            plan = describe(backend, x.operand, y.operand, strategy, exact, single=False)
            _record.add(
                _record.Call(
                    *self.shape, x.operand.shape[1], plan, self.repaired, time.perf_counter() - start
                )
            )
