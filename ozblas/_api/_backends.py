"""The choice among the back ends."""

from __future__ import annotations

import functools
import importlib.util
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._model._arrays import Array
from .._model._protocol import Backend
from .._model._settings import Settings
from ..backends.cupy._backend import CupyBackend, cupy_backend
from ..backends.native import _kernels
from ..backends.native._backend import NativeBackend
from ..backends.native._rows import NativeRows
from ..backends.numpy._backend import NumpyBackend
from ._selftest import failures


def available_backends() -> dict[str, str]:
    """For each back end, why it cannot be imported, or an empty string."""
    has_cupy = sys.modules.get("cupy") or importlib.util.find_spec("cupy")
    no_cupy = "CuPy is not installed; install ozblas with the extra cuda12 or cuda13"
    return {"numpy": "", "native": _kernels.WHY_MISSING, "cupy": "" if has_cupy else no_cupy}


@functools.cache
def _warn_of_missing_core(reason: str) -> None:
    warnings.warn(f"ozblas is running on its slow numpy back end: {reason}", RuntimeWarning, stacklevel=2)


@functools.lru_cache(maxsize=64)
def _host_backend(name: str, threads: int | None, workspace: int, kernel: str | None) -> Backend:
    if name == "native" and _kernels.WHY_MISSING:
        raise RuntimeError(f"the native back end is not available: {_kernels.WHY_MISSING}")
    if name == "auto" and _kernels.WHY_MISSING:
        _warn_of_missing_core(_kernels.WHY_MISSING)
    if name == "numpy" or _kernels.WHY_MISSING:
        return NumpyBackend(workspace)
    return NativeBackend(_kernels.select_kernel(kernel), threads, workspace)


def host_backend(settings: Settings) -> Backend:
    """The back end for work that only the host can do, even if the settings name the GPU."""
    name = "auto" if settings.backend == "cupy" else settings.backend
    return _host_backend(name, settings.threads, settings.workspace, settings.kernel)


def device_backend(workspace: int, arrays: Sequence[Array]) -> CupyBackend:
    """The back end on the current GPU, which must first pass the self-test."""
    backend = cupy_backend(workspace, arrays, failures)
    if not _kernels.WHY_MISSING:  # the planning runs on the host, and is faster with the compiled core
        backend.rows = NativeRows(_kernels.widest_vectors())
    return backend


def select_backend(settings: Settings, *arrays: Any) -> Backend:
    """The back end that the settings name or, under "auto", the one for the arrays' device."""
    cupy = sys.modules.get("cupy")
    on_device = [x for x in arrays if isinstance(x, cupy.ndarray)] if cupy else None
    if settings.backend == "cupy" or (on_device and settings.backend == "auto"):
        return device_backend(settings.workspace, on_device or [])
    if on_device:
        raise ValueError(f"backend={settings.backend!r} cannot read CuPy arrays; use 'cupy', or pass x.get()")
    return _host_backend(settings.backend, settings.threads, settings.workspace, settings.kernel)
