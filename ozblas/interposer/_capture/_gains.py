"""Where ozblas is faster than NumPy and SciPy. ``python -m benchmarks.gains --write`` measures `_gains.json`."""

from __future__ import annotations

import functools
import json
from pathlib import Path
from typing import Any, NamedTuple

from ozblas._model._settings import Settings
from ozblas.backends.native import _kernels

TABLE = Path(__file__).with_suffix(".json")


class Gain(NamedTuple):
    """A call gains if no side is under `side`, and it has the work of square matrices of this `order`."""

    side: int
    order: int


@functools.cache
def _table() -> dict[str, Any]:
    return json.loads(TABLE.read_text())


def device(settings: Settings) -> str:
    """What computes under these settings: a kernel, or a back end that has none."""
    if settings.backend in ("auto", "native") and not _kernels.WHY_MISSING:
        return _kernels.select_kernel(settings.kernel).name
    return "cupy" if settings.backend == "cupy" else "numpy"


def gains(settings: Settings) -> dict[str, Gain]:
    """By the name of a product's type, or "solve". A kernel that was never timed is as fast as the portable one."""
    name = device(settings)
    row = _table().get(name) or (_table()["portable"] if name in _kernels.supported_kernels() else {})
    return {case: Gain(*gain) for case, gain in row.get("gains", {}).items()}


def never_gains_on_float64(settings: Settings) -> bool:
    """Whether that was measured. It is False where we have no figures."""
    return device(settings) in _table() and "float64" not in gains(settings)
