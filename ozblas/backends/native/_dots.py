"""The native back end's floating-point dot products."""

from __future__ import annotations

import numpy as np

from ..._model._arrays import ROW_STEP, Array, Host, round_up
from ..._model._dots import CPU_DOT_PRICE
from ..._model._update import Update
from ._kernels import core
from ._stages import NativeStages, update_fields

_GATHERED_BYTES_A_THREAD, _MOST_GATHERED_PANELS = 16 << 20, 32


def _is_strided(x: Host) -> bool:
    return x.strides[-1] != x.itemsize


class NativeDots(NativeStages):
    dot_price = CPU_DOT_PRICE

    def direct(
        self,
        a: Array,
        b: Array,
        update: Update,
        where: Array | None = None,
        finite: bool = False,
        sparse: bool = False,
    ) -> None:
        entries, k = update.c.size, a.shape[-1]
        if not entries:
            return
        kernel, threads = self._team(entries * (k + 8))
        if where is None:
            core.direct(kernel, threads, a, b, update_fields(update), None, finite, True, None, None)
            return
        sides = (a, b, update_fields(update), where), (b, a, update_fields(update.transposed()), where.T)
        marked = int(np.count_nonzero(where))
        if marked > max(entries // 512, ROW_STEP):  # enough for failed rows, then columns
            for side in sides:
                core.direct(kernel, threads, *side, False, True, None, None)
        # Entry by entry, the rows of the first operand are gathered least often.
        side = sides[_is_strided(b) and not _is_strided(a)]
        core.direct(kernel, threads, *side, False, False, *self._spares(*side[:2], marked, threads))

    def complex_direct(
        self, a: Array, b: Array, conjugate: tuple[bool, bool], alpha: complex, beta: complex, c: Array
    ) -> bool:
        if any(stride % 16 for x in (a, b, c) for stride in x.strides):
            return False
        scalars = alpha.real, alpha.imag, beta.real, beta.imag
        core.complex_direct(
            *self._team(4 * c.size * (a.shape[1] + 8)), a.real, b.real, *conjugate, *scalars, c.real
        )
        return True

    def _spares(self, a: Host, b: Host, marked: int, threads: int) -> tuple[Host | None, Host | None]:
        """Room for the repair to gather rows of `a` and `b` a panel at a time, as in csrc/stages/rows.hpp."""
        (m, k), both = a.shape, _is_strided(b)
        length = (
            round_up(k, ROW_STEP) + 8
        )  # an odd count of cache lines, so that rows do not evict each other
        room = min(self.workspace // 8 // threads, _GATHERED_BYTES_A_THREAD) // (8 * ROW_STEP * length)
        # All of a strided b is gathered again for each task, so tasks are then as tall as they can be.
        panels = min(room - both, -(-m // (ROW_STEP * threads)), _MOST_GATHERED_PANELS if both else 1)
        if not _is_strided(a) or a.strides[0] != 8 or panels < 1 or marked < m // 8:
            return None, None
        try:
            spare = np.empty((threads, (panels + both) * ROW_STEP, length))
        except MemoryError:  # C is partly written by now, and the repair can do without
            return None, None
        dense = both and marked * panels * ROW_STEP * 8 > m * len(b)
        return spare[:, : panels * ROW_STEP], spare[:, -ROW_STEP:] if dense else None
