"""The wide types that this machine has, and their exact values, found without ozblas."""

import importlib
import importlib.util
from fractions import Fraction

import numpy as np

#: The real types, by name, each with its precision. Both have exponents from -16382 to 16383.
TYPES = {}
if np.finfo(np.longdouble).nmant in (63, 112):
    TYPES["longdouble"] = np.dtype(np.longdouble), np.finfo(np.longdouble).nmant + 1
if importlib.util.find_spec("numpy_quaddtype"):
    TYPES["quad"] = importlib.import_module("numpy_quaddtype").QuadPrecDType(), 113
LEAST, MOST = -16382, 16384


def _layout(precision):
    """The stored bits of the significand, and its leading bit if that is not stored."""
    return (64, 0) if precision == 64 else (112, 1 << 112)


def values(x, precision):
    """A real wide array as Fractions, with floats for Inf, NaN and -0."""
    stored, hidden = _layout(precision)

    def value(data):
        bits = int.from_bytes(data, "little")
        sign, field = (-1) ** (bits >> (stored + 15) & 1), bits >> stored & 0x7FFF
        whole = bits % (1 << stored) + (hidden if field else 0)
        if field == 0x7FFF:
            return sign * np.inf if whole == 1 << (precision - 1) else np.nan
        if not whole:
            return Fraction(0) if sign > 0 else -0.0
        return sign * whole * Fraction(2) ** (max(field, 1) + LEAST - precision)

    data = np.ascontiguousarray(x).tobytes()
    return np.array([value(data[at : at + 16]) for at in range(0, len(data), 16)], object).reshape(
        np.shape(x)
    )


def nearest(numbers, dtype, precision):
    """Fractions, integers or floats, each rounded once to the type."""
    stored, hidden = _layout(precision)

    def encoded(x):
        if isinstance(x, float) and not np.isfinite(x):
            return (x < 0) << (stored + 15) | 0x7FFF << stored | ((2 + (x != x)) << (precision - 2)) - hidden
        negative, x = x < 0 or str(x if isinstance(x, float) else "") == "-0.0", abs(Fraction(x))
        top = x.numerator.bit_length() - x.denominator.bit_length()
        top = max(top - (x < Fraction(2) ** top), LEAST)
        whole = round(x / Fraction(2) ** (top + 1 - precision))
        if whole >> precision:
            whole, top = whole >> 1, top + 1
        if top >= MOST:
            return encoded(-np.inf if negative else np.inf)
        field = top - LEAST + 1 if whole >> (precision - 1) else 0
        return negative << (stored + 15) | field << stored | whole - (hidden if field else 0)

    numbers = np.asarray(numbers, object)
    data = b"".join(int(encoded(x)).to_bytes(16, "little") for x in numbers.ravel())
    return np.frombuffer(data, np.uint8).copy().view(dtype).reshape(numbers.shape)


def same(x, y, precision):
    """Whether two real wide arrays have the same bits, apart from padding."""
    used = 10 if precision == 64 else 16
    left, right = (np.frombuffer(np.ascontiguousarray(z).tobytes(), np.uint8).reshape(-1, 16) for z in (x, y))
    return np.shape(x) == np.shape(y) and np.array_equal(left[:, :used], right[:, :used])


def random(rng, shape, dtype, precision, exponents=0):
    """Numbers that fill the precision, of about the size of normal ones times ``2**exponents``."""
    tops = np.frexp(rng.standard_normal(shape))[1] + np.asarray(exponents)

    def number(top):
        whole = int.from_bytes(rng.bytes(15), "little") >> (120 - precision) | 1 << (precision - 1)
        return int(rng.choice([-1, 1])) * whole * Fraction(2) ** (int(top) - precision)

    return nearest(np.frompyfunc(number, 1, 1)(tops), dtype, precision)
