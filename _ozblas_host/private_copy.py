"""A second, private copy of OpenBLAS, in which LAPACK calls our hooks in place of BLAS.

LAPACK's calls to BLAS are inside the library, where no import slot reaches them. So the library's file is copied
to memory, the entries of its BLAS routines are overwritten there with jumps to hooks, and that image is loaded.
The original is never touched. The copy has no threads of its own. A *pinned* copy also runs the same kernel on
every CPU, and so gives the same bits everywhere.

The library copied is NumPy's or SciPy's own if they are wheels from PyPI, and the stand-in for any other BLAS.
"""

from __future__ import annotations

import ctypes
import itertools
import struct
import sys
from collections.abc import Iterator

from . import pinned_kernel
from .alignment import align_kernels
from .elf import Image
from .hooks import hooks, lock
from .known_results import wrong_routines
from .libraries import Library, Refused
from .memory_file import PrivateLibrary
from .memory_map import readable_memory
from .openblas import OpenBlas
from .slots import Slot, named_slots
from .stand_in import stand_in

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

# MKL may return their complex result through a hidden argument, and nothing tells whether it does.
_RETURN_COMPLEX = ("cdotc", "cdotu", "zdotc", "zdotu", "cladiv", "zladiv")


def blas_routines() -> Iterator[tuple[str, str, str]]:
    """The name, type and operation of each BLAS routine that the hooks can compute."""
    for op, types in _BLAS.items():
        for letter in types:
            yield _OTHER_NAMES.get(letter + op, letter + op), letter, op


class Copy:
    def __init__(self, source: OpenBlas, replaced: Library, pinned: bool, for_guests: bool) -> None:
        if pinned and not hooks.can_pin():
            raise Refused("this CPU lacks AVX2")
        self._source, self._for_guests = source, for_guests
        # The other half of the buffers is for the library's routines that the hooks do not compute.
        self.table: int = hooks.new_copy(pinned, source.wide, for_guests, source.buffers // 2)
        """The address of what the hooks know of this copy."""
        kernels = [(letter, op, source.offset(symbol)) for letter, op, symbol in self._kernels()]
        self._loaded = PrivateLibrary(source.library.path, self._divert)
        self._base = self._loaded.base
        for letter, op, offset in kernels:
            hooks.set_kernel(self.table, letter, op, self._base + offset)
        # It gets the original's xerbla, which NumPy may have replaced to turn illegal arguments into errors.
        xerbla = named_slots(source.library.loaded_as or source.library.path, source.fortran_symbol("xerbla"))
        self._loaded.start(pinned, {"mmap": hooks.mmap_for_copy(), **{s.symbol: s.original for s in xerbla}})
        if not for_guests and replaced != source.library:
            self._report_as(replaced)
        self._check(pinned)

    def _report_as(self, replaced: Library) -> None:
        """Have the stand-in report illegal arguments as the BLAS that it replaces does. It has no slot for that."""
        source = self._source
        if (setter := source.find(source.c_symbol("openblas_set_xerbla"))) is not None:
            for slot in named_slots(replaced.path, "xerbla_64_" if source.wide else "xerbla_")[:1]:
                ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(self._base + setter)(slot.original)

    def twin(self, slot: Slot, library: Library) -> int | None:
        """The address in the copy of the routine that this slot imports from `library`, if the copy has one."""
        if library == self._source.library:
            return slot.original - self._source.base + self._base
        if "mkl" in library.name and slot.routine in _RETURN_COMPLEX:
            return None
        offset = self._source.find(self._source.c_symbol(slot.plain_symbol))
        return None if offset is None else self._base + offset

    def _cblas(self, name: str) -> int:
        return self._base + self._source.offset(self._source.c_symbol("cblas_" + name))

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
        if not image.has_code_of(source.base, [piece.span for piece in readable_memory()]):
            raise Refused(f"the file {source.library.name} has changed since it was loaded")
        lapack = ((letter + op, letter, op) for letter in "sdcz" for op in _LAPACK)
        for name, letter, op in (*blas_routines(), *lapack):
            if op not in _NOT_DIVERTED:
                offset = source.offset(source.fortran_symbol(name))
                hook = hooks.bind_blas(name, source.base + offset, letter, op, False, source.wide, True)
                hooks.set_copy(hook, self.table, 0)
                image.divert(offset, hooks.address(hook))
        if not self._for_guests:
            offset = source.offset(source.fortran_symbol("ilaenv"))
            image.divert(offset, hooks.ilaenv_for_copy(source.base + offset, source.wide))

    def _check(self, pinned: bool) -> None:
        source, name = self._source, self._source.library.name
        kernel = source.ask("openblas_get_corename", ctypes.c_char_p, self._base).decode()
        threads = source.ask("openblas_get_num_threads", ctypes.c_int, self._base)
        if threads != 1 or (pinned and kernel != pinned_kernel.NAME):
            raise Refused(f"a copy of {name} started with the {kernel} kernel and {threads} threads")
        if pinned:
            self._pin_kernel()
        own_calls = hooks.set_own_calls(True)
        try:
            wrong = wrong_routines(lambda routine: self._base + source.offset(source.fortran_symbol(routine)))
        finally:
            hooks.set_own_calls(own_calls)
        if wrong:
            raise Refused(f"a copy of {name} gave wrong results in {', '.join(wrong)}; please report this")

    def _pin_kernel(self) -> None:
        """Make sure that the kernel has taken nothing from the CPU, and keep it from looking at addresses."""
        source, name = self._source, self._source.library.name
        blocks = pinned_kernel.find_blocks(self._loaded.find_variable)
        if other := [routine for routine, address in blocks.items() if address is None]:
            raise Refused(f"a copy of {name} cuts {', '.join(other)} into other blocks than on other CPUs")
        if other := pinned_kernel.with_other_bits(self._cblas):
            raise Refused(f"a copy of {name} rounds {', '.join(other)} differently than on other CPUs")
        code, shift = source.library.code, self._base - source.base
        align_kernels(
            filter(None, blocks.values()), range(code.start + shift, code.stop + shift), self._cblas
        )


_copies: dict[tuple[Library | bool, bool, bool], Copy | str] = {}


def copy_of(library: Library, wide: bool, pinned: bool, for_guests: bool = False) -> Copy:
    """The copy that serves in place of this BLAS, whose integers have 64 bits if `wide`.

    It is made on first use and kept. Raises `Refused` if there can be none. Packages other than NumPy and SciPy are
    *guests*. Their copy emulates nothing, because their threads may not enter Python.
    """
    if sys.platform != "linux":
        raise Refused("ozblas can make a private copy of OpenBLAS only on Linux")
    key = library if library.is_in_wheel else wide, pinned, for_guests
    with lock:
        if key not in _copies:
            try:
                source = OpenBlas(library if library.is_in_wheel else stand_in(wide))
                _copies[key] = Copy(source, library, pinned, for_guests)
            except Refused as refusal:
                _copies[key] = str(refusal)
            except (OSError, RuntimeError, AttributeError, LookupError, ValueError, struct.error) as error:
                _copies[key] = f"the system refused a private copy of OpenBLAS ({error})"
        copy = _copies[key]
    if isinstance(copy, str):
        raise Refused(copy)
    return copy


pinned_everywhere = False
"""True while an `interpose` block that is reproducible is open. Direct calls of lapack_bridge are then pinned too."""
