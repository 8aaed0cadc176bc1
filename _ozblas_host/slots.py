"""Import slots: the words in which the dynamic linker stores the addresses of other libraries' routines."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from .hooks import hooks, lock

# Wheels put "scipy_" before a name, and builds with 64-bit integers may put "64" after it.
_SYMBOL = re.compile(r"(?:scipy_)?(?:cblas_(\w+?)(?:64_|_64)?|(\w+?)(?:_64_|_64|_))")


class Slot(NamedTuple):
    symbol: str
    address: int
    original: int
    read_only: bool

    @property
    def routine(self) -> str:
        """The routine's plain name, such as "dgemm"."""
        match = _SYMBOL.fullmatch(self.symbol)
        return (match[1] or match[2]) if match else self.symbol

    @property
    def plain_symbol(self) -> str:
        """The symbol without what a build has added, such as "dgemm_" or "cblas_dgemm"."""
        return re.sub(r"^scipy_|64_$|_64$" if self.cblas else r"^scipy_|(?<=_)64_?$", "", self.symbol)

    @property
    def cblas(self) -> bool:
        return "cblas_" in self.symbol


_found: dict[str, list[Slot]] = {}


def blas_slots(path: str) -> list[Slot]:
    """The slots through which the loaded module at `path` imports BLAS and LAPACK, as they were at first."""
    with lock:
        if path not in _found:
            _found[path] = sorted(map(Slot._make, hooks.find_slots(path, [])), key=lambda slot: slot.address)
        return _found[path]


def named_slots(path: str, *symbols: str) -> list[Slot]:
    return list(map(Slot._make, hooks.find_slots(path, symbols)))


def slots_into(path: str, libraries: list[tuple[int, int]]) -> list[Slot]:
    """The slots through which the library at `path` imports any function from those at these addresses."""
    with suppress(RuntimeError):  # it has been unloaded since, or lies in a namespace of its own
        return list(map(Slot._make, hooks.find_slots_into(path, libraries))) if libraries else []
    return []


def packed(writes: Iterable[tuple[Slot, int]]) -> bytes:
    """Slots and the addresses to put in them, as `hooks.write_slots` takes them."""
    words = [word for slot, target in writes for word in (slot.address, target, slot.read_only)]
    return struct.pack(f"{len(words)}Q", *words)
