"""The correctly rounded product of matrices of wide numbers.

Each row is scaled into float64's range and split into words, whose several-word product is then rounded. Small and
thin products, and the entries that stay in doubt, take dot products in long integers. Every way gives the same bits.
"""

from __future__ import annotations

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from _ozblas_host.wide_types import Format

from .._model import _state
from .._model._arrays import Host
from .._model._protocol import Backend
from .._model._scan import RowStatistics
from .._model._settings import Settings
from .._model._wide_loops import SPECIAL_SIZE
from .._planning._plan import describe
from .._planning._planner import Strategy
from .._tiles._operand import Operand
from . import _record
from ._unrounded import MOST_PRODUCT_BITS, Factor, UnroundedProduct, product_price

# A row keeps up to this many bits more than the precision. Rows of normally distributed entries then stay exact.
_GUARD_BITS = 48
# An entry is likely to stay in doubt if its largest term is this many bits below the product of its rows' tops.
_MOST_LOSS = 30
_SAMPLE = 64


class _Side(NamedTuple):
    """A, or B transposed. Each entry's size is at most the sum of its row's top and its column's."""

    x: Host
    sizes: Host
    row_tops: Host
    column_tops: Host

    @classmethod
    def of(cls, x: Host, sizes: Host, column_tops: Host | None = None) -> _Side:
        if column_tops is None:
            return cls(x, sizes, sizes.max(axis=1), np.zeros(x.shape[1], np.int32))
        return cls(x, sizes, (sizes - column_tops).max(axis=1), column_tops)


def _like(x: Host, dtype: type, *leading: int) -> Host:
    """Room for numbers in the same order of memory as the matrix `x`."""
    m, k = x.shape[:2]
    if m > 1 and abs(x.strides[0]) < abs(x.strides[1]):
        return np.empty((*leading, k, m), dtype).swapaxes(-1, -2)
    return np.empty((*leading, m, k), dtype)


def _share_in_doubt(a: _Side, b: _Side) -> float:
    """A forecast from a sample of the entries."""
    m, n = len(a.x), len(b.x)
    walk = np.arange(min(_SAMPLE, m, n)) + 0.5
    i, j = (walk * m / len(walk)).astype(int), (walk * 0.618034 % 1 * n).astype(int)
    largest = (a.sizes[i] + b.sizes[j]).max(axis=1)
    return float(np.mean((largest < a.row_tops[i] + b.row_tops[j] - _MOST_LOSS) & (largest > 0)))


