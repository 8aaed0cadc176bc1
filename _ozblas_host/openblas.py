"""Recognises the OpenBLAS of the wheels of NumPy, SciPy and scipy-openblas, the only BLAS that is ever copied."""

from __future__ import annotations

import ctypes
import re
from functools import cached_property
from typing import Any

from .libraries import Library, Refused, address_of, load_address


def is_wanted(settings: Any) -> bool:
    """Whether ozblas's settings call for a pinned copy: if they ask for one, and by default under "exact"."""
    return bool(settings.slices == "exact" if settings.reproducible is None else settings.reproducible)


def unattainable(cause: str) -> RuntimeError:
    return RuntimeError(
        f"reproducible=True cannot be had, because {cause}. It needs Linux, on AArch64 or on an x86-64 CPU with "
        "AVX2. Leave the option out to run without that promise"
    )


class OpenBlas:
    """Making one raises `Refused` if the library is built in an unknown way."""

    def __init__(self, library: Library) -> None:
        self.library = library
        self._handle = library.handle()
        self.base = load_address(self._handle)
        for self._prefix, self._ending in ((p, e) for p in ("scipy_", "") for e in ("", "64_")):
            if self.find(self.c_symbol("openblas_get_config")):
                break
        with_openmp = self.ask("openblas_get_parallel", ctypes.c_int) == 2
        if with_openmp or not re.match(r"OpenBLAS 0\.3\.(1[89]|[2-9]\d)\b.*DYNAMIC_ARCH", self.configuration):
            raise Refused(
                f"{library.name} is built in a way that ozblas does not know ({self.configuration})"
            )
        self.wide = "USE64BITINT" in self.configuration
        threads = re.search(r"MAX_THREADS=(\d+)", self.configuration)
        self.buffers = max(50, 2 * int(threads[1]) if threads else 0)
        """How many work buffers its table holds, and so how many calls it can serve at once."""

    @cached_property
    def configuration(self) -> str:
        return self.ask("openblas_get_config", ctypes.c_char_p).decode()

    def c_symbol(self, name: str) -> str:
        return f"{self._prefix}{name}{self._ending}"

    def fortran_symbol(self, name: str) -> str:
        return self.c_symbol(name + "_")

    def find(self, symbol: str) -> int | None:
        """Where a routine lies in the library, and so in every copy of it."""
        address = address_of(self._handle, symbol)
        return address - self.base if address and address in self.library.code else None

    def offset(self, symbol: str) -> int:
        """`find` for a routine that must be there."""
        if (offset := self.find(symbol)) is None:
            raise Refused(f"{self.library.name} has no routine {symbol}")
        return offset

    def ask(self, name: str, kind: type, base: int | None = None) -> Any:
        """The answer of one of OpenBLAS's own functions, in this library or in the copy at `base`."""
        return ctypes.CFUNCTYPE(kind)((base or self.base) + self.offset(self.c_symbol(name)))()
