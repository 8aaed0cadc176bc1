"""A factor of wide numbers on its way to the several-word product: its scaling, its words and the bits it keeps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _ozblas_host.wide_types import Format

from .._model._arrays import Host
from .._model._protocol import Backend
from .._model._scan import RowStatistics
from .._model._wide_loops import SPECIAL_SIZE
from ._unrounded import Factor

# An entry is likely to stay in doubt if its largest term is this many bits below the product of its rows' tops.
_MOST_LOSS = 30
_SAMPLE = 64


class Side(NamedTuple):
    """A, or B transposed. Each entry's size is at most the sum of its row's top and its column's."""

    x: Host
    sizes: Host
    row_tops: Host
    column_tops: Host

    @classmethod
    def of(cls, x: Host, sizes: Host, column_tops: Host | None = None) -> Side:
        if column_tops is None:
            return cls(x, sizes, sizes.max(axis=1), np.zeros(x.shape[1], np.int32))
        return cls(x, sizes, (sizes - column_tops).max(axis=1), column_tops)


def sample(m: int, n: int, most: int) -> tuple[Host, Host]:
    """The rows and columns of some entries that are spread over the result."""
    walk = np.arange(min(most, m, n)) + 0.5
    return (walk * m / len(walk)).astype(int), (walk * 0.618034 % 1 * n).astype(int)


def share_in_doubt(a: Side, b: Side) -> float:
    """A forecast from a sample of the entries."""
    i, j = sample(len(a.x), len(b.x), _SAMPLE)
    largest = (a.sizes[i] + b.sizes[j]).max(axis=1)
    return float(np.mean((largest < a.row_tops[i] + b.row_tops[j] - _MOST_LOSS) & (largest > 0)))


def balanced(a: Side, b: Side) -> tuple[Side, Side]:
    """Both factors, scaled along k in opposite ways so that a column of A and its row of B have the same top."""
    left, right = (x.sizes.max(axis=0, where=x.sizes < SPECIAL_SIZE, initial=0) for x in (a, b))
    shifts = ((left - right) // 2).astype(np.int32)
    return Side.of(a.x, a.sizes, shifts), Side.of(b.x, b.sizes, -shifts)


class Split:
    """A side as words, with the exponents between which the bits of each row lie."""

    def __init__(self, backend: Backend, form: Format, side: Side, words: Host) -> None:
        self._backend, self._form, self._side, self._words = backend, form, side, words
        self._statistics = [RowStatistics(backend, word) for word in words]
        present = np.array([rows.count > 0 for rows in self._statistics])
        tops = np.array([rows.top for rows in self._statistics])
        lows = tops - [rows.span for rows in self._statistics]
        self._top = tops.max(axis=0, where=present, initial=-1024) * present.any(axis=0)
        self._low = lows.min(axis=0, where=present, initial=0)
        self.span = int((self._top - self._low).max())
        self._counts: dict[int, Host] = {}

    def rounded_entries(self, width: int) -> Host:
        """For each row, at least as many entries as have bits beyond its first `width`."""
        if width not in self._counts:
            _, sizes, row_tops, column_tops = self._side
            counts, rows = np.zeros(len(sizes)), self._top - self._low > width
            if rows.any():
                least = (row_tops + self._top - width + self._form.precision).astype(np.int32)[:, None]
                short = (sizes - column_tops if column_tops.any() else sizes) < least
                short &= sizes > 0
                counts[rows] = short.sum(axis=1, dtype=np.int32 if sizes.shape[1] < 2**31 else None)[rows]
            self._counts[width] = counts
        return self._counts[width]

    def factor(self, width: int) -> tuple[Factor, Host]:
        """The words with each row kept to `width` bits, and the terms of its rows that `WideLoops.round` takes."""
        grid, moved = (
            np.maximum(self._low, self._top - width),
            len(self._words) / 2,
        )  # half a unit for each word
        step = np.where(self._statistics[0].special, np.nan, self.rounded_entries(width) * moved)
        norm = (np.ldexp(1.0, self._top - grid) + moved) * (1 + 2.0**-40)  # the largest entry, rounded or not
        exponent = grid + self._side.row_tops + self._form.minexp
        return Factor(self._backend, self._words, grid, self._statistics), np.array([exponent, step, norm])
