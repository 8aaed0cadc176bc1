"""Products of exact arrays, each to a floor: of matrices, of entries, and of matching columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

import ozblas
from ozblas._api._several_words import unrounded_product

from ._exact import Exact, Word
from ._floats import shifted, strips

meter: ContextVar[Callable[[int], None] | None] = ContextVar("lapack_bridge.meter", default=None)
"""Is told the number of operations in each matrix product."""

_Bilinear = Callable[[np.ndarray, np.ndarray], np.ndarray]

# From these sizes on, ozblas beats BLAS products of short digits.
_LEAST_AREA, _LEAST_VOLUME = 190**2, 150**3
_THIN_SIDE = 4
_DOTS_STRIP = 2**16

_BAND_DIGITS, _DIGIT, _MOST_WORDS = 16, 46, 8


def _log_terms(a: Any, b: Any, terms: int) -> float:
    return math.log2(max(1, terms)) + (a.is_complex and b.is_complex)


def _floors(a: Any, b: Any, terms: int, floor: float | None) -> tuple[float | None, float | None]:
    """The floors of the factors that each spoil the product by a quarter of 2^floor."""
    if floor is None:
        return None, None
    floor -= _log_terms(a, b, terms) + 2.1
    return min(floor - b.top, a.top - 8), min(floor - a.top, b.top - 8)


def _float_matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. A solve's thin products use the BLAS of its LU, because NumPy's has other threads, which would spin."""
    if (
        a.ndim > 2
        or b.ndim > 2
        or a.dtype != b.dtype
        or b.shape[1] > 8
        or a.size < _LEAST_AREA
        or not a.flags.forc
    ):
        return a @ b
    (gemv, gemm), trans = get_blas_funcs(("gemv", "gemm"), (a,)), not a.flags.f_contiguous
    a = a.T if trans else a
    return gemv(1.0, a, b[:, 0], trans=trans)[:, None] if b.shape[1] == 1 else gemm(1.0, a, b, trans_a=trans)


def _in_floats(operation: _Bilinear, a: Exact, b: Exact, terms: int, floor: float | None) -> Exact | None:
    """One floating-point operation, if the standard bound on its rounding errors stays below the floor."""
    size = a.top + b.top + _log_terms(a, b, terms)
    if floor is None or size + math.log2(terms * (1 + a.is_complex) + 8) - 53 > floor:
        return None
    (x, e), (y, f) = a.rough, b.rough
    return Exact.of(operation(x, y), e + f)


def _by_digits(operation: _Bilinear, a: Exact, b: Exact, terms: int, floor: float | None) -> Exact:
    """Long multiplication, with digits so short that floating-point sums of their products are exact.

    `operation` takes one digit of a and a stack of digits of b.
    """
    floors = _floors(a, b, terms, floor)
    depth = min(x.top - (x.low if own is None else own) for x, own in zip((a, b), floors, strict=True))
    # A digit is at most about 2^(bits - 1). No sum has more than `pairs` products of digits for each term.
    pairs = 16 if depth < 160 else depth / 8 + 8
    bits = int((54.9 - _log_terms(a, b, terms) - math.log2(pairs)) / 2)
    (left, left_unit), (right, right_unit) = (
        a.needed_digits(bits, floors[0]),
        b.needed_digits(bits, floors[1]),
    )
    # The sums below level `least` are each under 2^53 of their units, and together under a quarter of 2^floor.
    unit, count = left_unit + right_unit, len(left) + len(right) - 1
    least = 0 if floor is None else min(count - 1, max(0, math.floor((floor - 56 - unit) / bits) + 1))
    sums = None
    for i in range(max(0, least - len(right) + 1), len(left)):
        first = max(0, least - i)
        products = operation(left[i], right[first:])
        if sums is None:
            sums = np.zeros((count - least, *products.shape[1:]), products.dtype)
        sums[i + first - least : i + len(right) - least] += products
    assert sums is not None
    return Exact.of_digits(sums, bits, unit + least * bits)


def _digit_matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.ndim > 2 or b.shape[2] >= 32:
        return a @ b
    return (a @ b.swapaxes(0, 1).reshape(b.shape[1], -1)).reshape(len(a), len(b), -1).swapaxes(0, 1)


