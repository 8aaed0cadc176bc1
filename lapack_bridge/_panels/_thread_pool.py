"""Threads for the host's share of a factorization.

OpenBLAS's own threads would change the bits with their number, and would spin on the cores that the next
product needs. So a panel is cut into pieces by its shape alone, and each piece runs on one thread.
"""

from __future__ import annotations

import contextvars
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress

import ozblas

# Each thread takes one of OpenBLAS's work buffers. A wheel's has 128, and may keep 64 for threads of its own.
_MOST_THREADS = 48


class Crew:
    """The calling thread and its helpers, which start when first needed and last until `dismiss`."""

    def __init__(self) -> None:
        self._size = 0
        self._helpers: ThreadPoolExecutor | None = None

    def share(self, work: Callable[[slice], object], stop: int, step: int, start: int = 0) -> None:
        """Call `work` on each piece of `step` indices from `start` to `stop`. The pieces must be independent."""
        pieces = deque(slice(i, min(i + step, stop)) for i in range(start, stop, step))

        def drain() -> None:
            while True:
                try:
                    piece = pieces.popleft()
                except IndexError:
                    return
                work(piece)

        helping: list[Future[None]] = []
        try:
            with suppress(RuntimeError):  # no more threads can be started, so the others do it all
                for _ in range(self._count(len(pieces)) - 1):
                    self._helpers = self._helpers or ThreadPoolExecutor(self._size - 1, "lapack_bridge")
                    helping.append(self._helpers.submit(contextvars.copy_context().run, drain))
            drain()
        finally:
            pieces.clear()  # after Ctrl-C, no new piece is begun
            helping = [future for future in helping if not future.cancel()]
            if helping:
                wait(helping)
        for future in helping:
            future.result()

    def _count(self, pieces: int) -> int:
        """How many threads this many pieces get: up to as many as the products use."""
        if pieces > 1 and not self._size:
            self._size = min(ozblas.info()["threads"], _MOST_THREADS)
        return min(pieces, self._size)

    def dismiss(self) -> None:
        if self._helpers is not None:
            self._helpers.shutdown()
