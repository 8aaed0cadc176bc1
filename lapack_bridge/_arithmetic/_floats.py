"""Floating-point arrays whose exponents have no limit."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._panels._complex_parts import is_complex, parts

_STRIP = 2**14  # entries in a strip whose temporaries stay in cache


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """Ranges of the first index that are worth working on together."""
    step = max(1, _STRIP // max(1, math.prod(shape[1:])))
    return (slice(i, i + step) for i in range(0, shape[0], step))


def shifted(a: np.ndarray, shift: Any) -> np.ndarray:
    """a 2^shift, for an integer or an array of them. It may be `a` itself."""
    if isinstance(shift, int) and -1000 <= shift <= 1000:
        return a * 2.0**shift if shift else a
    shift = np.clip(shift, -(2**20), 2**20).astype(np.intc)
    if not is_complex(a):
        return np.ldexp(a, shift)
    result = np.empty(np.broadcast_shapes(a.shape, shift.shape), a.dtype)
    result.real, result.imag = np.ldexp(a.real, shift), np.ldexp(a.imag, shift)
    return result


def magnitudes(a: np.ndarray) -> np.ndarray:
    """The absolute value of each entry, or of its larger part."""
    return np.maximum(abs(a.real), abs(a.imag)) if is_complex(a) else abs(a)


def log_largest(a: np.ndarray) -> float:
    """The logarithm of the largest real or imaginary part, rounded up."""
    size = max(max(part.max(initial=0.0), -part.min(initial=0.0)) for part in parts(a))
    return math.log2(size) + 1e-9 if size else -math.inf


def log_sum(*logarithms: Any) -> Any:
    """The logarithm of a sum, from those of its terms."""
    return functools.reduce(np.logaddexp2, logarithms)


@dataclass
class Floats:
    """The numbers `mantissas` 2^`exponents`. There is one exponent for all, or an array that broadcasts."""

    mantissas: np.ndarray
    exponents: Any = 0

    def __getitem__(self, index: Any) -> Floats:
        if isinstance(self.exponents, int):
            return Floats(self.mantissas[index], self.exponents)
        return Floats(self.mantissas[index], np.broadcast_to(self.exponents, self.mantissas.shape)[index])

    def logs(self) -> np.ndarray:
        """The logarithm of each absolute value."""
        return np.log2(abs(self.mantissas)) + self.exponents

    def binades(self) -> np.ndarray:
        """For each entry the least e with both parts below 2^e. A zero gets a huge negative number."""
        size = magnitudes(self.mantissas)
        return np.where(size == 0, -(2**28), np.frexp(size)[1] + self.exponents)

    def common(self) -> tuple[np.ndarray, int]:
        """An array and one exponent. Entries under 2^-700 of the largest may be lost."""
        if not self.mantissas.any():
            return self.mantissas, 0
        if isinstance(self.exponents, int):
            excess = int(log_largest(self.mantissas))
            excess = excess if abs(excess) > 200 else 0
            return shifted(self.mantissas, -excess), self.exponents + excess
        exponent = int(self.binades().max())
        return shifted(self.mantissas, self.exponents - exponent), exponent

    def plain(self, exponent: Any = 0) -> np.ndarray:
        """The numbers in units of 2^exponent, as an ordinary array."""
        return shifted(self.mantissas, self.exponents - exponent)

    def log_norms(self) -> np.ndarray:
        """The logarithm of a bound on each column's 2-norm."""
        array, exponent = self.common()
        squares = sum(np.einsum("...ij,...ij->...j", part, part) for part in parts(array))
        # The last term covers the squares that underflowed.
        return np.log2(squares * (1 + 2.0**-20) + (2.0**-1000 if array.any() else 0.0)) / 2 + exponent
