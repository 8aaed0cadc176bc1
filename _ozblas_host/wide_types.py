"""The floating-point types that are wider than float64, and their exact conversion to and from float64 words.

They are NumPy's `longdouble` and `clongdouble`, where those have more digits than float64, and numpy-quaddtype's
`QuadPrecDType`. That package is never imported here: an array of its type proves that the caller has done so.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

_Array = npt.NDArray[Any]


class Format(NamedTuple):
    """A binary format: the bits of its significand, and `numpy.finfo`'s ``minexp`` and ``maxexp``.

    Its normal numbers lie in ``[2**minexp, 2**maxexp)``.
    """

    precision: int
    minexp: int
    maxexp: int


#: The two wide formats. Each takes 16 bytes. The first stores the leading bit of its significand, and is padded.
EXTENDED, QUAD = Format(64, -16382, 16384), Format(113, -16382, 16384)
#: The exponent field of Inf and NaN, in both.
SPECIAL_FIELD = 0x7FFF


def _is_quaddtype(dtype: np.dtype[Any]) -> bool:
    return type(dtype) is getattr(sys.modules.get("numpy_quaddtype"), "QuadPrecDType", None)


def format_of(dtype: npt.DTypeLike) -> Format:
    """The format of a real floating-point type, or of each part of a complex one."""
    own: Any = np.dtype(dtype)
    if _is_quaddtype(own):
        return format_of(np.longdouble) if own.backend else QUAD  # its second back end stores a C long double
    info = np.finfo(own)
    return Format(info.nmant + 1, info.minexp, info.maxexp)


def is_wide(dtype: npt.DTypeLike) -> bool:
    """Whether this is one of the wide types. PowerPC's pair of doubles is not, nor is i386's 12-byte type."""
    own = np.dtype(dtype)
    if own.itemsize != (32 if own.kind == "c" else 16) or not (own.kind in ("f", "c") or _is_quaddtype(own)):
        return False
    return sys.byteorder == "little" and format_of(own) in (EXTENDED, QUAD)


def halves(x: _Array) -> _Array:
    """A view of a real wide array in the machine's byte order, with a new last axis: its low and its high 64 bits."""
    return x[..., None].view(np.uint64)


def fields(raw: _Array, form: Format) -> tuple[_Array, _Array, _Array, _Array]:
    """For `halves`: whether each is negative, its exponent field, and its significand's bits from 64 up and below 64.

    A finite number's size is its significand times ``2**(max(field, 1) - 16382 - precision)``.
    """
    low, top = raw[..., 0], raw[..., 1]
    head = (top >> np.uint64(48) if form == QUAD else top & np.uint64(0xFFFF)).astype(np.int32)
    field = head & SPECIAL_FIELD
    if form == EXTENDED:
        return head > SPECIAL_FIELD, field, np.zeros_like(low), low
    leading = (field > 0).astype(np.uint64) << np.uint64(48)
    return head > SPECIAL_FIELD, field, (top & np.uint64((1 << 48) - 1)) | leading, low


def _sum_and_rest(large: _Array, small: _Array) -> tuple[_Array, _Array]:
    """Exact, because `large` is a multiple of a power of two that exceeds `small`."""
    total = large + small
    return total, small - (total - large)


def split_halves(raw: _Array, form: Format) -> tuple[list[_Array], _Array]:
    """`split`, for the `halves` of an array."""
    negative, field, high, low = fields(raw, form)
    middle, last = (low >> np.uint64(32)) * 2.0**32, (low & np.uint64(0xFFFFFFFF)).astype(np.float64)
    if form == QUAD:
        first, rest = _sum_and_rest(high * 2.0**64, middle)
        second, third = _sum_and_rest(rest, last)
        first, second = _sum_and_rest(first, second)
        words = [first, second, third]
    else:
        words = list(_sum_and_rest(middle, last))
    shift, sign = np.frexp(words[0])[1], np.where(negative, -1.0, 1.0)
    factor = np.ldexp(sign, -shift)
    special, zero = field == SPECIAL_FIELD, words[0] == 0
    words = [word * factor for word in words]
    if special.any():
        is_infinite = (high == 1 << 48) & (low == 0) if form == QUAD else low == np.uint64(1 << 63)
        values = np.where(is_infinite, sign * np.inf, np.nan)
        words = [np.where(special, 0.0 if index else values, word) for index, word in enumerate(words)]
    exponents = np.maximum(field, 1) + (shift + (form.minexp - form.precision))
    return words, np.where(special | zero, 0, exponents).astype(np.int32)


def split(x: _Array) -> tuple[list[_Array], _Array]:
    """Float64 words and int32 exponents such that the real array `x` is exactly ``sum(words) * 2**exponents``.

    The first word lies in [1/2, 1) in magnitude, and each other is at most a unit in the last place of the one
    before. A zero, Inf or NaN is its own first word, with exponent 0. Types up to float64 give one word.
    """
    if is_wide(x.dtype):
        return split_halves(halves(x if x.dtype.isnative else x.astype(x.dtype.type)), format_of(x.dtype))
    fractions, exponents = np.frexp(x.astype(np.float64, copy=False))
    return [fractions], np.where(np.isfinite(fractions), exponents, 0).astype(np.int32)


def assemble(words: Sequence[_Array], exponents: npt.ArrayLike, dtype: npt.DTypeLike) -> _Array:
    """``sum(words) * 2**exponents`` in the real type `dtype`, for words in order of falling size.

    It is exact if the result, and the sum of the words from any one on, fit the type's precision.
    """
    wide = is_wide(dtype)
    total = np.asarray(words[-1]).astype(dtype if wide else np.float64)
    with np.errstate(all="ignore"):
        for word in reversed(words[:-1]):
            total = total + np.asarray(word).astype(total.dtype)
        result = np.asarray(np.ldexp(total, np.asarray(exponents, np.intc))).astype(dtype, copy=False)
    negative_zero = np.signbit(words[0]) & ~np.any(words, axis=0)
    if np.any(negative_zero):
        result[np.broadcast_to(negative_zero, result.shape)] = np.array(-0.0).astype(dtype)
    return result
