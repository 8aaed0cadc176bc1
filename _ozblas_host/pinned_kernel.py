"""The kernel that a pinned copy of OpenBLAS runs, and how to tell that it has taken nothing from the CPU.

OpenBLAS cuts a product into blocks of P rows, Q terms and R columns. It chooses them when it starts, and some
releases then ask the CPU for its cache sizes. Another Q gives other bits, and a larger one overruns a buffer on the
kernel's stack. So the blocks are read from the copy's memory before any product runs.
"""

from __future__ import annotations

import ctypes
import hashlib
import platform
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_COLUMN_MAJOR_PLAIN = 102, 111, 111  # CBLAS's layout, and its two "no transpose"


class _Expected(NamedTuple):
    blocks: tuple[int, int, int, int, int]
    """P, Q, R and the two sides of the kernel's tile, which stand in this order in OpenBLAS's table."""
    bits: str
    """The hash of `_products`."""


# The same in every wheel that was tried: from OpenBLAS 0.3.18 on x86-64 and from 0.3.27 on Arm, up to 0.3.34.
_HASWELL = {
    "s": _Expected((320, 320, 25872, 8, 4), "876a764f0db211f5"),
    "d": _Expected((512, 256, 15856, 4, 8), "56a6e163410efbd0"),
    "c": _Expected((256, 256, 16112, 8, 2), "f538f651f7396b58"),
    "z": _Expected((192, 192, 10704, 4, 2), "f856fdf638e0677f"),
}
_ARMV8 = {
    "s": _Expected((128, 352, 4096, 16, 4), "c78476ea54be50dc"),
    "d": _Expected((160, 128, 4096, 8, 4), "663a950732c8918e"),
    "c": _Expected((128, 224, 4096, 8, 4), "43a6f92a6ad6f093"),
    "z": _Expected((128, 112, 4096, 4, 4), "0fcebdeb0a964fde"),
}
NAME, _EXPECTED = ("armv8", _ARMV8) if platform.machine() == "aarch64" else ("Haswell", _HASWELL)


def find_blocks(find_variable: Callable[[bytes], int | None]) -> dict[str, int | None]:
    """Where a copy that has started keeps each routine's block sizes. It is None if they are not the right ones.

    The table's layout changes between releases, so it is searched. Only the kernel in use has its blocks filled in.
    """
    return {t + "gemm": find_variable(struct.pack("5i", *kernel.blocks)) for t, kernel in _EXPECTED.items()}


def with_other_bits(address_of: Callable[[str], int]) -> list[str]:
    """The routines that do not round as they do on other CPUs. Call it only if their blocks are right.

    `address_of` gives a routine's CBLAS entry, because the hooks would cut a call of the other one into pieces.
    """
    return [
        t + "gemm" for t, kernel in _EXPECTED.items() if _products(t, address_of(t + "gemm")) != kernel.bits
    ]


def _scalar(value: int, dtype: np.dtype) -> object:
    """CBLAS takes a real number by value, and a complex one by address."""
    real = ctypes.c_float if dtype.char in "fF" else ctypes.c_double
    return (real * 2)(value, 0) if dtype.kind == "c" else real(value)


def _products(letter: str, gemm: int) -> str:
    """The hash of a tall and deep product and of a wide one, which together cross the edge of every block."""
    p, q, r = _EXPECTED[letter].blocks[:3]
    dtype = np.dtype("fdFD"["sdcz".index(letter)])
    period = ((np.arange(1009) ** 2 % 1009 - 504) / 1009).astype(np.finfo(dtype).dtype)
    digest = hashlib.sha256()
    for m, n, k in ((p + 21, 29, 2 * q + 5), (5, r + 21, 3)):
        entries = np.resize(period, (k * max(m, n) + 1) * (1 + (letter in "cz"))).view(dtype)
        a, c = entries.ctypes.data, np.zeros(m * n, dtype)
        one, zero = (_scalar(value, dtype) for value in (1, 0))
        words = (*_COLUMN_MAJOR_PLAIN, m, n, k, one, a, m, a + dtype.itemsize, k, zero, c.ctypes.data, m)
        ctypes.CFUNCTYPE(None)(gemm)(*(ctypes.c_size_t(x) if isinstance(x, int) else x for x in words))
        digest.update(c.data)
    return digest.hexdigest()[:16]
