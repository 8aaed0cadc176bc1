"""What the two back ends on the CPU have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._protocol import Array, Host

# One buffer up to this size is kept between calls: fresh pages cost a mid-sized product a tenth of its time.
_MOST_KEPT = 256 << 20
_kept: list[Host] = []


class HostBackend:
    xp: Any = np

    def __init__(self, workspace: int) -> None:
        self.workspace = workspace

    def from_host(self, x: Array) -> Array:
        return x

    def to_host(self, x: Array) -> Host:
        return x

    def largest_tile(self, m: int, n: int, k: int) -> tuple[int, int, int]:
        # Sums stay near the cache when tiles are about as tall as they are deep.
        width = min(n, 8192)
        return min(max(k, (1 << 21) // width), 8192), width, min(max(4 * min(m, n), 4096), 16384)

    @contextmanager
    def scratch(self, size: int) -> Iterator[Array]:
        try:
            buffer = _kept.pop()
        except IndexError:
            buffer = np.empty(0, np.uint8)
        if buffer.size < size + 64:
            del buffer
            buffer = np.empty(size + 64, np.uint8)
        start = -buffer.__array_interface__["data"][0] % 64
        yield buffer[start : start + size]
        if buffer.size <= _MOST_KEPT:
            _kept[:] = [buffer]
