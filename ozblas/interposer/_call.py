"""The arguments of one BLAS or LAPACK call, as Python values and as views of the caller's memory."""

from __future__ import annotations

import ctypes
from typing import Any

import _ozblas_hooks
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ._routines import Routine

# struct Frame of csrc/hooks/hooks.h
FRAME = np.dtype([("words", "u8", 24), ("scalars", "f8", 2), ("result", "f8"), ("flags", "?", 2)])

_CBLAS_LETTERS = {101: "R", 102: "C", 111: "N", 112: "T", 113: "C", 121: "U", 122: "L"}


class Declined(Exception):
    """The original routine should take this call. The message is the reason that the report shows."""


def require(condition: object) -> None:
    """Leave an illegal argument to the original routine, which reports it in the way the caller expects."""
    if not condition:
        raise Declined("invalid argument")


class Call:
    """An emulation reads its arguments from this and hands its results to `store`.

    The hook writes them once the emulation has returned. Until then the arguments are intact, so the original
    routine can take over after any failure.
    """

    def __init__(self, routine: Routine, wide: bool, address: int) -> None:
        self.routine = routine
        self.frame = np.ndarray((), FRAME, _ozblas_hooks.memory(address, FRAME.itemsize))
        self.integer_type = np.int64 if wide else np.int32
        self.results: list[tuple[np.ndarray, np.ndarray]] = []
        self._words: list[int] = self.frame["words"].tolist()
        self._c_integer = ctypes.c_int64 if wide else ctypes.c_int32
        self._dtype = np.dtype(np.complex128 if routine.name[0] == "z" else np.float64)
        self.shape = tuple(self.integer(name) for name in routine.dimensions)

    def _word(self, name: str) -> int:
        return self._words[self.routine.positions[name]]

    def integer(self, name: str) -> int:
        if self.routine.cblas:
            return self._c_integer(self._word(name)).value
        return self._c_integer.from_address(self._word(name)).value

    def letter(self, name: str, choices: str) -> str:
        """An option, in the upper-case letter by which Fortran gives it."""
        if self.routine.cblas:
            letter = _CBLAS_LETTERS.get(self._word(name) & 0xFFFFFFFF, "?")
        else:
            letter = ctypes.c_char.from_address(self._word(name)).value.upper().decode("latin-1")
        require(letter in choices)
        return letter

    def scalar(self, name: str) -> Any:
        if name in self.routine.positions:
            return self.vector(name, 1).item()
        return self.frame["scalars"].item(("alpha", "beta").index(name))

    def vector(self, name: str, size: int, step: int = 1, dtype: DTypeLike | None = None) -> np.ndarray:
        dtype = self._dtype if dtype is None else np.dtype(dtype)
        if size == 0:
            return np.empty(0, dtype)
        # With a negative step BLAS is given the lowest address, which is that of the last entry.
        span = (size - 1) * abs(step) * dtype.itemsize
        memory = _ozblas_hooks.memory(self._word(name), span + dtype.itemsize)
        return np.ndarray((size,), dtype, memory, span if step < 0 else 0, (step * dtype.itemsize,))

    def integers(self, name: str, size: int = 1) -> np.ndarray:
        return self.vector(name, size, dtype=self.integer_type)

    def matrix(self, name: str, rows: int, columns: int, transposed: bool = False) -> np.ndarray:
        """The matrix that has this shape after it has been `transposed`."""
        by_rows = transposed != (self.routine.cblas and self.letter("order", "RC") == "R")
        length, lines = (columns, rows) if by_rows else (rows, columns)
        leading, size = self.integer("ld" + name), self._dtype.itemsize
        require(leading >= length)
        memory = _ozblas_hooks.memory(self._word(name), ((lines - 1) * leading + length) * size)
        view = np.ndarray((lines, length), self._dtype, memory, strides=(leading * size, size))
        return view if by_rows else view.T

    def store(self, target: np.ndarray, value: ArrayLike) -> None:
        # Whatever could fail in the assignment fails here instead.
        array = np.asarray(value, target.dtype)
        if array.shape != target.shape:
            array = np.broadcast_to(array, target.shape)
        self.results.append((target, array))
