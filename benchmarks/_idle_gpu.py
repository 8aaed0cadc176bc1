"""Measures the time that Python spends on a call, by giving the CuPy back end a device that does nothing."""

from __future__ import annotations

import functools
import mmap
import sys
import time
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from ozblas import _engine
from ozblas._api._options import resolve
from ozblas._api._prepare import as_factors
from ozblas._model._update import Update
from ozblas._planning._forecast import Forecast
from ozblas._tiles._operand import Operand
from ozblas.backends.cupy._backend import CupyBackend
from ozblas.backends.cupy._launch import job

#: A workspace in which every product is one tile.
UNLIMITED = 1 << 50


class _Array(np.ndarray):
    data: Any = SimpleNamespace(ptr=0)

    def set(self, source: np.ndarray) -> None:
        self[...] = source


def _empty(size: int, dtype: Any) -> _Array:
    """Nothing writes to a large array, and a mapping that is read-only takes no memory."""
    if size < 1 << 22:
        return np.empty(size, dtype).view(_Array)
    memory = mmap.mmap(-1, size * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE, mmap.PROT_READ)
    return np.frombuffer(memory, dtype).view(_Array)


_DEVICE = SimpleNamespace(id=0, mem_info=(UNLIMITED, UNLIMITED), cublas_handle=0)
_CUPY = SimpleNamespace(
    empty=_empty,
    asnumpy=lambda x, order: np.array(x),
    cuda=SimpleNamespace(Device=lambda: _DEVICE),
    get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0, get_limit=lambda: 0),
)
_KERNELS: Any = SimpleNamespace(launch=lambda name, blocks, *fields: job(*fields))


class PythonTime(NamedTuple):
    """Seconds before the first int8 product is queued, and after. The GPU is at work during the latter."""

    before: float
    after: float


@functools.cache
def python_time(n: int) -> PythonTime:
    """This CPU's time for an n x n product of normal entries under "auto", in one tile and with no repair."""
    row, settings = np.random.default_rng(0).standard_normal((1, n)), resolve({})
    host = as_factors(row, row.T, settings)[0]
    statistics = functools.cache(lambda norm_bits: np.repeat(host.scan(row, None, norm_bits), n, axis=1))

    class IdleBackend(CupyBackend):
        rows = host.rows

        def scan(self, x: Any, scale: Any, norm_bits: int) -> np.ndarray:
            out = super().scan(x, scale, norm_bits)
            out[...] = statistics(norm_bits)
            return out

    x = _empty(n * n, float).reshape(n, n)
    queued: list[float] = []

    def multiply() -> PythonTime:
        queued.clear()
        start, backend = time.perf_counter(), IdleBackend(_CUPY, _KERNELS, UNLIMITED)
        _engine.run(backend, Operand(x), Operand(x.T), Update(1.0, 0.0, x), settings)
        return PythonTime(queued[0] - start, time.perf_counter() - queued[0])

    # Once it has freed a large array, as in most programs, malloc reuses memory in place of mapping fresh pages.
    np.empty(30 << 20, np.uint8)
    libraries: Any = SimpleNamespace(
        cublas=SimpleNamespace(gemmEx=lambda *_: queued.append(time.perf_counter()))
    )
    with (
        mock.patch.dict(sys.modules, {"cupy_backends.cuda.libs": libraries}),
        # The device computes nothing, so it cannot give the sample of entries that saves a modulus.
        mock.patch.object(Forecast, "share_above", lambda *_: 0.0),
    ):
        return min((multiply() for _ in range(100)), key=sum)
