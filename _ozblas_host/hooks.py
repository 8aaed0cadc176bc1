"""Loads the compiled hooks, which exist only on Linux and Windows."""

from __future__ import annotations

import ctypes
import importlib
import os
import sysconfig
import threading
from contextlib import suppress
from typing import Any

from .threads import LIMIT

_INTERFACE = 3  # matches INTERFACE in ozblas/csrc/hooks/module.cpp

lock = threading.RLock()
"""Guards the slots, the private copies, the open sessions and their reports. Nothing is imported while it is held."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def _load() -> tuple[Any, str]:
    # Not `platform`, whose questions take Windows a long time to answer.
    here = f"{os.uname().sysname} on {os.uname().machine}" if os.name == "posix" else sysconfig.get_platform()
    if here not in ("Linux on x86_64", "Linux on aarch64", "win-amd64"):
        return None, f"it needs Linux on x86_64 or aarch64, or Windows on x86_64, and this is {here}"
    advice = "reinstall ozblas with a C++ compiler at hand"
    try:
        module = importlib.import_module("_ozblas_hooks")
    except ImportError as error:
        return None, f"its compiled module did not load ({error}); {advice}"
    if getattr(module, "INTERFACE", None) != _INTERFACE:
        return None, f"its compiled module is from another version of ozblas; {advice}"
    with suppress(ImportError, AttributeError):
        module.set_services(importlib.import_module("_ozblas_core").SERVICES, ctypes.addressof(LIMIT))
    return module, ""


hooks, WHY_MISSING = _load()
