"""A second, private copy of a wheel's OpenBLAS, in which LAPACK calls our hooks in place of BLAS.

LAPACK's calls to BLAS are inside the library, where no import slot reaches them. So the library's file is copied
to memory, the entries of its BLAS routines are overwritten there with jumps to hooks, and that image is loaded.
The original is never touched. The copy has no threads of its own. A *pinned* copy also runs the same kernel on
every CPU, and so gives the same bits everywhere.
"""

from __future__ import annotations

import ctypes
import itertools
import mmap
import os
import shutil
import struct
from collections.abc import Iterator

from . import pinned_kernel
from .elf import Image
from .hooks import hooks, lock
from .known_results import wrong_routines
from .openblas import Library, OpenBlas, Refused, load_address
from .slots import named_slots, packed

# The hooks' operations (Op in csrc/hooks/arguments.h), and the types in which each exists.
_BLAS = {
    **dict.fromkeys(
        ("gemm", "symm", "syrk", "syr2k", "trmm", "trsm", "gemv", "ger", "trsv", "dot", "asum"), "sdcz"
    ),
    **dict.fromkeys(("hemm", "herk", "her2k", "gerc", "hemv", "dotc"), "cz"),
    "symv": "sd",
}
_OTHER_NAMES = {
    "cger": "cgeru",
    "zger": "zgeru",
    "cdot": "cdotu",
    "zdot": "zdotu",
    "casum": "scasum",
    "zasum": "dzasum",
}
_NOT_DIVERTED = ("trsv", "dot", "dotc")
# OpenBLAS has its own code for these, which bypasses the BLAS entries. Ours ends in their unblocked forms.
_LAPACK = {
    "getrf": "getf2",
    "potrf": "potf2",
    "trtri": "trti2",
    "lauum": "lauu2",
    "getrs": "",
    "gesv": "",
    "trtrs": "",
}

_loads = itertools.count()


def blas_routines() -> Iterator[tuple[str, str, str]]:
    """The name, type and operation of each BLAS routine that the hooks can compute."""
    for op, types in _BLAS.items():
        for letter in types:
            yield _OTHER_NAMES.get(letter + op, letter + op), letter, op


