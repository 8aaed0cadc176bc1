"""A factor of a product, with what is already known of it."""

from __future__ import annotations

from typing import Any

from .._model._arrays import Array
from .._model._protocol import Backend
from .._model._scan import RowStatistics
from .._model._scan_parts import Scale


class Operand:
    """A, or B transposed: every stage treats both as rows with k along axis 1.

    The operand stands for ``x * scale``, where `scale` holds a power of two or zero for each column.
    `planes` is a prepared operand's store of encodings.
    """

    __slots__ = ("_statistics", "planes", "scale", "x")

    def __init__(
        self,
        x: Array,
        scale: Scale | None = None,
        statistics: RowStatistics | None = None,
        planes: dict[str, tuple[Any, Array]] | None = None,
    ) -> None:
        self.x, self.scale, self._statistics, self.planes = x, scale, statistics, planes

    @property
    def shape(self) -> tuple[int, int]:
        """That of `x`, which a complex operand knows without making `x`."""
        return self.x.shape

    def statistics(self, backend: Backend) -> RowStatistics:
        """Scans the operand on first use."""
        if self._statistics is None:
            self._statistics = RowStatistics(backend, self.x, self.scale)
        return self._statistics

    def part(self, rows: slice, depth: slice) -> Array:
        """What the back end encodes for a tile."""
        return self.x[rows, depth]

    def rows(self, backend: Backend, which: slice) -> Operand:
        """A view of some rows."""
        return Operand(self.x[which], self.scale, self.statistics(backend)[which])

    def moved(self, backend: Backend) -> Operand:
        """This operand in the back end's memory. A prepared one keeps that copy with its planes."""
        store = {} if self.planes is None else self.planes
        if backend.name not in store:
            store[backend.name] = None, backend.from_host(self.x)
        x = store[backend.name][1]
        return self if x is self.x else Operand(x, self.scale, self._statistics, self.planes)


class Words(Operand):
    """An operand that is the sum of a stack of float64 matrices, its words. `statistics` are those of the first."""

    __slots__ = ("words",)

    def __init__(self, words: Array, statistics: RowStatistics) -> None:
        super().__init__(words[0], None, statistics)
        self.words = words

    def part(self, rows: slice, depth: slice) -> Array:
        return self.words[:, rows, depth]
