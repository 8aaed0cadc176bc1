"""The back ends, and the choice among them. Nothing here is public."""

from __future__ import annotations

import functools
import importlib.util
import sys
import warnings
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .._options import Settings
    from ._protocol import Backend


def available_backends() -> dict[str, str]:
    """For each back end, why it cannot be imported, or an empty string."""
    from . import _kernels

    has_cupy = sys.modules.get("cupy") or importlib.util.find_spec("cupy")
    no_cupy = "CuPy is not installed; install ozblas with the extra cuda12 or cuda13"
    return {"numpy": "", "native": _kernels.WHY_MISSING, "cupy": "" if has_cupy else no_cupy}


@functools.cache
def _warn_of_missing_core(reason: str) -> None:
    warnings.warn(f"ozblas is running on its slow numpy back end: {reason}", RuntimeWarning, stacklevel=2)


@functools.lru_cache(maxsize=64)
def _host_backend(name: str, threads: int | None, workspace: int, kernel: str | None) -> Backend:
    from . import _kernels
    from ._native import NativeBackend
    from ._numpy import NumpyBackend

    if name == "native" and _kernels.WHY_MISSING:
        raise RuntimeError(f"the native back end is not available: {_kernels.WHY_MISSING}")
    if name == "auto" and _kernels.WHY_MISSING:
        _warn_of_missing_core(_kernels.WHY_MISSING)
    if name == "numpy" or _kernels.WHY_MISSING:
        return NumpyBackend(workspace)
    return NativeBackend(_kernels.select_kernel(kernel), threads, workspace)


def select_backend(settings: Settings, *arrays: Any) -> Backend:
    """The back end that the settings name or, under "auto", the one for the arrays' device."""
    cupy = sys.modules.get("cupy")
    on_device = [x for x in arrays if isinstance(x, cupy.ndarray)] if cupy else None
    if settings.backend == "cupy" or (on_device and settings.backend == "auto"):
        from ._cupy import cupy_backend

        return cupy_backend(settings.workspace, on_device or [])
    if on_device:
        raise ValueError(f"backend={settings.backend!r} cannot read CuPy arrays; use 'cupy', or pass x.get()")
    return _host_backend(settings.backend, settings.threads, settings.workspace, settings.kernel)
