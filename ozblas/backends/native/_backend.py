"""The back end that runs the C++ stages in csrc/."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._model._arrays import DEPTH_STEP, ROW_STEP, Array, Host, round_up
from ..._model._moduli import WIDE
from ..._model._recipe import Encoding, Recipe, in_family
from ..._model._update import FULL, Band, Update
from ._blocking import choose_blocking, strassen_levels
from ._dots import NativeDots
from ._kernels import core
from ._pairwise import NativePairwise
from ._stages import update_fields
from ._threads import thread_count

_WORK_BYTES_A_THREAD, _LEAST_WORK_BYTES = 12 << 20, 16 << 10


def _bytes(x: Host) -> Host:
    """The compiled core takes planes and residues of either width as bytes."""
    return x if x.itemsize == 1 else x.view(np.uint8)


class NativeBackend(NativeDots, NativePairwise):
    """Planes are stored as panels of 16 rows (csrc/kernels/kernel.hpp), sums of residues as 16 x 16 tiles.

    Residues lie in [0, p).
    """

    name = "native"

    def updates_in_place(self, c: Array) -> bool:
        return True  # no stage can fail for lack of memory

    def preferred(self, recipe: Recipe) -> Recipe:
        if not (self._kernel.has_wide and recipe.a.moduli):
            return recipe
        wide = in_family(recipe, WIDE)
        return wide if wide and wide.sums < recipe.sums else recipe

    def work_bytes(self, m: int, n: int, k: int) -> int:
        needed = min(_WORK_BYTES_A_THREAD, 4 * m * n + 3 * (m + n) * k + _LEAST_WORK_BYTES)
        return max(min(thread_count(self._threads) * needed, self.workspace // 8), _LEAST_WORK_BYTES)

    def scan(self, x: Array, scale: Host | None, norm_bits: int) -> Host:
        out = np.empty((6, x.shape[0]))
        core.scan(*self._team(x.size), x, scale, norm_bits, out)
        return out

    def encode(self, x: Array, scale: Host | None, grid: Host, encoding: Encoding, out: Array) -> None:
        digits = encoding.digits, encoding.bits, encoding.nearest, encoding.magnitude
        core.encode(*self._team(out.size // 4), x, scale, grid, *digits, encoding.table, _bytes(out))

    def planes_part(self, planes: Array, rows: slice, depth: slice) -> Array:
        shape = (
            len(planes),
            round_up(rows.stop - rows.start, ROW_STEP),
            round_up(depth.stop, DEPTH_STEP) - depth.start,
        )
        first = planes[:, rows.start :].reshape(len(planes), -1)[:, depth.start * ROW_STEP :]
        return as_strided(first, shape, planes.strides)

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
        shape, triangle = (a.shape[1], b.shape[1], a.shape[2]), band != FULL
        levels = strassen_levels(self._kernel, *shape, triangle) if recipe.a.moduli and not sparse else 0
        index, threads = self._team(len(recipe.terms) * shape[0] * shape[1] * shape[2] // 64)
        blocking, threads = choose_blocking(
            self._kernel, shape, recipe.sums, levels, sparse, threads, work.size, recipe.a.family.wide
        )
        factors = _bytes(a), _bytes(b), recipe.terms, recipe.a.table
        sums = (_bytes(out), None) if recipe.a.moduli else (None, out)
        core.multiply(index, threads, *factors, *sums, accumulate, band, blocking, work)

    def butterfly(self, x: Array, y: Array, encoding: Encoding) -> None:
        core.butterfly(*self._team(x.size // 16), _bytes(x), _bytes(y), encoding.table)

    def residues_to_host(self, sums: Array) -> Host:
        count, m, n = sums.shape
        tiles = sums.reshape(count, m // ROW_STEP, n // ROW_STEP, ROW_STEP, ROW_STEP)
        return tiles.swapaxes(2, 3).reshape(count, m, n)

    def rebuild(self, sums: Array, weights: Host, limbs: Host) -> None:
        core.rebuild(*self._team(limbs.size), _bytes(sums), sums.itemsize, weights, limbs)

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
        residues_or_levels = (_bytes(sums), sums.itemsize, None) if recipe.a.moduli else (None, 0, sums)
        limbs = (
            recipe.weights,
            recipe.inverse,
            recipe.limit,
            recipe.exponents,
            recipe.limb_bits,
            recipe.sequential,
            recipe.wide,
        )
        certificate = exact, rows, columns, magnitudes
        return core.decode(
            *self._team(4 * failed.size),
            *residues_or_levels,
            *limbs,
            *certificate,
            update_fields(update),
            failed,
        )
