"""Where ozblas is faster than NumPy and SciPy. ``python -m benchmarks.gains --write`` measures `_gains.json`."""

from __future__ import annotations

import functools
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ozblas._api._plan import plan
from ozblas._model._settings import Settings
from ozblas.backends.native import _kernels
from ozblas.backends.native._threads import thread_count

TABLE = Path(__file__).with_suffix(".json")
_SAMPLE = 8  # rows and columns
_USUAL_PRODUCTS = 16  # int8 products for float64 entries of ordinary sizes, on which the table was measured


class Gain(NamedTuple):
    """A call gains if no side is under `side`, and it has the work of square matrices of this `order`."""

    side: int
    order: int
    ratio: float = 1.0
    """Our time over the native one, at the largest size that was timed."""

    def covers(self, m: int, n: int, k: int) -> bool:
        return min(m, n, k) >= self.side and m * n * k >= self.order**3


@functools.cache
def _table() -> dict[str, Any]:
    return json.loads(TABLE.read_text())


def device(settings: Settings) -> str:
    """What computes under these settings: a kernel, or a back end that has none."""
    if settings.backend in ("auto", "native") and not _kernels.WHY_MISSING:
        return _kernels.select_kernel(settings.kernel).name
    return "cupy" if settings.backend == "cupy" else "numpy"


@functools.lru_cache(maxsize=64)
def gains(settings: Settings) -> dict[str, Gain]:
    """By the name of a product's type, or "solve". Every kernel gains at least where the portable one does.

    "int16" stands for integers of any type whose entries fit in 16 bits, and so on.
    """
    name, found = device(settings), {}
    for row in ("portable", name) if name in _kernels.supported_kernels() else (name,):
        found.update(_table().get(row, {}).get("gains", {}))
    return {case: Gain(*gain) for case, gain in found.items()}


def least_solve(settings: Settings) -> float:
    """The order from which a solve gains. Its steps after the factorization hardly gain from threads, and LU does."""
    gain, timed = gains(settings).get("solve"), _table().get(device(settings), {}).get("threads", 2)
    return gain.order * max(1, thread_count(None) / timed) if gain else math.inf


def never_gains_on_float64(settings: Settings) -> bool:
    """Whether that was measured. It is False where we have no figures."""
    return device(settings) in _table() and "float64" not in gains(settings)


def _width(x: np.ndarray) -> int:
    """The bits of the narrowest signed type that holds these integers, or 64."""
    largest = max(int(x.max()), ~int(x.min()))
    return next((bits for bits in (8, 16, 32) if largest < 1 << (bits - 1)), 64)


def _steps(a: np.ndarray, b: np.ndarray) -> float:
    """The terms that NumPy reads for an entry of a boolean product, on average. It stops at the first true one."""
    rows, columns = (x[0, :: len(x[0]) // _SAMPLE + 1] for x in (a, b.swapaxes(1, 2)))
    terms = rows[:, None] & np.ascontiguousarray(columns)
    terms[..., -1] = True
    return terms.argmax(axis=2).mean() + 1


def integers_gain(a: np.ndarray, b: np.ndarray, settings: Settings) -> bool:
    """For two stacks that would gain if their entries were small: whether they do with the entries that they have."""
    found, sides = gains(settings), (a.shape[1], b.shape[2], a.shape[2])
    if a.dtype == bool:
        small, k = found["int8"], sides[2]
        return _steps(a, b) >= min(0.75 * k, 0.5 * small.order + small.ratio * k)

    def gains_with(bits: int) -> bool:
        return f"int{bits}" in found and found[f"int{bits}"].covers(*sides)

    return gains_with(8 * a.itemsize) or gains_with(max(_width(a), _width(b)))


def is_ordinary(a: np.ndarray, b: np.ndarray, options: dict[str, Any]) -> bool:
    """Whether two float64 or complex128 matrices are scaled well enough to cost what the table expects."""
    return 0 < plan(a.real, b.real, **options).products <= _USUAL_PRODUCTS
