"""Problems with known answers, which a private copy of OpenBLAS must get right before it is used."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np

_ORDER = 40  # large enough for the hooks to split a factorization in two


def _call(address: int, *arguments: Any) -> None:
    # A small 64-bit integer also serves as a 32-bit one on a little-endian CPU.
    held = [np.array(x, "S") if isinstance(x, str) else np.asarray(x) for x in arguments]
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held), *[ctypes.c_size_t] * 2)(address)
    routine(*(x.ctypes.data for x in held), 1, 1)


def wrong_routines(address_of: Callable[[str], int]) -> list[str]:
    """Multiplies and solves with small integers, in all four types. Returns the routines that went wrong."""
    n, wrong = _ORDER, []
    pattern = (np.arange(n * n) ** 2 // 7 % 5 - 2).reshape(n, n)
    for letter, dtype in zip("sdcz", "fdFD", strict=True):
        a = pattern + 1j * pattern[::-1] if letter in "cz" else pattern
        a = np.array(a + a.conj().T + 8 * n * np.eye(n), dtype, order="F")  # positive definite
        x = np.array(pattern, dtype, order="F")
        b = np.asfortranarray(np.einsum("ij,jk->ik", a, x))
        product, by_lu, by_cholesky = np.zeros_like(b), b.copy("F"), b.copy("F")
        one, zero, pivots = np.ones((), dtype), np.zeros((), dtype), np.zeros(n, np.int64)
        _call(address_of(letter + "gemm"), "N", "N", n, n, n, one, a, n, x, n, zero, product, n)
        _call(address_of(letter + "gesv"), n, n, a.copy("F"), n, pivots, by_lu, n, 0)
        _call(address_of(letter + "posv"), "L", n, n, a.copy("F"), n, by_cholesky, n, 0)
        for name, error in (("gemm", product - b), ("gesv", by_lu - x), ("posv", by_cholesky - x)):
            if not np.abs(error).max() <= (name != "gemm") * 100 * np.finfo(dtype).eps:
                wrong.append(letter + name)
    return wrong
