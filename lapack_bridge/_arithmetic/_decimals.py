"""Single complex numbers of any precision and size, on the standard library's decimals."""

from __future__ import annotations

import decimal
import math
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ._exact import Exact
from ._integers import from_integers, to_integers

_GUARD_DIGITS = 25  # they cover the rounding errors of 10^10 operations, on logarithms up to 10^10


class Complex(NamedTuple):
    real: Decimal
    imag: Decimal

    def times(self, other: Complex) -> Complex:
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    def square(self) -> Decimal:
        """The square of the absolute value."""
        return self.real * self.real + self.imag * self.imag


_ONE = Complex(Decimal(1), Decimal(0))


def to_depth(depth: float) -> Any:
    """A context in which operations keep more than this many bits, whatever the caller's own context is."""
    digits = int(depth * math.log10(2)) + _GUARD_DIGITS
    context = decimal.Context(digits, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[])
    return decimal.localcontext(context)


def complex_numbers(x: Exact, floor: float) -> list[Complex]:
    (real, unit), (imag, other) = to_integers(x.real, floor), to_integers(x.map(np.imag), floor)
    scales = Decimal(2) ** unit, Decimal(2) ** other
    return [Complex(a * scales[0], b * scales[1]) for a, b in zip(real, imag, strict=True)]


def product_of(factors: Exact, depth: float) -> Complex:
    """The product of numbers that are not zero, with a relative error of 2^-(depth + 8)."""
    sizes, total = factors.floats().binades(), _ONE
    for factor in (
        complex_numbers(factors.scaled(-sizes), -depth - 12 - len(sizes).bit_length()) if sizes.size else ()
    ):
        total = total.times(factor)
    return total.times(Complex(Decimal(2) ** int(sizes.sum()), Decimal(0)))


def exponential(z: Complex, depth: float) -> Complex:
    """exp(z), for |z| below 1 / 2."""
    turn = term = _ONE
    for k in range(1, int(depth) + 20):
        term = term.times(Complex(Decimal(0), z.imag / k))
        turn = Complex(turn.real + term.real, turn.imag + term.imag)
        if term.square() < Decimal(2) ** int(-2 * depth - 20):
            break
    return turn.times(Complex(z.real.exp(), Decimal(0)))


def as_exact(z: Complex, depth: int) -> Exact:
    """A 1 x 1 matrix within 2^-(depth + 8) of z."""
    real, imag = (from_integers([[round(Fraction(x) * 2 ** (depth + 8))]], -depth - 8) for x in z)
    return real + imag.map(lambda a: a * 1j) if z.imag else real
