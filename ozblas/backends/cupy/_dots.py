"""The CuPy back end's correctly rounded dot products."""

from __future__ import annotations

import numpy as np

from ..._model._arrays import Array
from ..._model._update import Update
from ._launch import THREADS, WARP
from ._stages import CupyStages, lies_by_rows, parts, update_fields

# Enough blocks to fill the largest devices.
_BLOCKS_WANTED = 1024

# The compute capabilities whose float64 arithmetic is half as fast as float32. On the others it is 32 or 64 times
# as slow.
_FAST_FLOAT64 = {"70", "80", "90", "100"}


def dot_price(compute_capability: str) -> float:
    """From the peak rates of a GH200, where reading a term's 8 bytes sets the pace, and of an RTX 4090."""
    return 2_000 if compute_capability in _FAST_FLOAT64 else 14_000


class CupyDots(CupyStages):
    @property
    def dot_price(self) -> float:
        return dot_price(self._device.compute_capability)

    def complex_direct(
        self, a: Array, b: Array, conjugate: tuple[bool, bool], alpha: complex, beta: complex, c: Array
    ) -> bool:
        return False

    def direct(
        self,
        a: Array,
        b: Array,
        update: Update,
        where: Array | None = None,
        finite: bool = False,
        sparse: bool = False,
    ) -> None:
        if not update.c.size:
            return
        if sparse and len(b) >= WARP:
            (specials,) = self._send(np.zeros(len(b), np.uint64))
            self._launch_sparse("direct_sparse", (a, b, *update_fields(update)), 1.0, specials)
            return
        count, m, n = (1, *update.c.shape)[-3:]
        # Few long dot products get more threads each, and so more blocks.
        entries = min(max(update.c.size // _BLOCKS_WANTED, 16 * THREADS // (a.shape[-1] + 1), 1), THREADS)
        width = min(n, max(int(entries**0.5), entries // m))
        height = min(m, entries // width)
        layers = entries // (height * width)
        blocks = parts(count, layers) * parts(m, height) * parts(n, width)
        by_rows = lies_by_rows(a if m >= n else b)
        self._launch("direct", blocks, a, b, *update_fields(update), where, layers, height, width, by_rows)
