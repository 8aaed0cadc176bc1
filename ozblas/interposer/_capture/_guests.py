"""Pins and counts the BLAS calls of *guests*: compiled code that belongs to neither NumPy nor SciPy.

A guest's threads may run while the thread that started them holds the GIL, so its calls must never enter Python.
They get no hooks. Each slot points at a tally, which leads to the guests' own pinned copy or to the original.
"""

from __future__ import annotations

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from _ozblas_host.hooks import hooks, lock
from _ozblas_host.integers import has_wide_integers
from _ozblas_host.libraries import Library, Refused, is_blas, is_openmp, library_of
from _ozblas_host.private_copy import copy_of
from _ozblas_host.slots import Slot, packed, slots_into

from . import _tallies

# A library's settings, memory and error messages.
_COMPUTES_NOTHING = re.compile(
    r"(scipy_)?(openblas|goto|gotoblas|flexiblas|blas_(memory|thread|cpu)|bli_(info|thread|arch)|xerbla|lsame|_)"
    r"|mkl_(\w*_)?(get|set|free|[mc]alloc|verbose|version|cbwr|finalize)",
    re.IGNORECASE,
)

reached: set[str] = set()
"""The folders of the BLAS libraries whose callers are known, so that a call cannot go unnoticed."""


class _Guest:
    def __init__(self, path: str, slots: list[Slot], has_threads: bool) -> None:
        self.name, self._slots, self._has_threads = "/".join(path.split("/")[-2:]), slots, has_threads
        self._writes: dict[bool | None, bytes] = {None: packed((slot, slot.original) for slot in slots)}

    def apply(self, pinned: bool | None) -> None:
        """With None the slots are restored."""
        if pinned not in self._writes:
            targets = (_tallies.counted(slot.routine, *self._target(slot, pinned)) for slot in self._slots)
            self._writes[pinned] = packed(zip(self._slots, targets, strict=True))
        hooks.write_slots(self._writes[pinned])

    def _target(self, slot: Slot, pinned: bool | None) -> tuple[int, str]:
        """Where a slot's calls go, and the caveat that they cause."""
        if not pinned:
            return slot.original, ""
        library = library_of(slot.original)
        try:
            twin = copy_of(library, has_wide_integers(library, slot.symbol), True, for_guests=True).twin(
                slot, library
            )
        except Refused as cause:
            return slot.original, f"{self.name} called {library.name}, which could not be pinned: {cause}."
        if twin is None:
            return slot.original, without_twin(self.name, slot, library)
        if self._has_threads and os.environ.get("OMP_NUM_THREADS") != "1":
            return twin, (
                f"{self.name} called BLAS, which was pinned, but it also shares out its own sums with OpenMP. "
                "Their bits change with the number of threads. Set OMP_NUM_THREADS=1 before Python starts."
            )
        return twin, ""


def without_twin(caller: str, slot: Slot, library: Library) -> str:
    """The caveat for a routine that no private copy has."""
    return (
        f"{caller} called {slot.symbol} of {library.name}, which ozblas cannot pin. Its bits may depend on the CPU "
        "and on the number of threads. Hold that library to one kernel and one thread by its own settings."
    )


class _Loaded(NamedTuple):
    path: str
    span: tuple[int, int]
    guest: _Guest | None = None


_loaded: dict[tuple[str, tuple[int, int]], _Loaded] = {}
_pinned: bool | None = None  # None while the guests are left alone
_loading = 0


def _new_guests() -> list[_Guest]:
    present = hooks.loaded_libraries()
    new = [entry for entry in present if entry not in _loaded]
    if not new:
        return []
    _loaded.update({(name, span): _Loaded(os.path.realpath(name), span) for name, span in new})
    libraries = [_loaded[entry] for entry in present]
    blas = [library.span for library in libraries if is_blas(library.path)]
    openmp = [library.span for library in libraries if is_openmp(library.path)]
    packages = [sys.modules[name].__path__[0] for name in ("numpy", "scipy") if name in sys.modules]
    hooked = tuple(os.path.realpath(folder) + "/" for folder in packages)
    guests = []
    for name, span in new:
        path = _loaded[name, span].path
        # The program itself and the kernel's library have no folder, and our copies lie under /proc.
        if "/" not in name or name.startswith("/proc/") or is_blas(path) or path.startswith(hooked):
            continue
        slots = slots_into(name, blas)
        reached.update(os.path.dirname(library_of(slot.original).path) for slot in slots)
        if slots := [slot for slot in slots if not _COMPUTES_NOTHING.match(slot.symbol)]:
            guests.append(_Guest(path, slots, has_threads=bool(slots_into(name, openmp))))
            _loaded[name, span] = _Loaded(path, span, guests[-1])
    return guests


def look() -> None:
    """Take in the guests that have been loaded since the last time. That is too late unless we saw them load."""
    with lock:
        for guest in _new_guests() if _pinned is not None else ():
            guest.apply(_pinned)
            if not _loading:
                _tallies.caveats[
                    f"{guest.name} was loaded in a way that ozblas does not see, and may have called BLAS before "
                    "it was found. Load it earlier with ctypes.CDLL."
                ] += 1


@contextmanager
def loading() -> Iterator[None]:
    """Surrounds the loading of a library, which may bring guests with it."""
    global _loading
    with lock:
        look()
        _loading += 1
    try:
        yield
    finally:
        with lock:
            try:
                look()
            finally:
                _loading -= 1


def open_with_ctypes(dlopen: Callable[..., int], name: Any, *mode: int) -> int:
    """Takes the calls with which ctypes loads a library."""
    if lock._is_owned():  # type: ignore[attr-defined]  # it is one of our copies
        return dlopen(name, *mode)
    before = set(_loaded)
    with loading():
        handle = dlopen(name, *mode)
    # If it is a BLAS, `find_with_ctypes` will see who wants its routines.
    file = os.path.basename(os.fsdecode(name or ""))
    new = [_loaded[entry].path for entry in set(_loaded) - before if os.path.basename(entry[0]) == file]
    reached.update(os.path.dirname(path) for path in new if is_blas(path))
    return handle


def find_with_ctypes(find: Callable[..., Any], library: ctypes.CDLL, symbol: Any) -> Any:
    """Takes the calls with which ctypes finds a function. Its callers go through no slot."""
    function = find(library, symbol)
    address = ctypes.cast(function, ctypes.c_void_p).value or 0
    for loaded in list(_loaded.values()) if not _COMPUTES_NOTHING.match(str(symbol)) else ():
        if loaded.span[0] <= address < loaded.span[1] and is_blas(loaded.path):
            _tallies.caveats[
                f"The program took {symbol} from {loaded.path} with ctypes, so ozblas does not see its calls. "
                "Call it through scipy.linalg.blas or scipy.linalg.lapack."
            ] += 1
    return function


def redirect(pinned: bool | None) -> None:
    """Count all guests' calls, and pin them if `pinned`. None restores their slots."""
    global _pinned
    if sys.platform != "linux" or pinned is _pinned is None:
        return
    look()
    _pinned = pinned
    _new_guests()
    for loaded in list(_loaded.values()):
        if loaded.guest:
            loaded.guest.apply(pinned)
