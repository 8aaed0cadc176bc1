"""Arrays of numbers with any number of bits, each held as an unevaluated sum of float64 arrays ("words")."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from _ozblas_host import wide_types

from .._panels._complex_parts import is_complex, parts
from ._floats import Floats, log_largest, magnitudes, shifted, strips

_BAND = 900  # entries whose exponents differ by less can share a word
_FLOAT_DIGIT, _WORD_DIGIT = 40, 46
_MOST_SUMMED = 12


class Word:
    """The numbers `array` 2^`exponent`. No part of one is above 2^`top`."""

    __slots__ = ("_low", "array", "exponent", "top")

    def __init__(
        self, array: np.ndarray, exponent: int, top: float | None = None, low: int | None = None
    ) -> None:
        self.array, self.exponent, self._low = array, exponent, low
        self.top = log_largest(array) + exponent if top is None else top

    @property
    def low(self) -> int:
        """Every number is a multiple of 2^low."""
        if self._low is None:
            sizes = (abs(part[rows]) for part in parts(self.array) for rows in strips(part.shape))
            least = min((np.where(x, x, np.inf).min(initial=np.inf) for x in sizes), default=np.inf)
            self._low = math.frexp(least)[1] - 53 + self.exponent
        return self._low

    def changed(self, array: np.ndarray, shift: int = 0) -> Word:
        """A word that holds some of the same numbers, in any order and with any signs, times 2^shift."""
        low = None if self._low is None else self._low + shift
        return Word(array, self.exponent + shift, self.top + shift, low)


def _words(array: np.ndarray, exponent: Any) -> list[Word]:
    if np.ndim(exponent) == 0:
        word = Word(array, int(exponent))
        if word.top - word.exponent < 1000:
            return [word]
        exponent = np.full(array.shape, exponent)  # there is no room to round the largest up
    least, most = int(exponent.min(initial=0)), int(exponent.max(initial=0))
    if most - least < _BAND:
        word = Word(array, 0)
        if word.top + most - least < 1000:  # scaling up is exact
            return [Word(shifted(array, exponent - least), least)]
    words = []
    for part, unit in zip(parts(array), (1, 1j), strict=False):
        mantissas, own = np.frexp(part)
        own = own + exponent.astype(np.int64)
        bands = own // _BAND
        for band in np.unique(bands[np.broadcast_to(part != 0, bands.shape)]).tolist():
            word_array = shifted(np.where(bands == band, mantissas, 0.0), own - band * _BAND)
            words.append(Word((word_array * unit).astype(array.dtype, copy=False), band * _BAND))
    return words


class Exact:
    """A real or complex array, known exactly. It never changes, and shares its words freely."""

    def __init__(self, words: Iterable[Word], shape: tuple[int, ...], is_complex: bool) -> None:
        self.words = sorted((word for word in words if word.top > -math.inf), key=lambda word: -word.top)
        self.shape, self.is_complex = shape, is_complex
        self.top = self._top_from(0)
        """The logarithm of a bound on every real and imaginary part. After a cancellation it is far too high."""
        self._digits: tuple[int, float, np.ndarray, int] | None = None

    @staticmethod
    def of(array: Any, exponent: Any = 0) -> Exact:
        """array 2^exponent, for finite numbers of any type and integer exponents that broadcast."""
        array = np.asarray(array)
        if not wide_types.is_wide(array.dtype):
            array = array.astype(complex if is_complex(array) else float, copy=False)
            words = _words(array, exponent)
            return Exact(words, np.broadcast_shapes(array.shape, np.shape(exponent)), is_complex(array))
        if is_complex(array):
            return Exact.of(array.real, exponent) + Exact.of(array.imag, exponent).map(lambda a: a * 1j)
        pieces, own = wide_types.split(array)
        return Exact([word for piece in pieces for word in _words(piece, own + exponent)], array.shape, False)

    @staticmethod
    def shortened(array: np.ndarray, exponent: int) -> Exact:
        """Nearly array 2^exponent: without the low bits of small entries, which would make its products dearer."""
        top = log_largest(array)
        if not -900 < top < 900:
            return Exact.of(array, exponent)
        unit = math.ceil(top) - 55
        rounded = np.rint(shifted(array, -unit))
        rounded *= 2.0**unit
        word = Word(rounded, exponent, top + exponent + 1e-9, unit + exponent)
        return Exact([word], array.shape, is_complex(array))

    @staticmethod
    def of_floats(floats: Floats) -> Exact:
        return Exact.of(floats.mantissas, floats.exponents)

    @staticmethod
    def of_digits(digits: np.ndarray, bits: int, unit: int) -> Exact:
        """The sum of the integers digits[i] 2^(unit + i bits)."""
        words = (Word(digit, unit + i * bits, low=unit + i * bits) for i, digit in enumerate(digits))
        return Exact(words, digits.shape[1:], is_complex(digits))

    @staticmethod
    def zeros(shape: tuple[int, ...], is_complex: bool = False) -> Exact:
        return Exact([], shape, is_complex)

    def _top_from(self, first: int) -> float:
        words = self.words[first:]
        if not words:
            return -math.inf
        return words[0].top + math.log2(sum(2.0 ** (word.top - words[0].top) for word in words))

    @property
    def dtype(self) -> type:
        return complex if self.is_complex else float

    @property
    def low(self) -> int:
        """Every entry is a multiple of 2^low."""
        return min((word.low for word in self.words), default=0)

    @cached_property
    def seed(self) -> int:
        """A hash of the leading word's first row and of its rows' sums."""
        arrays = [word.array for word in self.words[:1]]
        return zlib.crc32(b"".join(a[:1].tobytes() + a.sum(axis=-1).tobytes() for a in arrays))

    def to(self, floor: float | None) -> Exact:
        return self

    def modulo(self, field: Any) -> np.ndarray:
        return field.residues(self)

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Exact:
        """Apply a function that only moves, repeats, drops or negates parts of entries, or adds zeros."""
        if not self.words:
            like = function(np.zeros(self.shape, self.dtype))
            return Exact([], like.shape, is_complex(like))
        words = [word.changed(function(word.array.astype(self.dtype, copy=False))) for word in self.words]
        return Exact(words, words[0].array.shape, is_complex(words[0].array))

    def __getitem__(self, index: Any) -> Exact:
        return self.map(lambda a: a[index])

    def columns(self, chosen: np.ndarray) -> Exact:
        """The columns with these rising indices."""
        return self if len(chosen) == self.shape[-1] else self.map(lambda a: a.take(chosen, axis=-1))

    def placed(self, index: Any, shape: tuple[int, ...]) -> Exact:
        """An array of zeros with these entries at `index`."""

        def place(a: np.ndarray) -> np.ndarray:
            result = np.zeros(shape, a.dtype)
            result[index] = a
            return result

        return self.map(place)

    @property
    def H(self) -> Exact:
        return self.map(lambda a: (a.conj() if self.is_complex else a).swapaxes(-1, -2))

    @property
    def real(self) -> Exact:
        return self.map(np.real) if self.is_complex else self

    def __neg__(self) -> Exact:
        return self.map(np.negative)

    def __add__(self, other: Exact) -> Exact:
        if self.shape != other.shape:
            shape = np.broadcast_shapes(self.shape, other.shape)
            self, other = (x.map(lambda a: np.broadcast_to(a, shape)) for x in (self, other))
        return Exact(self.words + other.words, self.shape, self.is_complex or other.is_complex)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def scaled(self, shift: Any) -> Exact:
        """The array times 2^shift, for an integer or an array of them that broadcasts to its shape."""
        if np.size(shift) == 0:
            return self
        if np.min(shift) == np.max(shift):
            words = [word.changed(word.array, int(np.min(shift))) for word in self.words]
        else:
            words = [new for word in self.words for new in _words(word.array, shift + word.exponent)]
        return Exact(words, self.shape, self.is_complex)

    def tight(self) -> Exact:
        """The same array, with the size of each word measured again."""
        words = (Word(word.array, word.exponent, low=word._low) for word in self.words)
        return Exact(words, self.shape, self.is_complex)

    def digits(self, bits: int, unit: int) -> np.ndarray:
        """Integers d[i], of about 2^(bits - 1) at most, for which the array is the sum of d[i] 2^(unit + i bits).

        Each word is rounded to a multiple of 2^unit first. `bits` is 46 at most.
        """
        count = max(1, math.ceil((self.top + 1.01 - unit) / bits)) if self.words else 1
        digits: np.ndarray = np.zeros((count, *self.shape), self.dtype)
        for rows in strips(self.shape):
            own = digits[:, rows]
            for word in self.words:
                rest = word.array[rows]
                first = min(count - 1, math.floor((word.top + 1 - unit) / bits))
                last = 0 if word._low is None else max(0, (word._low - unit) // bits)
                for i in range(first, last - 1, -1):
                    shift = unit + i * bits - word.exponent
                    digit = np.rint(shifted(rest, -shift))
                    own[i] += digit
                    if i > last:
                        rest = rest - shifted(digit, shift)
                        if i < first - 1 and not rest.any():
                            break
            if len(self.words) > 1:
                carries = np.rint(own[:-1] * 2.0**-bits)
                own[:-1] -= carries * 2.0**bits
                own[1:] += carries
        return digits

    def unit_for(self, floor: float | None) -> int:
        """The exponent to whose multiples each word may be rounded."""
        if floor is None:
            return self.low
        unit = math.floor(floor + 1 - math.log2(max(1, len(self.words))))
        is_known = self.words and all(word._low is not None for word in self.words)
        return max(unit, self.low) if is_known or self.top - unit > 160 else unit

    def needed_digits(self, bits: int, floor: float | None) -> tuple[np.ndarray, int]:
        """The `digits` to a floor, without zero ones at either end, and the unit of the first. They are kept."""
        level = -math.inf if floor is None else floor
        if self._digits is None or self._digits[0] != bits or self._digits[1] > level:
            unit = self.unit_for(floor)
            digits = self.digits(bits, unit)
            used = np.flatnonzero(digits.reshape(len(digits), -1).any(axis=1)).tolist() or [0]
            reached = -math.inf if all(w._low is not None and w._low >= unit for w in self.words) else level
            self._digits = bits, reached, digits[used[0] : used[-1] + 1], unit + used[0] * bits
        return self._digits[2:]

    def compact(self, floor: float | None = None) -> Exact:
        """The array to a floor, in few words that do not cancel."""
        unit = self.unit_for(floor)
        return Exact.of_digits(self.digits(_WORD_DIGIT, unit), _WORD_DIGIT, unit)

    def pair_error(self) -> float:
        """The logarithm of the error of `pair`, apart from 2^-98 of each entry. Infinite where it does not apply."""
        # Each two-sum leaves an error of at most 2^-53 of a partial sum, and adding those up loses 2^-53 of them
        # for each word. A partial sum differs from the total by the words from the third on, at most.
        count = len(self.words)
        if not 0 < count <= _MOST_SUMMED:
            return math.inf
        return max(self._top_from(2) + 2 * math.log2(count) - 105, self.top - 700)

    def pair_exponent(self) -> int:
        first = self.words[0]
        return first.exponent if abs(self.top - first.exponent) < 200 else int(self.top)

    def pair(self, rows: slice) -> tuple[np.ndarray, Any]:
        """Two arrays whose sum is these rows, in units of 2^`pair_exponent`, by compensated summation."""
        exponent = self.pair_exponent()
        high, *others = (shifted(word.array[rows], word.exponent - exponent) for word in self.words)
        low: Any = 0.0
        for term in others:
            total = high + term
            taken = total - high
            high, low = total, (high - (total - taken)) + (term - taken) + low
        return high, low

    def floats(self, floor: float | None = None) -> Floats:
        """The array to a floor, with a further error of 2^-50 of each entry. Without a floor, signs are exact."""
        if not self.words:
            return Floats(np.zeros(self.shape, self.dtype))
        if len(self.words) == 1:
            return Floats(self.words[0].array.astype(self.dtype, copy=False), self.words[0].exponent)
        if floor is not None and self.pair_error() <= floor:
            result: np.ndarray = np.empty(self.shape, self.dtype)
            for rows in strips(self.shape):
                np.add(*self.pair(rows), out=result[rows])
            return Floats(result, self.pair_exponent())
        unit = self.unit_for(floor)
        digits = self.digits(_FLOAT_DIGIT, unit)
        if len(digits) <= 20:
            result = digits[0].copy()
            for digit in digits[1:]:
                result *= 2.0**-_FLOAT_DIGIT
                result += digit
            return Floats(result, unit + _FLOAT_DIGIT * (len(digits) - 1))
        leading = np.maximum(len(digits) - 1 - (digits[::-1] != 0).argmax(axis=0), 2)
        terms = (
            np.take_along_axis(digits, leading[None] - i, 0)[0] * 2.0 ** (-_FLOAT_DIGIT * i)
            for i in (2, 1, 0)
        )
        return Floats(np.asarray(sum(terms)), unit + _FLOAT_DIGIT * leading)

    @cached_property
    def rough(self) -> tuple[np.ndarray, int]:
        """An array of moderate size and an exponent, within 2^(top - 52) of the truth."""
        if not self.words:
            return np.zeros(self.shape, self.dtype), 0
        exponent = self.pair_exponent()
        terms = [shifted(w.array, w.exponent - exponent) for w in self.words if w.top > self.top - 64]
        if len(terms) > 2:
            return self.floats(self.top - 60).plain(exponent), exponent
        return (terms[0] + terms[1] if terms[1:] else terms[0]).astype(self.dtype, copy=False), exponent

    def sizes(self, axis: int) -> np.ndarray:
        """The `Floats.binades` of the largest part along an axis, which is kept."""
        floats = self.floats()
        if isinstance(floats.exponents, int):
            ends = [end(axis=axis, keepdims=True) for x in parts(floats.mantissas) for end in (x.max, x.min)]
            return Floats(magnitudes(np.array(ends)).max(axis=0), floats.exponents).binades()
        return floats.binades().max(axis=axis, keepdims=True)

    def nonzero(self) -> np.ndarray:
        """Which entries are not zero."""
        return self.floats().mantissas != 0


def joined(pieces: list[Exact], axis: int) -> Exact:
    """As `numpy.concatenate`."""
    shape = list(pieces[0].shape)
    shape[axis] = sum(piece.shape[axis] for piece in pieces)
    queues, words = [list(piece.words) for piece in pieces], []
    while any(queues):
        # The leading words share one array, as far as scaling them up to one exponent is safe.
        least = min(queue[0].exponent for queue in queues if queue)
        own = [queue.pop(0) if queue and queue[0].top - least < 1000 else None for queue in queues]
        arrays = [
            shifted(word.array, word.exponent - least) if word else np.zeros(piece.shape)
            for word, piece in zip(own, pieces, strict=True)
        ]
        words.append(Word(np.concatenate(arrays, axis), least, max(word.top for word in own if word)))
    return Exact(words, tuple(shape), any(piece.is_complex for piece in pieces))
