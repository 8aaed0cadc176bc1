"""Which of the host's LAPACK routines a call reaches, and on how many threads."""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

import ozblas
from _ozblas_host import private_copy
from _ozblas_host.float_mode import default_mode
from _ozblas_host.hooks import WHY_MISSING, hooks
from _ozblas_host.integers import takes_wide_integers
from _ozblas_host.libraries import Refused, library_of
from _ozblas_host.openblas import is_wanted, unattainable
from _ozblas_host.slots import Slot, blas_slots

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


_pinned: ContextVar[bool | None] = ContextVar("lapack_bridge.pinned", default=None)


@functools.cache
def _originals() -> dict[str, Slot]:
    """SciPy's routines, whose original addresses bypass the interposer. There are none where that cannot run."""
    paths = [module.__file__ for module in (cython_blas, cython_lapack)] if hooks else []
    return {slot.routine: slot for path in paths for slot in blas_slots(path) if not slot.cblas}


def _pinned_address(name: str) -> int:
    if name not in _originals():
        raise Refused(
            f"the interposer cannot run here: {WHY_MISSING}" if WHY_MISSING else "SciPy has BLAS linked in"
        )
    slot = _originals()[name]
    library, wide = library_of(slot.original), takes_wide_integers(cython_lapack.__name__, slot.symbol)
    if (address := private_copy.copy_of(library, wide, pinned=True).twin(slot, library)) is None:
        raise Refused(f"the private copy of OpenBLAS has no {name}")
    return address


def _as_own_call(function: Callable[..., None]) -> Callable[..., None]:
    """The hooks inside a copy must leave this call's products alone, whatever block is open."""

    def call(*arguments: Any) -> None:
        before = hooks.set_own_calls(True)
        try:
            function(*arguments)
        finally:
            hooks.set_own_calls(before)

    return call


@functools.cache
def _routine(name: str, pinned: bool) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__.get(name) or cython_blas.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    if pinned:
        with suppress(Refused):  # `configured` has raised if the caller insisted
            return _as_own_call(prototype(_pinned_address(name)))
    return prototype(
        _originals()[name].original if name in _originals() else _capsule_pointer(capsule, signature)
    )


def routine(name: str) -> Callable[..., None]:
    """SciPy's routine, or its twin that gives the same bits on every CPU if the call is to be reproducible."""
    return _routine(name, bool(_pinned.get()) or private_copy.pinned_everywhere)


def _integer_type() -> Any:
    """LAPACK's integer, told from how many of eight bytes it writes."""
    version = np.full(3, -1, np.int64)
    routine("ilaver")(*(version[i:].ctypes.data for i in range(3)))
    return np.int64 if 0 <= version[0] < 2**31 else np.int32


INT = _integer_type()


@functools.cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


_turn = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must inherit neither the lock nor the limit
    os.register_at_fork(before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep OpenBLAS on the calling thread.

    Once woken, its workers spin for tens of milliseconds, on the cores that the next product needs. The limit
    belongs to the process and threadpoolctl lets only the thread that set it lift it, so callers take turns.
    """
    with _turn, _openblas().limit(limits=1):
        yield


@contextmanager
def configured(options: dict[str, Any]) -> Iterator[Any]:
    """Puts the options of one public routine in force, and gives the settings."""
    with default_mode(), ozblas.config(**options) as settings:
        if settings.reproducible:
            try:
                _pinned_address("dgemm")
            except Refused as cause:
                raise unattainable(str(cause)) from None
        # A routine that another one calls follows that one, whatever slices it has been given.
        token = _pinned.set(is_wanted(settings) if _pinned.get() is None else _pinned.get())
        try:
            yield settings
        finally:
            _pinned.reset(token)
