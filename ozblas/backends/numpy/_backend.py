"""The reference back end: every stage in NumPy, on pieces small enough to stay in cache."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._model._arrays import DEPTH_STEP, ROW_STEP, Array, Host, round_up
from ..._model._certificate import certified, crossed, rounding_error
from ..._model._limbs import rebuild_limbs
from ..._model._recipe import Encoding, Recipe
from ..._model._update import FULL, Band, Update
from ..._model._wide_loops import WideLoops
from . import _rounding as rounding
from ._digits import extremes, scaled_rows, split_digits
from ._dots import NumpyDots
from ._pairwise import NumpyPairwise
from ._wide_loops import NumpyWideLoops

# NumPy's integer matmul is a hundred times slower than its float32 one, which is exact on this many
# products of bytes: 1024 * 128**2 = 2**24.
_EXACT_DEPTH = 1024


def _residues(digits: Host, table: Host, room: Host) -> Host:
    """The balanced residues of the integers with these digits. Below 2**24 the floor of a quotient is exact."""
    x, quotient = room[:, : len(table) * digits[0].size].reshape(2, len(table), -1)
    p = table[:, :1]
    np.matmul(table[:, 1:], digits.reshape(len(digits), -1), out=x)
    np.add(x, p // 2, out=quotient)
    quotient /= p
    np.floor(quotient, out=quotient)
    quotient *= p
    x -= quotient
    return x


class NumpyBackend(NumpyDots, NumpyPairwise):
    """Planes are plain row-major matrices of signed bytes."""

    name = "numpy"
    wide: WideLoops | None = NumpyWideLoops()

    def _pieces(self, shape: tuple[int, ...], bytes_each: int) -> Iterator[tuple[slice, slice]]:
        (m, n), batch = shape, self._batch(bytes_each)
        width = max(min(n, max(batch // max(min(m, 32), 1), 16)), 1)
        height = max(batch // width, 1)
        for i in range(0, m, height):
            for j in range(0, n, width):
                yield slice(i, min(i + height, m)), slice(j, min(j + width, n))

    def _scaled_pieces(
        self, x: Host, scale: Host | None, bytes_each: int
    ) -> Iterator[tuple[slice, slice, Host]]:
        for rows, columns in self._pieces(x.shape, bytes_each):
            piece = np.ascontiguousarray(x[rows, columns])
            yield rows, columns, piece if scale is None else piece * scale[columns]

    def residues_to_host(self, sums: Array) -> Host:
        return sums

    def rebuild(self, sums: Array, weights: Host, limbs: Host) -> None:
        rebuild_limbs(sums, weights, limbs)

    def updates_in_place(self, c: Array) -> bool:
        # Any step can run out of memory here, so the result is staged if the workspace has room for it.
        return c.nbytes > self.workspace // 4

    def work_bytes(self, m: int, n: int, k: int) -> int:
        return 4 * (m + n) * min(k, _EXACT_DEPTH) + 8 * m * n

    def scan(self, x: Array, scale: Host | None, norm_bits: int) -> Host:
        out = np.zeros((6, len(x)))
        out[1:3] = np.inf
        for rows, _, piece in self._scaled_pieces(x, scale, 96):
            merges = np.maximum, np.minimum, np.minimum, np.add
            for merge, total, part in zip(merges, out[:, rows], extremes(piece), strict=False):
                merge(total, part, out=total)
        exponents = norm_bits - np.frexp(out[0])[1]
        for rows, _, piece in self._scaled_pieces(x, scale, 96):
            whole = np.floor(scaled_rows(np.abs(piece), exponents[rows]))
            out[4:, rows] += whole.sum(axis=1), (whole * whole).sum(axis=1)
        return out

    def encode(self, x: Array, scale: Host | None, grid: Host, encoding: Encoding, out: Array) -> None:
        x, *later_words = x if x.ndim == 3 else [x]
        out[:, x.shape[0] :] = out[:, :, x.shape[1] :] = 0
        bytes_each = 2 * (48 + 4 * encoding.digits + 8 * encoding.moduli)  # twice, to stay in cache
        # Taken once: arrays this large would come fresh from the system for every piece.
        room = np.empty((2, encoding.moduli * self._batch(bytes_each)), np.float32)
        for rows, columns, piece in self._scaled_pieces(x, scale, bytes_each):
            if encoding.magnitude:
                planes = np.fmin(scaled_rows(np.abs(piece), -grid[rows]), 127)[None]
            else:
                planes = split_digits(piece, grid[rows], encoding, np.float32)
            for word in later_words:
                planes += split_digits(word[rows, columns], grid[rows], encoding, np.float32)
            if encoding.moduli:
                planes = _residues(planes, encoding.table, room)
            out[:, rows, columns] = planes.reshape(-1, *piece.shape)

    def planes_part(self, planes: Array, rows: slice, depth: slice) -> Array:
        return planes[
            :, rows.start : round_up(rows.stop, ROW_STEP), depth.start : round_up(depth.stop, DEPTH_STEP)
        ]

    def multiply(
        self,
        a: Array,
        b: Array,
        recipe: Recipe,
        out: Array,
        work: Array,
        *,
        accumulate: bool,
        band: Band,
        sparse: bool,
    ) -> None:
        (_, m, k), n = a.shape, b.shape[1]
        step = min(k, _EXACT_DEPTH)
        left, right, product, total, _ = np.split(
            work.view(np.float32), np.cumsum([m * step, n * step, m * n, m * n])
        )
        left, right, product = left.reshape(m, step), right.reshape(n, step), product.reshape(m, n)
        total = total.view(np.int32).reshape(m, n)
        strips = [
            slice(i, i + height) for height in [max(self._batch(48) // n, 1)] for i in range(0, m, height)
        ]
        if not (accumulate or recipe.a.moduli):
            out[...] = 0
        for index, i, j, shift in recipe.terms.tolist():
            for start in range(0, k, step):
                depth = min(step, k - start)
                left[:, :depth], right[:, :depth] = (
                    a[i, :, start : start + depth],
                    b[j, :, start : start + depth],
                )
                np.matmul(left[:, :depth], right[:, :depth].T, out=product)
                if start == 0 and depth < k:
                    total[...] = product
                    continue
                for rows in strips:
                    part = product[rows].astype(np.int32)
                    if start:
                        part += total[rows]
                    if start + depth < k:
                        total[rows] = part
                    elif recipe.a.moduli:
                        p = int(recipe.a.table[index, 0])
                        if accumulate:
                            part += out[index, rows]
                        quotient = part // p
                        quotient *= p
                        part -= quotient
                        out[index, rows] = part
                    else:
                        out[index, rows] += part * 2.0**shift

    def butterfly(self, x: Array, y: Array, encoding: Encoding) -> None:
        for left, right, p in zip(x, y, encoding.family.moduli, strict=False):
            lowest = -(p // 2) if x.dtype == np.int8 else 0
            for piece in self._pieces(left.shape, 16):
                shifted = left[piece].astype(np.int16) - np.int16(lowest)
                for out, total in (left, shifted + right[piece]), (right, shifted - right[piece]):
                    out[piece] = total - total // p * p + lowest

    def decode(
        self,
        sums: Array,
        recipe: Recipe,
        rows: Host,
        columns: Host,
        magnitudes: Array | None,
        update: Update,
        exact: bool,
        failed: Array,
    ) -> int:
        failed[...] = 0
        for i, j in self._pieces(failed.shape, 160 + 10 * recipe.sums):
            if update.band.within(i, j) is not None:
                bound = None if magnitudes is None else magnitudes[i, j]
                piece = update.tile(i, j)
                failed[i, j] = _decode(sums[:, i, j], recipe, rows[:, i], columns[:, j], bound, piece, exact)
        return int(np.count_nonzero(failed))


def _decode(
    sums: Host,
    recipe: Recipe,
    rows: Host,
    columns: Host,
    magnitudes: Host | None,
    update: Update,
    exact: bool,
) -> Host:
    """Decodes one piece, and returns which of its entries failed."""
    a, b = crossed(rows, columns)
    error, exponent = rounding_error(a, b), a.grid.astype(np.int32) + b.grid.astype(np.int32)
    if recipe.sequential:
        hi, own = rounding.floating_sum(sums, recipe.exponents)
        limbs, lo, exponent = hi[None], np.zeros_like(hi), exponent + own
    else:
        limbs = rounding.rebuild_limbs(sums, recipe) if recipe.a.moduli else sums.copy()
        unknown = np.full(error.shape, np.nan) if recipe.wide else None
        hi, lo = (unknown, unknown) if unknown is not None else rounding.round_limbs(limbs, recipe.limb_bits)
        exponent += int(recipe.exponents[0])
        if recipe.limit < np.inf:
            beyond = np.abs(hi) >= recipe.limit
            hi[beyond] = error[beyond] = np.nan

    if update.c.ndim == 3:
        update.c[...] = rounding.unrounded(hi, lo, error, exponent)
        return np.zeros(error.shape, bool)

    c = update.c if update.beta else np.zeros(error.shape)
    if exact:
        result = np.full(error.shape, np.nan)
    else:
        result = rounding.plain_update(hi, exponent, c, update)
        result[~certified(a, b, hi, error, magnitudes)] = np.nan
    wanted = np.ones(error.shape, bool)
    if update.band != FULL:
        offsets = np.arange(error.shape[1]) - np.arange(error.shape[0])[:, None]
        wanted = (offsets >= update.band.low) & (offsets <= update.band.high)
    failed = np.isnan(result) & wanted
    if failed.any():
        result[failed] = rounding.interval_update(
            hi[failed], lo[failed], error[failed], exponent[failed], c[failed], update
        )
        failed &= np.isnan(result)
        for i, j in np.argwhere(failed & np.isfinite(error)).tolist():
            unit, width = int(exponent[i, j]), float(error[i, j])
            terms = [
                rounding.dyadic(x, unit + n * recipe.limb_bits) for n, x in enumerate(limbs[:, i, j].tolist())
            ]
            ends = [rounding.dyadic_sum([*terms, rounding.dyadic(end, unit)]) for end in {-width, width}]
            values = [rounding.exact_update(end, float(c[i, j]), update) for end in ends]
            result[i, j] = values[0]
            failed[i, j] = values[0].hex() != values[-1].hex()
    np.copyto(update.c, result, where=wanted & ~failed)
    return failed
