"""The numpy back end's floating-point dot products."""

from __future__ import annotations

import numpy as np

from ..._model import _state
from ..._model._arrays import Array
from ..._model._dots import CPU_DOT_PRICE
from ..._model._update import Update
from .._host import HostBackend
from . import _direct


class NumpyDots(HostBackend):
    dot_price = CPU_DOT_PRICE

    def _batch(self, bytes_each: int) -> int:
        """How many elements to take at a time, if each needs this many bytes of temporaries."""
        return max(min(self.workspace // 8, 6 << 20) // bytes_each, 128)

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
        with _state.own_arithmetic():
            for index in np.ndindex(a.shape[:-2]):
                _direct.direct(
                    a[index], b[index], update._replace(c=update.c[index]), where, self._batch(192)
                )
