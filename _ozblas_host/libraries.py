"""The shared libraries in this process, and which of them are a BLAS."""

from __future__ import annotations

import ctypes
import functools
import mmap
import os
import re
from contextlib import suppress
from dataclasses import dataclass

from .hooks import lock
from .memory_map import readable_memory

_BLAS = re.compile(
    r"lib(\w*openblas|(c|ref|flexi|[st]at)?(blas|lapacke?)(_?64_?)?\b|blis|mkl_|armpl|[st]?atlas)"
)
_OWN_KERNELS = re.compile(r"(lib)?torch_cpu|xla_extension|libjax_")
# A BLAS with kernels for several CPUs is large, and reads one of these variables. A GPU's libraries are not searched.
_LEAST_BLAS_BYTES = 4 << 20
_VARIABLES = b"MKL_ENABLE_INSTRUCTIONS", b"OPENBLAS_VERBOSE", b"BLIS_ARCH_TYPE"
_FOR_GPUS = re.compile(r"lib(cu|nv|nccl|roc|hip|torch_)")
_IN_WHEEL = re.compile(r"/(numpy|scipy)\.libs/lib(scipy_)?openblas[^/]*\.so$")


class Refused(Exception):
    """A private copy of a library cannot be had. The message gives the cause."""


def is_blas(path: str) -> bool:
    """Whether the file's name is that of a BLAS or LAPACK library."""
    name = os.path.basename(path)
    return _BLAS.match("lib" + name.removeprefix("lib") if name.endswith(".dll") else name) is not None


@functools.cache
def has_blas_linked_in(path: str) -> bool:
    """Whether a library that is no BLAS by its name has one inside, whose calls go through no slot."""
    name = os.path.basename(path)
    if _OWN_KERNELS.match(name):
        return True
    with suppress(OSError):
        if not (is_blas(name) or _FOR_GPUS.match(name)) and os.path.getsize(path) > _LEAST_BLAS_BYTES:
            with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
                return any(data.find(variable) >= 0 for variable in _VARIABLES)
    return False


def is_openmp(path: str) -> bool:
    return re.match(r"lib[gi]?omp|(?i:vcomp)", os.path.basename(path)) is not None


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
