"""The shared libraries in this process, and which of them are a BLAS."""

from __future__ import annotations

import ctypes
import os
import re
from dataclasses import dataclass

from .hooks import lock
from .memory_map import readable_memory

_BLAS = re.compile(
    r"lib(\w*openblas|(c|ref|flexi|[st]at)?(blas|lapacke?)(_?64_?)?\b|blis|mkl_|armpl|[st]?atlas)"
)
_IN_WHEEL = re.compile(r"/(numpy|scipy)\.libs/lib(scipy_)?openblas[^/]*\.so$")


class Refused(Exception):
    """A private copy of a library cannot be had. The message gives the cause."""


def is_blas(path: str) -> bool:
    """Whether the file's name is that of a BLAS or LAPACK library."""
    return _BLAS.match(os.path.basename(path)) is not None


def is_openmp(path: str) -> bool:
    return re.match(r"lib[gi]?omp", os.path.basename(path)) is not None


@dataclass(frozen=True)
class Library:
    """A loaded shared library: its file, and the addresses of its code."""

    path: str
    code: range
    loaded_as: str = ""
    """The name under which the loader knows it, if that is not `path`."""

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def is_in_wheel(self) -> bool:
        """Whether it is the OpenBLAS of NumPy's or SciPy's wheel from PyPI."""
        return _IN_WHEEL.search(self.path) is not None

    def handle(self) -> ctypes.CDLL:
        return ctypes.CDLL(self.loaded_as or self.path, os.RTLD_NOLOAD | os.RTLD_LAZY)


_libraries: list[Library] = []


def library_of(routine: int) -> Library:
    """The library that holds the routine at this address."""
    with lock:
        for library in _libraries:
            if routine in library.code:
                return library
        found = Library("an unknown library", range(routine, routine + 1))
        for piece in readable_memory():
            if routine in piece.span:
                found = Library(piece.path, piece.span)
        _libraries.append(found)
        return found


def load_address(library: ctypes.CDLL) -> int:
    return ctypes.c_size_t.from_address(library._handle).value  # a handle is a link_map, and this comes first


def address_of(library: ctypes.CDLL, symbol: str) -> int | None:
    """Where the library, or one that it needs, has this function."""
    try:
        return ctypes.cast(library._FuncPtr((symbol, library)), ctypes.c_void_p).value
    except AttributeError:
        return None
