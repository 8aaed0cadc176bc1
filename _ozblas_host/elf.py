"""Edits the image of a 64-bit shared library, which is in ELF format, before it is loaded."""

from __future__ import annotations

import ctypes
import mmap
import struct
from typing import NamedTuple

_LOAD, _DYNAMIC = 1, 2
_EXECUTABLE, _WRITABLE = 1, 2
_AARCH64 = 183
_SONAME, _SYMBOLIC, _INIT_ARRAY, _INIT_ARRAY_BYTES, _FINI_ARRAY_BYTES = 14, 16, 25, 27, 28


class _Segment(NamedTuple):
    kind: int
    flags: int
    offset: int
    address: int
    physical_address: int
    size: int


class Image:
    """Addresses here count from the place at which the library is loaded."""

    def __init__(self, data: mmap.mmap) -> None:
        self._data = data
        (start,), (size, count) = struct.unpack_from("<Q", data, 32), struct.unpack_from("<HH", data, 54)
        segments = [_Segment(*struct.unpack_from("<IIQQQQ", data, start + i * size)) for i in range(count)]
        self._code = [s for s in segments if s.kind == _LOAD and s.flags & _EXECUTABLE]
        self.variables = [
            range(s.address, s.address + s.size) for s in segments if s.kind == _LOAD and s.flags & _WRITABLE
        ]
        """Where the variables lie that have a value from the start."""
        (dynamic,) = (s for s in segments if s.kind == _DYNAMIC)
        places = range(dynamic.offset, dynamic.offset + dynamic.size, 16)
        self._tags = {struct.unpack_from("<q", data, place)[0]: place for place in places}

    def has_code_of(self, base: int, mapped: list[range]) -> bool:
        """Whether this is the library that is loaded at `base`. Only the `mapped` addresses are read."""
        compare = ctypes.CDLL(None).memcmp
        compare.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t
        start = ctypes.addressof(ctypes.c_char.from_buffer(self._data))
        return all(
            any(span.start <= base + s.address <= span.stop - s.size for span in mapped)
            and s.offset + s.size <= len(self._data)
            and compare(base + s.address, start + s.offset, s.size) == 0
            for s in self._code
        )

    def divert(self, routine: int, target: int) -> None:
        """Overwrite the start of a routine with a jump to `target`."""
        if struct.unpack_from("<H", self._data, 18) == (_AARCH64,):
            # bti c; ldr x16, .+8; br x16; and the address
            jump = struct.pack("<3IQ", 0xD503245F, 0x58000050, 0xD61F0200, target)
        else:  # mov $target, %r11; jmp *%r11
            jump = struct.pack("<2sQ3s", b"\x49\xbb", target, b"\x41\xff\xe3")
        (segment,) = (s for s in self._code if 0 <= routine - s.address < s.size)
        start = segment.offset + routine - segment.address
        self._data[start : start + len(jump)] = jump

    def keep_to_itself(self) -> None:
        """Drop the name under which other libraries would find it, and have it prefer its own symbols."""
        struct.pack_into("<qQ", self._data, self._tags[_SONAME], _SYMBOLIC, 0)

    def hold_back_constructors(self) -> range:
        """Keep the loader from running the constructors and destructors. Returns where the former are listed."""
        start, size = (
            struct.unpack_from("<Q", self._data, self._tags[tag] + 8)[0]
            for tag in (_INIT_ARRAY, _INIT_ARRAY_BYTES)
        )
        for tag in (_INIT_ARRAY_BYTES, _FINI_ARRAY_BYTES):
            struct.pack_into("<Q", self._data, self._tags[tag] + 8, 0)
        return range(start, start + size, 8)
