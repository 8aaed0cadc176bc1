"""The correctly rounded product of matrices of wide numbers.

Each row is scaled into float64's range and split into words, whose several-word product is then rounded. Small and
thin products, and the entries that stay in doubt, take dot products in long integers. Every way gives the same bits.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from _ozblas_host.wide_types import Format

from .._model import _state
from .._model._arrays import Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._planning._plan import describe
from .._planning._planner import Strategy
from .._tiles._operand import Operand
from . import _record
from ._unrounded import MOST_PRODUCT_BITS, UnroundedProduct, product_price
from ._wide_factors import Side, Split, balanced, sample, share_in_doubt

# A row keeps between these counts of bits more than the precision. With the first, and normally distributed entries,
# under one result in a thousand stays in doubt.
_LEAST_GUARD, _MOST_GUARD = 14, 48
# The entries that show how much the results cancel.
_PROBES = 16


def _like(x: Host, dtype: type, *leading: int) -> Host:
    """Room for numbers in the same order of memory as the matrix `x`."""
    m, k = x.shape[:2]
    if m > 1 and abs(x.strides[0]) < abs(x.strides[1]):
        return np.empty((*leading, k, m), dtype).swapaxes(-1, -2)
    return np.empty((*leading, m, k), dtype)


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
        left, right = (Side.of(x, self._sizes(x, _like(x, np.int32))) for x in (a, b))
        if (share := share_in_doubt(left, right)) > 1 / 32:
            others = balanced(left, right)
            if (other_share := share_in_doubt(*others)) < share:
                (left, right), share = others, other_share
        if pays and (share < 0.7 or self._settings.scheme in ("moduli", "slices")):
            failed = self._by_words(left, right, out)
            if failed.any():
                self._repair(left, right, failed, out)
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

    def _entries(self, a: Side, b: Side, i: Host, j: Host) -> Host:
        """The entries at these rows and columns."""
        entries = np.empty((len(i), 1, 1, 2), np.uint64)
        x, y = (side.x.view(np.complex128)[rows, None].view(np.uint64) for side, rows in ((a, i), (b, j)))
        self._dots(x, y, None, entries)
        return entries[:, 0, 0]

    def _repair(self, a: Side, b: Side, failed: Host, out: Host) -> None:
        if (
            np.count_nonzero(failed) < max(failed.shape) // 2
        ):  # so few that each can have copies of its two rows
            i, j = np.divmod(np.flatnonzero(failed.view(bool)), failed.shape[1])
            out[i, j] = self._entries(a, b, i, j)
        else:
            self._dots(a.x[None], b.x[None], failed, out[None])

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

    def _words(self, side: Side) -> Host:
        words = _like(side.x, np.float64, -(-self._form.precision // 53))
        self._loops.words(side.x, self._form, side.row_tops, side.column_tops, words)
        return words

    def _loss(self, a: Side, b: Side) -> int:
        """The bits by which most entries, to judge by a few, stay below the product of their rows' tops."""
        i, j = sample(len(a.x), len(b.x), _PROBES)
        sizes = self._sizes(self._entries(a, b, i, j)[None], np.empty((1, len(i)), np.int32))[0]
        losses = np.sort(a.row_tops[i] + b.row_tops[j] + self._form.minexp - sizes)
        return max(int(losses[len(losses) * 3 // 4]), 0)

    def _by_words(self, a: Side, b: Side, out: Host) -> Host:
        """Rounds the entries that it can, and returns a mask of the others."""
        left, right = (Split(self._backend, self._form, side, self._words(side)) for side in (a, b))
        most = min(
            self._form.precision + _MOST_GUARD, (MOST_PRODUCT_BITS - a.x.shape[1].bit_length()) // 2 - 3
        )
        width, span = self._form.precision + _LEAST_GUARD + self._loss(a, b), max(left.span, right.span)
        if (
            width > most and span <= 3 * most
        ):  # results that cancel need every bit, and a few bands can give that
            width = span
        elif width > most or max(x.rounded_entries(width).mean() for x in (left, right)) > 2:
            width = most
        (x, rows), (y, columns) = left.factor(width), right.factor(width)
        product, failed = (
            UnroundedProduct(self._backend, x, y, self._settings),
            np.empty(out.shape[:2], np.uint8),
        )
        for i, j, limbs in product.strips():
            self._loops.round(limbs, self._form, rows[:, i], columns[:, j], out[i, j], failed[i, j])
            product.repaired += int(np.count_nonzero(failed[i, j]))
        return failed