class Copy:
    def __init__(self, source: OpenBlas, pinned: bool) -> None:
        if pinned and not hooks.has_avx2():
            raise Refused("this CPU lacks AVX2")
        self._source = source
        self.table: int = hooks.new_copy(pinned, source.wide)
        """The address of what the hooks know of this copy."""
        kernels = [(letter, op, source.offset(symbol)) for letter, op, symbol in self._kernels()]
        self._base, constructors = self._load()
        for letter, op, offset in kernels:
            hooks.set_kernel(self.table, letter, op, self._base + offset)
        self._start(constructors, pinned)
        self._check(pinned)

    def twin(self, routine: int) -> int:
        """The address in the copy of the routine at this address in the original."""
        return routine - self._source.base + self._base

    def _kernels(self) -> Iterator[tuple[str, str, str]]:
        """A hook reaches a BLAS routine whose Fortran entry it has taken through the separate CBLAS entry."""
        source = self._source
        for name, letter, op in blas_routines():
            if op != "asum":
                yield letter, op, source.c_symbol(f"cblas_{name}{'_sub' * (letter in 'cz' and 'dot' in op)}")
        for letter, (op, leaf) in itertools.product("sdcz", {**_LAPACK, "laswp": "laswp"}.items()):
            if leaf:
                yield letter, op, source.fortran_symbol(letter + leaf)

    def _divert(self, image: Image) -> None:
        source = self._source
        lapack = ((letter + op, letter, op) for letter in "sdcz" for op in _LAPACK)
        for name, letter, op in (*blas_routines(), *lapack):
            if op not in _NOT_DIVERTED:
                offset = source.offset(source.fortran_symbol(name))
                hook = hooks.bind_blas(name, source.base + offset, letter, op, False, source.wide, True)
                hooks.set_copy(hook, self.table, 0)
                image.divert(offset, hooks.address(hook))
        offset = source.offset(source.fortran_symbol("ilaenv"))
        image.divert(offset, hooks.ilaenv_for_copy(source.base + offset, source.wide))

    def _load(self) -> tuple[int, range]:
        library = self._source.library
        with open(library.path, "rb") as original, open(os.memfd_create("ozblas-private"), "r+b") as file:
            shutil.copyfileobj(original, file, 1 << 20)
            file.flush()
            with mmap.mmap(file.fileno(), 0) as data:
                image = Image(data)
                if not image.has_code_of(self._source.base, library.mapped()):
                    raise Refused(f"the file {library.name} has changed since it was loaded")
                self._divert(image)
                image.keep_to_itself()
                self._variables = image.variables
                constructors = image.hold_back_constructors()
            # The loader takes a name that it has seen for the same library, and descriptors are reused.
            path = f"/proc/self/fd/{'./' * (1 + next(_loads))}{file.fileno()}"
            return load_address(ctypes.CDLL(path, os.RTLD_LOCAL | os.RTLD_NOW)), constructors

    def _start(self, constructors: range, pinned: bool) -> None:
        """OpenBLAS takes its kernel, cache size and threads from the environment, so the copy gets our getenv.

        It also gets the original's xerbla, which NumPy may have replaced to turn illegal arguments into errors.
        """
        slots = named_slots(self._source.library.path, "getenv", self._source.fortran_symbol("xerbla"))
        getenv = hooks.getenv_for_copy(pinned)
        moved = [slot._replace(address=self.twin(slot.address)) for slot in slots]
        hooks.write_slots(
            packed((slot, getenv if slot.symbol == "getenv" else slot.original) for slot in moved)
        )
        for entry in constructors:
            ctypes.CFUNCTYPE(None)(ctypes.c_size_t.from_address(self._base + entry).value)()

    def _check(self, pinned: bool) -> None:
        source, name = self._source, self._source.library.name
        kernel = source.ask("openblas_get_corename", ctypes.c_char_p, self._base).decode()
        threads = source.ask("openblas_get_num_threads", ctypes.c_int, self._base)
        if threads != 1 or (pinned and kernel != pinned_kernel.NAME):
            raise Refused(f"a copy of {name} started with the {kernel} kernel and {threads} threads")
        if pinned:
            self._check_kernel()
        own_calls = hooks.set_own_calls(True)
        try:
            wrong = wrong_routines(lambda routine: self._base + source.offset(source.fortran_symbol(routine)))
        finally:
            hooks.set_own_calls(own_calls)
        if wrong:
            raise Refused(f"a copy of {name} gave wrong results in {', '.join(wrong)}; please report this")

    def _check_kernel(self) -> None:
        source, name = self._source, self._source.library.name
        variables = b"".join(ctypes.string_at(self._base + span.start, len(span)) for span in self._variables)
        if other := pinned_kernel.with_other_blocks(variables):
            raise Refused(f"a copy of {name} cuts {', '.join(other)} into other blocks than on other CPUs")
        if other := pinned_kernel.with_other_bits(
            lambda routine: self._base + source.offset(source.c_symbol("cblas_" + routine))
        ):
            raise Refused(f"a copy of {name} rounds {', '.join(other)} differently than on other CPUs")


_copies: dict[tuple[Library, bool], Copy | str] = {}


def copy_of(library: Library, pinned: bool) -> Copy:
    """The library's copy, which is made on first use and kept. Raises `Refused` if there can be none."""
    with lock:
        if (library, pinned) not in _copies:
            try:
                _copies[library, pinned] = Copy(OpenBlas(library), pinned)
            except Refused as refusal:
                _copies[library, pinned] = str(refusal)
            except (OSError, RuntimeError, AttributeError, LookupError, ValueError, struct.error) as error:
                _copies[library, pinned] = f"the system refused a private copy of {library.name} ({error})"
        copy = _copies[library, pinned]
    if isinstance(copy, str):
        raise Refused(copy)
    return copy


pinned_everywhere = False
"""True while an `interpose` block that is reproducible is open. Direct calls of lapack_bridge are then pinned too."""
