"""Keeps a pinned copy's results from depending on where a vector lies in memory.

OpenBLAS reaches each kernel through a table of addresses, also from inside its own LU. So the kernels that look at
a vector's address are replaced in that table, by the functions of csrc/hooks/aligned.cpp.
"""

from __future__ import annotations

import ctypes
import functools
import platform
from collections.abc import Callable, Iterable

from .hooks import hooks
from .libraries import Refused

# The routines that reach those kernels, with the bytes of an entry and the alignment that the kernel looks for.
# The first four choose another entry if there is a NaN. The others add in another order. The kernel for Arm has none.
_ROUTINES = {
    "isamax": (4, 16),
    "idamax": (8, 16),
    "isamin": (4, 16),
    "idamin": (8, 16),
    "snrm2": (4, 16),
    "scnrm2": (8, 16),
    "sasum": (4, 64),
    "dasum": (8, 64),
    "scasum": (8, 64),
    "dzasum": (16, 64),
}
_NEARBY = 24  # in the table, those kernels are within so many words after their type's block sizes


def align_kernels(block_sizes: Iterable[int], code: range, cblas: Callable[[str], int]) -> None:
    """`block_sizes` are addresses in the table, `code` is the copy's, and `cblas` gives a routine's C entry."""
    if platform.machine() != "x86_64":
        return
    nearby = (
        ctypes.c_size_t.from_address(start // 8 * 8 + 8 * i) for start in block_sizes for i in range(_NEARBY)
    )
    words = [word for word in nearby if word.value in code]
    for word, sizes in zip(_words_used(words, cblas), _ROUTINES.values(), strict=True):
        word.value = hooks.aligned_kernel(word.value, *sizes)


def _words_used(words: list[ctypes.c_size_t], cblas: Callable[[str], int]) -> list[ctypes.c_size_t]:
    """The word through which each routine reaches its kernel.

    The table's layout changes between releases. So every word is pointed at a marker, and each routine is called.
    """
    used: list[ctypes.c_size_t] = []
    kernels = [word.value for word in words]
    markers = [ctypes.CFUNCTYPE(None)(functools.partial(used.append, word)) for word in words]
    vector = (ctypes.c_double * 8)(*range(1, 9))
    try:
        for word, marker in zip(words, markers, strict=True):
            word.value = ctypes.cast(marker, ctypes.c_void_p).value or 0
        for count, name in enumerate(_ROUTINES, 1):
            ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)(cblas(name))(4, vector, 1)
            if len(used) != count:
                raise Refused(f"OpenBLAS keeps its kernel for {name} where ozblas does not know to look")
    finally:
        for word, kernel in zip(words, kernels, strict=True):
            word.value = kernel
    return used