def _stacked(words: list[Word], exponent: int, dtype: type) -> np.ndarray:
    """The words in units of 2^exponent, as one array in their own order of memory, which ozblas need not copy."""
    first = words[0].array
    if len(words) == 1:
        return shifted(first, words[0].exponent - exponent).astype(dtype, copy=False)[None]
    stack: np.ndarray
    if abs(first.strides[0]) < abs(first.strides[1]):
        stack = np.empty((len(words), *first.shape[::-1]), dtype).swapaxes(1, 2)
    else:
        stack = np.empty((len(words), *first.shape), dtype)
    for word, layer in zip(words, stack, strict=True):
        if abs(shift := word.exponent - exponent) <= 1000:
            np.multiply(word.array, 2.0**shift, out=layer)
        else:
            layer[...] = shifted(word.array, shift)
    return stack


def _bands(x: Exact, floor: float | None) -> Iterator[tuple[Any, int, int]]:
    """Groups of words within the range of float64, each with its exponent and that of its grid."""
    unit = x.unit_for(floor)
    words = [word for word in x.words if word.top >= unit - 1]
    if x.top - unit < _BAND_DIGITS * _DIGIT and len(words) <= _MOST_WORDS:
        exponent = x.pair_exponent()
        yield _stacked(words, exponent, x.dtype) if words else [], exponent, unit - exponent
        return
    digits = x.digits(_DIGIT, unit)
    for first in range(0, len(digits), _BAND_DIGITS):
        band = enumerate(digits[first : first + _BAND_DIGITS])
        yield [digit * 2.0 ** (i * _DIGIT) for i, digit in band if digit.any()], unit + first * _DIGIT, 0


