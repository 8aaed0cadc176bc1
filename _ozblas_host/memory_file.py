"""Loads an edited image of an OpenBLAS file from memory, as a library that nothing else in the process can find."""

from __future__ import annotations

import ctypes
import itertools
import mmap
import os
import platform
import shutil
from collections.abc import Callable, Mapping

from .elf import Image
from .hooks import hooks
from .libraries import Refused, load_address
from .slots import named_slots, packed

_MEMFD_CREATE = {"x86_64": 319, "aarch64": 279}  # the numbers of the system call
_CLOSE_ON_EXEC = 1
# OpenBLAS ends the process if it cannot map a work buffer of 32 MB. There must be room for the copy's first one,
# for the first of NumPy's and of SciPy's own library in case a later copy is refused, and for the checks.
_ROOM = (3 * 32 + 16) << 20

_loads = itertools.count()


def _new_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("ozblas-private")
    # A Python that was built against an old C library, as conda-forge's is, lacks the function.
    libc = ctypes.CDLL(None, use_errno=True)
    descriptor = libc.syscall(_MEMFD_CREATE[platform.machine()], b"ozblas-private", _CLOSE_ON_EXEC)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def _check_room(path: str) -> None:
    needed = os.path.getsize(path) + _ROOM
    try:
        mmap.mmap(-1, needed, mmap.MAP_PRIVATE).close()
    except OSError:
        raise Refused(
            f"a copy of {os.path.basename(path)} needs {needed >> 20} MB of address space, and less is left "
            "(see ulimit -v)"
        ) from None


class PrivateLibrary:
    """The file at `path`, loaded after `edit` has changed its image. It cannot be called before `start`."""

    def __init__(self, path: str, edit: Callable[[Image], None]) -> None:
        _check_room(path)
        with open(path, "rb") as original, open(_new_file(), "r+b") as file:
            shutil.copyfileobj(original, file, 1 << 20)
            file.flush()
            with mmap.mmap(file.fileno(), 0) as data:
                image = Image(data)
                edit(image)
                image.keep_to_itself()
                self._constructors, self._variables = image.hold_back_constructors(), image.variables
            # A debugger opens the library by its name, so that name has our process's number and stays valid. The
            # loader takes a name that it has seen for the same library, and a program may close our descriptor.
            folder = f"/proc/{os.readlink('/proc/self')}/fd/{'./' * (1 + next(_loads))}"
            self.name = f"{folder}{os.dup(file.fileno())}"
        self.base = load_address(ctypes.CDLL(self.name, os.RTLD_LOCAL | os.RTLD_NOW))

    def start(self, pinned: bool, imports: Mapping[str, int]) -> None:
        """Run the constructors. `imports` has the addresses to be given for some of the library's imports.

        OpenBLAS takes its kernel, cache size and threads from the environment, so it also gets our getenv.
        """
        imports = {"getenv": hooks.getenv_for_copy(pinned), **imports}
        hooks.write_slots(packed((slot, imports[slot.symbol]) for slot in named_slots(self.name, *imports)))
        for entry in self._constructors:
            ctypes.CFUNCTYPE(None)(ctypes.c_size_t.from_address(self.base + entry).value)()

    def find_variable(self, value: bytes) -> int | None:
        """The address of these bytes among the library's variables."""
        for span in self._variables:
            if (place := ctypes.string_at(self.base + span.start, len(span)).find(value)) >= 0:
                return self.base + span.start + place
        return None
