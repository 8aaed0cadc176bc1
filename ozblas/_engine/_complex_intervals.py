"""Rounds an update with complex scalars once, from two floats for each part of the product and a bound on the rest.

The update is rounded at both ends of that interval, and is known if the two agree. The floats come from a tile of
int8 products, or from dot products.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model._arrays import ROW_STEP, Array, Host, round_up
from .._model._protocol import Backend
from .._model._settings import UNIT_ROUNDOFF
from .._model._update import Update
from .._tiles._complex import LeftFactor, RightFactor
from ._complex import Part, blocks
from ._complex_exact import Scalars
from ._exact_sums import Exact

# The entries that are combined at once. On a CPU their terms then stay in cache.
_HOST_STRIP, _DEVICE_STRIP = 1 << 16, 1 << 22
# No product of two floats underflows if it is 2^1150 times as large. A takes the first factor, and the sum the
# second. A part of the product below _TINY does not overflow by that.
_MAGNIFY, _HALF_MAGNIFIED, _TINY = (2.0**127, 2.0**1023), 2.0**575, 2.0**-200


def times(z: complex) -> list[list[float]]:
    """The matrix that multiplies the pair (re, im) by z."""
    return [[z.real, -z.imag], [z.imag, z.real]]


class Intervals:
    """Settles entries of `c`, which is contiguous and holds real and imaginary parts in turn."""

    def __init__(self, backend: Backend, scalars: Scalars, c: Array) -> None:
        self._backend, self._xp, self._scalars, self._c = backend, backend.xp, scalars, c
        self._alpha, self._beta, self._single = scalars

    def by_tile(self, parts: list[Part], spare: Array, c: Array, still_open: Host) -> None:
        m, n = still_open.shape
        entries = min(_HOST_STRIP if self._xp is np else _DEVICE_STRIP, self._backend.workspace // 1024)
        height = round_up(max(entries // n, 1), ROW_STEP)
        room = self._xp.empty(8 * min(height, m) * n)
        for top in range(0, m, height):
            rows = slice(top, min(top + height, m))
            terms = room[: 8 * (rows.stop - top) * n].reshape(2, 4, -1, n)
            for own, part in zip(terms, parts, strict=True):
                strip = part._replace(sums=part.sums[:, top : top + height], rows=part.rows[:, rows])
                self._backend.decode(*strip, Update(1.0, 0.0, own[:3]), True, spare[rows])
            still_open[rows] = self._settle(terms, c[rows])

    def by_dots(self, a: LeftFactor, b: RightFactor, still_open: Host) -> None:
        """Settles what dot products can, and takes it out of `still_open`."""
        rows, columns = a.statistics(self._backend), b.statistics(self._backend)
        # Every term is a multiple of the product of two lowest bits, so it rarely can have underflowed.
        may_underflow = sum(int((x.top - x.span).min()) for x in (rows, columns)) < -1000
        self._by_two_floats(a, b, still_open, 2.0**-1022 if may_underflow else 0.0, None)
        scalars = [abs(part) for z in (self._alpha, self._beta) for part in (z.real, z.imag) if part]
        in_range = rows.top.max() < 890 and all(2.0**-400 < part < 2.0**400 for part in scalars)
        if may_underflow and in_range and still_open.any():
            self._by_two_floats(a, b, still_open, 2.0**-1022, a.x * _MAGNIFY[0])

    def _by_two_floats(
        self, a: LeftFactor, b: RightFactor, still_open: Host, underflow: float, magnified: Array | None
    ) -> None:
        """Takes the rounded product and its rounded remainder as the two floats.

        With a `magnified` copy of A, tiny parts of the product are found from that, and so lose nothing to underflow.
        """
        backend, xp = self._backend, self._xp
        special_rows, special_columns = (x.statistics(backend).special for x in (a, b))
        for rows, update in blocks(backend, b, Update(1.0, 0.0, self._c)):
            wanted = still_open[:, rows.start // 2 : rows.stop // 2]
            if not wanted.any():
                continue
            places = np.divmod(np.flatnonzero(wanted), wanted.shape[1])
            i, j = map(backend.from_host, places)
            right, c = b.real_rows(rows), xp.empty((1, 2 * len(i)))
            c[0, 0::2], c[0, 1::2] = update.c[i, 2 * j], update.c[i, 2 * j + 1]
            terms = xp.zeros((2, 4 if magnified is None else 7, 1, len(i)))
            self._dots(1.0, a.x, right, i, j, terms[:, :3])
            terms[:, 2] += underflow
            if magnified is not None:
                self._dots(_MAGNIFY[1], magnified, right, i, j, terms[:, 4:])
                tiny = abs(terms[:, :1]) < _TINY
                terms[:, :3] = xp.where(tiny, 0.0, terms[:, :3])
                terms[:, 4:] = xp.where(tiny, terms[:, 4:], 0.0)
            left_open = self._settle(terms, c)[0]
            # Both parts of an entry in a row or column with Inf or NaN are not finite, so nothing was lost there.
            special = special_rows[places[0]] | special_columns[rows][2 * places[1]]
            if special.any():
                self._by_special_values(terms[:, 0, 0], c, special)
            wanted[wanted.copy()] = left_open & ~special
            for part in range(2):
                update.c[i, 2 * j + part] = c[0, part::2]

    def _dots(self, factor: float, left: Array, right: Array, i: Array, j: Array, out: Array) -> None:
        """For both parts of the entries (i, j) of factor * left @ right.T: two floats, and a bound on the rest."""
        xp = self._xp
        product = xp.empty((len(left), len(right)))
        for index, beta in enumerate((0.0, -1.0)):
            marks = None
            if 2 * len(i) < product.size:
                marks = xp.zeros(product.shape, np.uint8)
                marks[i, 2 * j] = marks[i, 2 * j + 1] = 1
            self._backend.direct(left, right, Update(factor, beta, product), marks)
            for part in range(2):
                out[part, index, 0] = product[i, 2 * j + part]
        out[:, 2] = abs(out[:, 1]) * (2 * UNIT_ROUNDOFF)

    def _by_special_values(self, parts: Array, c: Array, special: Host) -> None:
        """Updates the `special` entries of the row `c`, whose products have these `parts`."""
        backend = self._backend
        product, entries = backend.to_host(parts).T[special], backend.to_host(c).reshape(-1, 2).copy()
        entries[special] = self._scalars.applied(Exact.of(product.ravel()), entries[special].ravel()).reshape(
            -1, 2
        )
        c[...] = backend.from_host(entries.reshape(1, -1))

    def _settle(self, terms: Array, c: Array) -> Host:
        """Updates the entries of `c` that are the same throughout their intervals, and returns a mask of the rest.

        For each part of the product, `terms` has two floats, the bound on what they miss, and room for C's part.
        An Inf or NaN in the first three leaves the entry open, because it makes the two ends differ. Three more
        terms may follow, which are like the first three but magnified.
        """
        backend, xp, count = self._backend, self._xp, terms.shape[1]
        terms[0, 3], terms[1, 3] = (c[:, 0::2], c[:, 1::2]) if self._beta else (0.0, 0.0)
        # No float is small enough to undo the magnifying, so the scalars undo one half and the update the other.
        half = 1.0 if count == 4 else _HALF_MAGNIFIED

        def weights(x: float, y: float, end: int) -> list[float]:
            own = [x, x, end * abs(x)]
            return [*(w * half for w in (*own, y)), *(w / half for w in own)][:count]

        scalars = [
            [weight for x, y in zip(alpha, beta, strict=True) for weight in weights(x, y, end)]
            for end in (-1, 1)
            for alpha, beta in zip(times(self._alpha), times(self._beta), strict=True)
        ]
        ends: Any = xp.empty((2, 2, *terms.shape[2:]))
        update = Update(1 / half, 0.0, ends.reshape(4, -1), self._single)
        backend.direct(backend.from_host(np.array(scalars)), terms.reshape(2 * count, -1).T, update)
        bits = ends.view(np.int64)
        same = (bits[0] == bits[1]) & (ends[0] == ends[0])
        known = same[0] & same[1]
        everywhere = bool(known.all())
        for part, new in enumerate(ends[0]):
            c[:, part::2] = new if everywhere else xp.where(known, new, c[:, part::2])
        return ~backend.to_host(known)