def _as_real(left: list[np.ndarray], right: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Real factors whose product holds the real and imaginary part of each entry side by side."""

    def side_by_side(a: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(a, complex).view(float)

    if left[0].dtype.kind == "c":
        right = [np.stack([b, b * 1j], axis=1).reshape(2 * len(b), -1) for b in right]
        left = [side_by_side(a) for a in left]
    return left, [side_by_side(b) for b in right]


def _by_ozblas(a: Exact, b: Exact, floor: float | None) -> Exact:
    (m, k), n, is_complex = a.shape, b.shape[1], a.is_complex or b.is_complex
    floors, total = _floors(a, b, k, floor), Exact.zeros((m, n), is_complex)
    right_bands = list(_bands(b, floors[1]))
    for left, left_exponent, left_grid in _bands(a, floors[0]):
        for right, right_exponent, right_grid in right_bands:
            if len(left) and len(right):
                x, y = _as_real(left, right) if is_complex else (left, right)
                limbs, bits = unrounded_product(
                    x, y, np.full(m, left_grid), np.full(y[0].shape[1], right_grid)
                )
                limbs = np.ascontiguousarray(limbs).view(complex) if is_complex else limbs
                total += Exact.of_digits(limbs, bits, left_exponent + left_grid + right_exponent + right_grid)
    # A limb that lies wholly below the floor is not worth keeping.
    kept = [w for w in total.words if floor is None or w.top > floor - 2 - math.log2(len(total.words))]
    return Exact(kept, total.shape, is_complex)


def _thin(a: Exact, b: Exact, floor: float | None) -> Exact | None:
    """For single words: a floating-point product and its error, rounded once. It reads `a` and copies nothing."""
    (x, e), (y, f) = a.rough, b.rough
    if floor is None:
        floor = a.low + b.low  # a rounding error that is smaller than this unit of the product is zero
    if a.top + b.top - floor > 200 or a.is_complex != b.is_complex:
        return None
    gemm = ozblas.zgemm if a.is_complex else ozblas.dgemm
    high, low = _float_matmul(x, y), 0.0
    for _ in range(2):
        high = high + low
        low = gemm(1.0, x, y, -1.0, high.copy(), slices="exact")
        error = Exact.of(low, e + f)
        if error.top - 53 <= floor - 1:
            return Exact.of(high, e + f) + error
        if Word(high, e + f).top - 106 > floor - 1:
            break
    return None


def _word_by_word(a: Exact, b: Exact, floor: float | None, multiply: Callable[..., Any]) -> Any:
    """The sum of `multiply` over all pairs of words, or None if that declines one."""
    floor = None if floor is None else floor - math.log2(len(a.words) * len(b.words))
    total = None
    for x in a.words:
        for y in b.words:
            term = multiply(Exact([x], a.shape, a.is_complex), Exact([y], b.shape, b.is_complex), floor)
            if term is None:
                return None
            total = term if total is None else total + term
    return total


def matmul(left: Any, right: Any, floor: float | None = None) -> Exact:
    """The product of two matrices to a floor. They are `Exact` or `Lazy`; exact ones may be stacks."""
    (m, k), n = left.shape[-2:], right.shape[-1]
    shape = (*np.broadcast_shapes(left.shape[:-2], right.shape[:-2]), m, n)
    nothing = Exact.zeros(shape, left.is_complex or right.is_complex)
    if not k * math.prod(shape) or left.top + right.top + _log_terms(left, right, k) <= (
        -math.inf if floor is None else floor
    ):
        return nothing
    a, b = left, right
    if not (isinstance(left, Exact) and isinstance(right, Exact)):
        assert floor is not None
        floors, floor = _floors(left, right, k, floor), floor - 1.1
        a, b = left.to(floors[0]), right.to(floors[1])
    if not (a.words and b.words):
        return nothing
    if tell := meter.get():
        tell(2 * k * math.prod(shape))
    if (result := _in_floats(_float_matmul, a, b, k, floor)) is not None:
        return result
    if len(shape) > 2 and shape[:-2] == (1,):
        return matmul(a[0], b[0], floor)[None]
    if len(shape) > 2 or not (k * max(m, n) >= _LEAST_AREA or m * n * k >= _LEAST_VOLUME):
        return _by_digits(_digit_matmul, a, b, k, floor)
    if min(m, n) <= _THIN_SIDE and len(a.words) * len(b.words) <= 3:
        result = _word_by_word(
            a, b, floor, lambda x, y, own: _in_floats(_float_matmul, x, y, k, own) or _thin(x, y, own)
        )
    return result or _by_ozblas(a, b, floor)


def _halves(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    high = a * (2.0**27 + 1)
    high -= high - a
    return high, a - high


def _two_product(a: Exact, b: Exact, turn: complex = 1) -> Exact:
    """Dekker's product of single words, times 1 or i. It is exact but for underflow, 2^-600 below the top."""
    if a.is_complex and b.is_complex:
        a, b = (a, b) if math.prod(b.shape) <= math.prod(a.shape) else (b, a)
        return _two_product(a, b.real) + _two_product(a, b.map(np.imag), 1j)
    (x, e), (y, f) = a.rough, b.rough
    shape = np.broadcast_shapes(x.shape, y.shape)
    high, low = np.empty((2, *shape), np.result_type(x, y))
    for rows in strips(shape):
        u, v = (z if len(z) == 1 else z[rows] for z in (x, y))
        u = u if turn == 1 else u * turn
        (u1, u2), (v1, v2) = _halves(u), _halves(v)
        np.multiply(u, v, out=high[rows])
        np.add(u1 * v1 - high[rows] + u1 * v2 + u2 * v1, u2 * v2, out=low[rows])
    top = a.top + b.top + 1e-9
    return Exact([Word(high, e + f, top), Word(low, e + f, top - 53)], shape, a.is_complex or b.is_complex)


def times(a: Exact, b: Exact, floor: float | None = None) -> Exact:
    """The products of matching entries to a floor. The arrays have the same number of dimensions, and broadcast."""
    if a.top + b.top + 1 <= (-math.inf if floor is None else floor):
        return Exact.zeros(np.broadcast_shapes(a.shape, b.shape), a.is_complex or b.is_complex)
    if (result := _in_floats(np.multiply, a, b, 1, floor)) is not None:
        return result
    is_short = floor is not None and a.top + b.top - floor < 500 and len(a.words) * len(b.words) <= 4
    if floor is not None and is_short:
        return _word_by_word(
            a, b, floor, lambda x, y, f: _in_floats(np.multiply, x, y, 1, f) or _two_product(x, y)
        )
    return _by_digits(np.multiply, a, b, 1, floor)


def _column_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...ij->...j", a.conj() if a.dtype.kind == "c" else a, b)[..., None, :]


def dots(a: Exact, b: Exact, floor: float | None = None) -> Exact:
    """The diagonal of a^H b to a floor, as a row."""
    terms = a.shape[-2]
    if not (a.words and b.words):
        return Exact.zeros((*a.shape[:-2], 1, a.shape[-1]), a.is_complex or b.is_complex)
    if result := _in_floats(_column_products, a, b, terms, floor):
        return result
    step = max(16, _DOTS_STRIP // a.shape[-1])
    if len(a.shape) > 2 or terms <= step:
        return _by_digits(_column_products, a, b, terms, floor)
    # In strips of rows, the digits stay in cache.
    total, floor = (
        Exact.zeros((1, a.shape[1])),
        None if floor is None else floor - math.log2(terms // step + 1),
    )
    for i in range(0, terms, step):
        strip = a[i : i + step]
        total += _by_digits(_column_products, strip, strip if b is a else b[i : i + step], step, floor)
        total = total.compact() if len(total.words) > 40 else total
    return total.compact()
