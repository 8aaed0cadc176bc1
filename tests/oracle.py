"""The truth that the tests hold ozblas to, in exact integers. Nothing here uses ozblas."""

import math
from fractions import Fraction

import numpy as np
from flint import fmpz_mat

U = Fraction(1, 2**53)
SMALLEST = Fraction(1, 2**1074)


def _integers(x):
    """A finite matrix as integers over one power of two."""
    ratios = [value.as_integer_ratio() for value in x.ravel().tolist()]
    scale = max((denominator for _, denominator in ratios), default=1)
    return fmpz_mat(*x.shape, [n * (scale // d) for n, d in ratios]), scale


def fractions(x):
    x = np.asarray(x, float)
    return np.array([Fraction(value) for value in x.ravel().tolist()], object).reshape(x.shape)


def product(a, b):
    """a @ b as an array of Fractions."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    (left, p), (right, q) = _integers(a), _integers(b)
    entries = [Fraction(int(n), p * q) for n in (left * right).entries()]
    return np.array(entries, object).reshape(len(a), b.shape[1])


def _nearest(x, dtype):
    info = np.finfo(dtype)
    if not x:
        return 0.0
    exponent = abs(x.numerator).bit_length() - x.denominator.bit_length()
    exponent -= abs(x) < Fraction(2) ** exponent
    unit = Fraction(2) ** (max(exponent, info.minexp) - info.nmant)
    size = round(abs(x) / unit) * unit  # Python rounds ties to even
    size = math.inf if size >= 2**info.maxexp else float(size)
    return -size if x < 0 else size


def rounded(x, dtype=np.float64):
    """Each Fraction to the nearest float, ties to even."""
    return np.array([_nearest(value, dtype) for value in x.ravel()], dtype).reshape(x.shape)


def update(alpha, a, b, beta=0.0, c=None):
    """alpha * a @ b + beta * c as Fractions."""
    result = Fraction(float(alpha)) * product(a, b)
    return result + Fraction(float(beta)) * fractions(c) if beta else result


def assert_same_bits(got, expected):
    got, expected = np.ascontiguousarray(got), np.ascontiguousarray(expected, got.dtype)
    assert got.shape == expected.shape
    differ = got.view(f"u{got.itemsize}") != expected.view(f"u{got.itemsize}")
    assert not differ.any(), f"{differ.sum()} entries differ: {got[differ][:4]} != {expected[differ][:4]}"


def assert_exact(got, a, b, alpha=1.0, beta=0.0, c=None):
    assert_same_bits(got, rounded(update(alpha, a, b, beta, c), got.dtype))


def assert_within_bound(got, a, b, alpha=1.0, beta=0.0, c=None, rtol=None):
    """The contract of "auto". An entry may be infinite only if that is the true value rounded."""
    info = np.finfo(got.dtype)
    u, smallest = Fraction(float(info.eps)) / 2, Fraction(float(info.smallest_subnormal))
    rtol = min(np.shape(a)[1], 8) * u if rtol is None else Fraction(rtol)
    if alpha != 1 or beta != 0:
        rtol += 3 * u
    truth = update(alpha, a, b, beta, c)
    size = update(abs(alpha), np.abs(a), np.abs(b), abs(beta), np.abs(c) if beta else None)
    finite = np.isfinite(got)
    assert_same_bits(got[~finite], rounded(truth[~finite], got.dtype))
    wrong = (abs(fractions(got[finite]) - truth[finite]) > rtol * size[finite] + smallest).astype(bool)
    assert not wrong.any(), f"{wrong.sum()} entries break the bound: {got[finite][wrong][:4]}"


def special_entries(a, b):
    """IEEE 754 term by term: NaN or an infinity where a term makes one, and 0 elsewhere."""
    a, b = np.asarray(a, float)[:, :, None], np.asarray(b, float)
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(a) & np.isfinite(b), 0.0, a * b).sum(axis=1)
