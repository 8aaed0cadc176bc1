"""The back end that runs the C++ stages in csrc/."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ._blocking import choose_blocking, strassen_levels
from ._host import HostBackend
from ._kernels import Kernel, core
from ._protocol import DEPTH_STEP, FULL, ROW_STEP, Array, Band, Host, Update, round_up
from ._threads import thread_count

if TYPE_CHECKING:
    from .._recipe import Encoding, Recipe

_WORK_BYTES_A_THREAD, _LEAST_WORK_BYTES = 12 << 20, 16 << 10
# Below this many elements or terms, waking a second thread costs more than it saves.
_WORTH_A_THREAD = 1 << 14
_GATHERED_BYTES_A_THREAD, _MOST_GATHERED_PANELS = 16 << 20, 32


def _is_strided(x: Host) -> bool:
    return x.strides[-1] != x.itemsize


def _fields(update: Update) -> tuple[Any, ...]:
    (fraction, exponent), (_, beta, c, single, (low, high)) = update.split_alpha(), update
    return c, fraction, exponent, beta, single, low, high


class NativeBackend(HostBackend):
    """Planes are stored as panels of 16 rows (csrc/kernels/kernel.hpp), sums of residues as 16 x 16 tiles.

    Residues lie in [0, p).
    """

    name = "native"

    def __init__(self, kernel: Kernel, threads: int | None, workspace: int) -> None:
        super().__init__(workspace)
        self._kernel, self._threads = kernel, threads

    def _team(self, size: int) -> tuple[int, int]:
        """The first two arguments of every stage."""
        if size < 2 * _WORTH_A_THREAD:
            return self._kernel.index, 1
        return self._kernel.index, min(thread_count(self._threads), size // _WORTH_A_THREAD)

    def updates_in_place(self, c: Array) -> bool:
        return True  # no stage can fail for lack of memory

    def work_bytes(self, m: int, n: int, k: int) -> int:
        needed = min(_WORK_BYTES_A_THREAD, 4 * m * n + 3 * (m + n) * k + _LEAST_WORK_BYTES)
        return max(min(thread_count(self._threads) * needed, self.workspace // 8), _LEAST_WORK_BYTES)

    def scan(self, x: Array, scale: Host | None, norm_bits: int) -> Host:
        out = np.empty((6, x.shape[0]))
        core.scan(*self._team(x.size), x, scale, norm_bits, out)
        return out

    def encode(self, x: Array, scale: Host | None, grid: Host, encoding: Encoding, out: Array) -> None:
        digits = encoding.digits, encoding.bits, encoding.nearest, encoding.magnitude
        core.encode(*self._team(out.size // 4), x, scale, grid, *digits, encoding.table, out)

    def planes_part(self, planes: Array, rows: slice, depth: slice) -> Array:
        height, width = (
            round_up(rows.stop - rows.start, ROW_STEP),
            round_up(depth.stop - depth.start, DEPTH_STEP),
        )
        first = planes[:, rows.start :].reshape(len(planes), -1)[:, depth.start * ROW_STEP :]
        return as_strided(first, (len(planes), height, width), planes.strides)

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
        shape = a.shape[1], b.shape[1], a.shape[2]
        levels = (
            strassen_levels(self._kernel, *shape) if recipe.a.moduli and band == FULL and not sparse else 0
        )
        index, threads = self._team(len(recipe.terms) * shape[0] * shape[1] * shape[2] // 64)
        blocking, threads = choose_blocking(
            self._kernel, shape, recipe.sums, levels, sparse, threads, work.size
        )
        sums = (out, None) if recipe.a.moduli else (None, out)
        core.multiply(
            index, threads, a, b, recipe.terms, recipe.a.table, *sums, accumulate, band, blocking, work
        )

    def residues_to_host(self, sums: Array) -> Host:
        count, m, n = sums.shape
        tiles = sums.reshape(count, m // ROW_STEP, n // ROW_STEP, ROW_STEP, ROW_STEP)
        return tiles.swapaxes(2, 3).reshape(count, m, n)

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
        residues_or_levels = (sums, None) if recipe.a.moduli else (None, sums)
        limbs = (
            recipe.weights,
            recipe.inverse,
            recipe.exponents,
            recipe.limb_bits,
            recipe.sequential,
            recipe.wide,
        )
        certificate = exact, rows, columns, magnitudes
        return core.decode(
            *self._team(4 * failed.size), *residues_or_levels, *limbs, *certificate, _fields(update), failed
        )

    def direct(
        self, a: Array, b: Array, update: Update, where: Array | None = None, finite: bool = False
    ) -> None:
        entries, (m, k), n = update.c.size, a.shape[-2:], b.shape[-2]
        if not entries:
            return
        kernel, threads = self._team(entries * (k + 8))
        # Entry by entry, the rows of the first operand are gathered least often.
        b_first = _is_strided(b) and not _is_strided(a)
        if where is None:
            # A block's vectors run across 16 rows of b. Where neither operand can fill them, they run along k.
            by_blocks = max(m, n) >= 6 or k < 32
            if by_blocks:
                b_first = n < ROW_STEP and n < m
            if b_first:
                a, b, update, finite = b, a, update.transposed(), False
            core.direct(kernel, threads, a, b, _fields(update), None, finite, by_blocks, None, None)
            return
        sides = (a, b, _fields(update), where), (b, a, _fields(update.transposed()), where.T)
        marked = int(np.count_nonzero(where))
        if marked > max(entries // 512, ROW_STEP):  # enough for failed rows, then columns
            for side in sides:
                core.direct(kernel, threads, *side, False, True, None, None)
        side = sides[b_first]
        core.direct(kernel, threads, *side, False, False, *self._spares(*side[:2], marked, threads))

    def _spares(self, a: Host, b: Host, marked: int, threads: int) -> tuple[Host | None, Host | None]:
        """Room for the repair to gather rows of `a` and `b` a panel at a time, as in csrc/stages/rows.hpp."""
        (m, k), both = a.shape, _is_strided(b)
        room = min(self.workspace // 8 // threads, _GATHERED_BYTES_A_THREAD) // (8 * ROW_STEP * (k + 8))
        # All of a strided b is gathered again for each task, so tasks are then as tall as they can be.
        panels = min(room - both, -(-m // (ROW_STEP * threads)), _MOST_GATHERED_PANELS if both else 1)
        if not _is_strided(a) or a.strides[0] != 8 or panels < 1 or marked < m // 8:
            return None, None
        try:
            spare = np.empty((threads, (panels + both) * ROW_STEP, k + 8))
        except MemoryError:  # C is partly written by now, and the repair can do without
            return None, None
        dense = both and marked * panels * ROW_STEP * 8 > m * len(b)
        return spare[:, : panels * ROW_STEP], spare[:, -ROW_STEP:] if dense else None
