"""The limit on the work for one general eigenproblem."""

from __future__ import annotations

from .._deciding._loop import Stalled

_OVERHEAD = 1e7  # Python's share of a step, in operations


class Budget:
    """Ends a refinement that would take hours. It counts operations and never reads a clock."""

    def __init__(self, n: int) -> None:
        self._left = 1e11 + 1e9 * n + 300.0 * n**3

    def spend(self, operations: float) -> None:
        self._left -= operations + _OVERHEAD
        if self._left < 0:
            raise Stalled
