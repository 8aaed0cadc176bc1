"""What every call of a C++ stage needs: the kernel, the threads, and the update as plain fields."""

from __future__ import annotations

from typing import Any

from ..._model._update import Update
from ..._model._wide_loops import WideLoops
from .._host import HostBackend
from ._kernels import Kernel
from ._rows import NativeRows
from ._threads import thread_count
from ._wide_loops import NativeWideLoops

# Below this many elements or terms, waking a second thread costs more than it saves.
_WORTH_A_THREAD = 1 << 14


def update_fields(update: Update) -> tuple[Any, ...]:
    (fraction, exponent), (_, beta, c, single, (low, high)) = update.split_alpha(), update
    return c, fraction, exponent, beta, single, low, high


class NativeStages(HostBackend):
    def __init__(self, kernel: Kernel, threads: int | None, workspace: int) -> None:
        super().__init__(workspace)
        self._kernel, self._threads = kernel, threads
        self.rows = NativeRows(kernel)
        self.wide: WideLoops | None = NativeWideLoops(self._team)

    def _team(self, size: int) -> tuple[int, int]:
        """The first two arguments of every stage."""
        if size < 2 * _WORTH_A_THREAD:
            return self._kernel.index, 1
        return self._kernel.index, min(thread_count(self._threads), size // _WORTH_A_THREAD)
