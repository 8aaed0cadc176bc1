"""Linear algebra modulo primes, which tells whether a rational quantity is exactly zero.

A float is an integer times a power of two, so it has a residue modulo any odd prime. A quantity that is zero has the
residue zero. One that is not has it for about one prime in three million, and three primes must agree.
"""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._panels._complex_parts import is_complex, parts
from ._exact import Exact

WITNESSES = 3
"""How many primes must agree."""

_TERMS = 512  # complex products of residues below 2^21 add up exactly in float64


class Elimination(NamedTuple):
    """The pivots' rows and columns, and for a regular square matrix its determinant and inverse."""

    rows: list[int]
    columns: list[int]
    determinant: Any
    inverse: np.ndarray | None


class Field:
    """The integers modulo a prime, as float64 arrays with entries between -prime / 2 and prime / 2.

    The prime is 3 modulo 4, so that -1 has no root and the complex integers form a field too.
    """

    def __init__(self, prime: int) -> None:
        self.prime = prime

    def reduced(self, a: np.ndarray) -> np.ndarray:
        """The residues of integers below 2^53."""
        multiples = np.rint(a * (1 / self.prime))
        multiples *= self.prime
        return a - multiples

    def powers(self, exponents: Any) -> np.ndarray:
        """The residues of 2^exponents."""
        least, most = int(np.min(exponents)), int(np.max(exponents))
        table = [pow(2, least, self.prime)]
        for _ in range(most - least):
            table.append(table[-1] * 2 % self.prime)
        return self.reduced(np.array(table, float))[np.asarray(exponents) - least]

    def residues(self, x: Exact) -> np.ndarray:
        total: np.ndarray = np.zeros(x.shape, x.dtype)
        for word in x.words if total.size else ():
            for target, part in zip(parts(total), parts(word.array), strict=False):
                mantissas, exponents = np.frexp(part)
                factors = self.powers(exponents + (word.exponent - 52))
                # Half of a 53-bit integer, so that the multiple of the prime next to it is exact too.
                target += self.reduced(self.reduced(mantissas * 2.0**52) * 2 * factors)
        return self.reduced(self.reduced(total) * ((self.prime + 1) // 2))

    def matmul(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = self.reduced(a[:, :_TERMS] @ b[:_TERMS])
        for i in range(_TERMS, a.shape[1], _TERMS):
            total = self.reduced(total + a[:, i : i + _TERMS] @ b[i : i + _TERMS])
        return total

    def reciprocal(self, x: Any) -> Any:
        """1 / x, for one residue that is not zero."""
        if not isinstance(x, complex):
            return float((pow(int(x), -1, self.prime) + self.prime // 2) % self.prime - self.prime // 2)
        return self.reduced(np.array([x.conjugate() * self.reciprocal(x.real**2 + x.imag**2)]))[0]

    def eliminate(self, a: np.ndarray) -> Elimination:
        """Gauss-Jordan elimination from left to right. Each pivot is the first free row that is not zero."""
        # Row j of `work` is column j. Once that has a pivot, it holds the column of the elimination's own matrix
        # that belongs to the pivot's row.
        work, free = np.array(a.T, order="C"), np.ones(len(a), bool)
        pivots: list[Any] = []

        def apply(rows: list[int], columns: list[int], others: np.ndarray) -> None:
            weights = others[:, rows]
            if weights.any():
                others[:, rows] = 0
                change = (
                    self.matmul(weights, work[columns]) if len(rows) > _TERMS else weights @ work[columns]
                )
                others[...] = self.reduced(others + change)

        def sweep(start: int, stop: int) -> tuple[list[int], list[int]]:
            if stop - start > 1:
                if stop - start > 8 and not work[start:stop, free].any():
                    return [], []
                middle = (start + stop) // 2
                left = sweep(start, middle)
                apply(*left, work[middle:stop])
                right = sweep(middle, stop)
                apply(*right, work[start:middle])
                return left[0] + right[0], left[1] + right[1]
            column = work[start]
            row = int(((column != 0) & free).argmax())
            if not (free[row] and column[row]):
                return [], []
            pivots.append(column[row])
            free[row], column[row] = False, -1
            column[...] = self.reduced(column * -self.reciprocal(pivots[-1]))
            return [row], [start]

        rows, columns = sweep(0, len(work)) if a.size else ([], [])
        if not len(rows) == len(a) == len(work):
            return Elimination(rows, columns, 0.0, None)
        determinant = np.array([_parity(rows)], work.dtype)
        for pivot in pivots:
            determinant = self.reduced(determinant * pivot)
        inverse = np.empty(a.shape, work.dtype)
        inverse[:, rows] = work.T[rows]
        return Elimination(rows, columns, determinant[0], inverse)


def _parity(permutation: list[int]) -> float:
    order, sign = list(permutation), 1.0
    for i in range(len(order)):
        while (j := order[i]) != i:
            order[i], order[j], sign = order[j], j, -sign
    return sign


def fields(seed: int) -> Iterator[Field]:
    """Primes between 2^21 and 2^22. They depend on a hash of the input, so that no simple input defeats them."""
    generator, divisors, seen = random.Random(seed), np.arange(3, 2**11, 2), set()
    while True:
        number = generator.randrange(2**21 + 3, 2**22, 4)
        if number not in seen and (number % divisors).all():
            seen.add(number)
            yield Field(number)


def nullity(seed: int, residues: Callable[[Field], np.ndarray], enough: int = 0) -> int:
    """The dimension of a square matrix's null space. It may stop at any upper bound that is `enough` or less."""
    least = math.inf
    for field in itertools.islice(fields(seed), WITNESSES):
        a = residues(field)
        least = min(least, len(a) - len(field.eliminate(a).rows))
        if least <= enough:
            break
    return int(least)


def part_of(residues: np.ndarray, which: np.ndarray) -> np.ndarray:
    """The real part of each residue where `which` is 0, and the imaginary part where it is 1."""
    return np.where(which, residues.imag, residues.real) if is_complex(residues) else residues * (which == 0)
