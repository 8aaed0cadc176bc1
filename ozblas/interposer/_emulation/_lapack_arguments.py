"""The arguments of one LAPACK call, as Python values and as views of the caller's memory."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from _ozblas_host.hooks import hooks

from .._capture._routines import Driver

DTYPES = {letter: np.dtype(code) for letter, code in zip("sdcz", "fdFD", strict=True)}

Results = list[tuple[np.ndarray, np.ndarray]]
"""Parts of the caller's memory, and the values that the hook is to write there."""


class Declined(Exception):
    """The original routine should take this call. The message is the reason that the report shows."""


def require(condition: object) -> None:
    """Leave an illegal argument to the original routine, which reports it in the way the caller expects."""
    if not condition:
        raise Declined("invalid argument")


def view(address: int, dtype: np.dtype[Any], shape: tuple[int, int], steps: tuple[int, int]) -> np.ndarray:
    """The matrix whose first entry is at `address`. Its steps count entries, and may be negative."""
    if not all(shape):
        return np.empty(shape, dtype)
    size = dtype.itemsize
    down, across = (shape[0] - 1) * steps[0] * size, (shape[1] - 1) * steps[1] * size
    before = -min(down, 0) - min(across, 0)
    memory = hooks.memory(address - before, abs(down) + abs(across) + size)
    return np.ndarray(shape, dtype, memory, before, (steps[0] * size, steps[1] * size))


class Call:
    """An emulation reads its arguments from this and hands its results to `store`.

    The hook writes them once the emulation has returned. Until then the arguments are intact, so the original
    routine can take over after any failure.
    """

    def __init__(self, routine: Driver, wide: bool, frame: int) -> None:
        self.routine = routine
        self.results: Results = []
        self.dtype = DTYPES[routine.name[0]]
        self._words = list((ctypes.c_size_t * len(routine.arguments)).from_address(frame))
        self._integer_type = np.int64 if wide else np.int32
        self.shape = tuple(self.integer(name) for name in routine.dimensions)

    def _word(self, name: str) -> int:
        return self._words[self.routine.positions[name]]

    def integer(self, name: str) -> int:
        return self.integers(name).item()

    def letter(self, name: str, choices: str) -> str:
        """An option, in upper case."""
        letter = ctypes.c_char.from_address(self._word(name)).value.upper().decode("latin-1")
        require(letter in choices)
        return letter

    def scalar(self, name: str) -> Any:
        return self.vector(name, 1).item()

    def vector(self, name: str, size: int, dtype: DTypeLike | None = None) -> np.ndarray:
        return view(self._word(name), np.dtype(dtype or self.dtype), (size, 1), (1, 0))[:, 0]

    def integers(self, name: str, size: int = 1) -> np.ndarray:
        return self.vector(name, size, self._integer_type)

    def matrix(self, name: str, rows: int, columns: int) -> np.ndarray:
        leading = self.integer("ld" + name)
        require(leading >= rows)
        return view(self._word(name), self.dtype, (rows, columns), (1, leading))

    def store(self, target: np.ndarray, value: ArrayLike) -> None:
        # Whatever could fail in the assignment fails here instead.
        array = np.asarray(value, target.dtype)
        if array.shape != target.shape:
            array = np.broadcast_to(array, target.shape)
        self.results.append((target, array))