def _balanced(a: _Side, b: _Side) -> tuple[_Side, _Side]:
    """Both factors, scaled along k in opposite ways so that a column of A and its row of B have the same top."""
    left, right = (x.sizes.max(axis=0, where=x.sizes < SPECIAL_SIZE, initial=0) for x in (a, b))
    shifts = ((left - right) // 2).astype(np.int32)
    return _Side.of(a.x, a.sizes, shifts), _Side.of(b.x, b.sizes, -shifts)


class WideProduct:
    """Products in one format, on a host back end. Arrays come as their aligned `halves`, and are not empty."""

    def __init__(self, backend: Backend, form: Format, settings: Settings) -> None:
        assert backend.wide is not None
        self._backend, self._loops, self._form, self._settings = backend, backend.wide, form, settings

    def run(self, a: Host, b: Host, out: Host) -> None:
        """Sets `out` to ``a @ b.T`` for two equally long stacks."""
        (m, k), n = a.shape[1:3], b.shape[1]
        pays = m * n * k * self._loops.term_price * self._form.precision / 64 > product_price(m, n, k)
        pays |= self._settings.scheme in ("moduli", "slices")
        if not (pays or _record.is_open()):
            self._dots(a, b, None, out)
            return
        with _state.own_arithmetic():
            for left, right, own in zip(a, b, out, strict=True):
                self._run_one(left, right, own, pays)

    def _run_one(self, a: Host, b: Host, out: Host, pays: bool) -> None:
        start = time.perf_counter()
        left, right = (_Side.of(x, self._sizes(x, _like(x, np.int32))) for x in (a, b))
        if (share := _share_in_doubt(left, right)) > 1 / 32:
            others = _balanced(left, right)
            if (other_share := _share_in_doubt(*others)) < share:
                (left, right), share = others, other_share
        if pays and (share < 0.7 or self._settings.scheme in ("moduli", "slices")):
            failed = self._by_words(left, right, out)
            rows, columns = np.flatnonzero(failed.any(axis=1)), np.flatnonzero(failed.any(axis=0))
            if len(rows):
                part = np.ascontiguousarray(out[rows][:, columns])
                self._dots(a[rows][None], b[columns][None], failed[rows][:, columns], part[None])
                out[rows[:, None], columns] = part
            return
        self._dots(a[None], b[None], None, out[None])
        if _record.is_open():
            seconds = time.perf_counter() - start
            x, y = (Operand(self._words(side)[0]) for side in (left, right))
            why = (
                "the factors are badly scaled"
                if pays
                else "the product is too small or too thin for int8 products"
            )
            exact = replace(self._settings, slices="exact", rtol=None)
            plan = describe(self._backend, x, y, Strategy(x, y, why), exact, single=False)
            _record.add(_record.Call(len(a), len(b), a.shape[1], plan, 0, seconds))

    def _sizes(self, x: Host, out: Host) -> Host:
        self._loops.sizes(x, self._form, out)
        return out

    def _dots(self, a: Host, b: Host, where: Host | None, out: Host) -> None:
        # Rows are read once for each entry, so they are first made contiguous. A whole number is moved at a time.
        a, b = (
            x
            if x.shape[2] < 32 or x.strides[2] == 16
            else np.ascontiguousarray(x.view(np.complex128)).view(np.uint64)
            for x in (a, b)
        )
        sizes_a, sizes_b = (self._sizes(x, np.empty(x.shape[:3], np.int32)) for x in (a, b))
        self._loops.dots(a, b, (sizes_a, sizes_b), self._form, where, out)

    def _words(self, side: _Side) -> Host:
        words = _like(side.x, np.float64, -(-self._form.precision // 53))
        self._loops.words(side.x, self._form, side.row_tops, side.column_tops, words)
        return words

    def _by_words(self, a: _Side, b: _Side, out: Host) -> Host:
        """Rounds the entries that it can, and returns a mask of the others."""
        words = [self._words(side) for side in (a, b)]
        statistics = [[RowStatistics(self._backend, word) for word in own] for own in words]
        failed = np.empty(out.shape[:2], np.uint8)
        most = min(
            self._form.precision + _GUARD_BITS, (MOST_PRODUCT_BITS - a.x.shape[1].bit_length()) // 2 - 3
        )
        for width in most, 3 * most:
            (x, rows), (y, columns) = (
                self._factor(*own, width) for own in zip((a, b), words, statistics, strict=True)
            )
            # Results that cancel need every bit. If that takes only a few bands, it is faster than dot products.
            if width > most and any((terms[1] > 0).any() for terms in (rows, columns)):
                break
            product = UnroundedProduct(self._backend, x, y, self._settings)
            for i, j, limbs in product.strips():
                self._loops.round(limbs, self._form, rows[:, i], columns[:, j], out[i, j], failed[i, j])
                product.repaired += int(np.count_nonzero(failed[i, j]))
            if product.repaired < failed.size / 4 or not any(
                (terms[1] > 0).any() for terms in (rows, columns)
            ):
                break
        return failed

    def _factor(
        self, side: _Side, words: Host, statistics: list[RowStatistics], width: int
    ) -> tuple[Factor, Host]:
        """The words with each row kept to `width` bits, and the terms of its rows that `WideLoops.round` takes."""
        present = np.array([rows.count > 0 for rows in statistics])
        tops = np.array([rows.top for rows in statistics])
        top = tops.max(axis=0, where=present, initial=-1024) * present.any(axis=0)
        lowest = (tops - [rows.span for rows in statistics]).min(axis=0, where=present, initial=0)
        grid = np.maximum(lowest, top - width)
        # Each word moves by at most half a unit. The norm covers the row both before and after that.
        step = np.where(statistics[0].special, np.nan, (grid > lowest) * len(words) / 2)
        norms = np.ldexp([rows.norm1 for rows in statistics], (tops - grid) * present)
        norm = (norms.sum(axis=0, where=present) + step * words.shape[2]) * (1 + 2.0**-40)
        exponent = grid + side.row_tops + self._form.minexp
        return Factor(self._backend, words, grid, statistics), np.array([exponent, step, norm])
