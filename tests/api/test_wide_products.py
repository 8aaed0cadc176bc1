"""Products of long double and quad arrays. Every bit is compared with rational arithmetic."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import wide_numbers
from hypothesis import given
from hypothesis import strategies as st
from wide_numbers import LEAST, MOST, TYPES, nearest, same, values

import ozblas

TWO = Fraction(2)
WAYS = [
    {"backend": backend, "scheme": scheme} for backend in ("auto", "numpy") for scheme in ("auto", "moduli")
]
each_type = pytest.mark.parametrize("name", TYPES)


def dot(row, column):
    """The exact sum, or what its terms with Inf or NaN make of it."""

    def rough(x):
        return x if isinstance(x, float) else float((x > 0) - (x < 0))

    terms = list(zip(row, column, strict=True))
    special = [term for x, y in terms if not np.isfinite(term := rough(x) * rough(y))]
    if special:
        return sum(special)
    # As integers over powers of two, because Fraction's own sums spend their time on common divisors.
    ratios = [(Fraction(x), Fraction(y)) for x, y in terms if x and y]
    depths = [x.denominator.bit_length() + y.denominator.bit_length() - 2 for x, y in ratios]
    deepest = max(depths, default=0)
    total = sum(x.numerator * y.numerator << deepest - d for (x, y), d in zip(ratios, depths, strict=True))
    return Fraction(total, 1 << deepest)


def truth(a, b, name):
    left, right = (values(x, TYPES[name][1]) for x in (a, b))
    return nearest([[dot(row, column) for column in right.T] for row in left], *TYPES[name])


def check(a, b, name, ways=WAYS):
    expected = truth(a, b, name)
    for options in ways:
        result = ozblas.matmul(a, b, **options)
        assert result.dtype == TYPES[name][0]
        assert same(result, expected, TYPES[name][1]), options


@each_type
def test_every_route_rounds_correctly(route, rng, name):
    a, b = (wide_numbers.random(rng, shape, *TYPES[name]) for shape in ((5, 40), (40, 18)))
    check(a, b, name, [{}, {"scheme": "moduli", "slices": "exact"}])


@each_type
@given(st.data())
def test_any_scaling_and_layout(name, data):
    draw = data.draw
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, n, k = draw(st.integers(1, 3)), draw(st.integers(1, 3)), draw(st.sampled_from([1, 2, 5, 35]))
    along = rng.integers(-1, 2, k) * draw(st.sampled_from([0, 0, 3000]))

    def factor(rows, along):
        centre = draw(st.sampled_from([0, 0, LEAST // 2 - 30, MOST // 2 - 1, LEAST - 20]))
        spread = draw(st.sampled_from([0, 10, 60, 500, 2000]))
        exponents = np.minimum(centre + along - rng.integers(0, spread + 1, (rows, k)), MOST - 4)
        x = wide_numbers.random(rng, (rows, k), *TYPES[name], exponents)
        for value in draw(st.lists(st.sampled_from([0, 0, -0.0, 1, np.inf, -np.inf, np.nan]), max_size=2)):
            x[rng.integers(rows), rng.integers(k)] = nearest([value], *TYPES[name])[0]
        return draw(st.sampled_from([x, x.T.copy().T, x[::-1].copy()[::-1]]))

    a, b = factor(m, along), factor(n, -along)
    if draw(st.booleans()):  # all terms but the last cancel
        a, b = np.concatenate([a, a[:, :-1]], axis=1), np.concatenate([b, -b[:, :-1]], axis=1)
    check(a, b.T, name)


@each_type
def test_ties_and_the_ends_of_the_range(name):
    p = TYPES[name][1]
    half, least, largest = TWO**-p, TWO ** (LEAST - p + 1), (1 - TWO**-p) * TWO**MOST
    rows = [
        [1, half, 0],
        [1 + 2 * half, half, 0],
        [1, half, TWO**-5000],
        [1 + 2 * half, half, -(TWO**-300)],
        [1, -half / 2, -(TWO**-170)],
        [largest, largest, -largest],
        [largest, half * TWO ** (MOST - 1), 0],
        [largest, half * TWO ** (MOST - 1), -least],
        [least, 0, 0],
        [-3 * least, 0, 0],
        [TWO**LEAST, -least, 0],
        [1, -1, -0.0],
    ]
    columns = [[1, 1, 1], [Fraction(1, 2)] * 3, [-least] * 3]
    check(nearest(rows, *TYPES[name]), nearest(columns, *TYPES[name]).T, name)


@each_type
def test_larger_products_have_the_bits_of_their_dot_products(native, rng, name):
    dtype, precision = TYPES[name]
    full = rng.standard_normal((150, 150)).astype(dtype) / np.array(3).astype(dtype)
    index = np.arange(150)
    grading = np.ldexp(np.ones(150, dtype), (index * 50).astype(np.intc))
    kernel = np.ldexp(full, (-((index - index[:, None]) ** 2) // 2).astype(np.intc))
    specks = np.ldexp(full, -100 * np.eye(150, dtype=np.intc))
    cases = [
        (full, full.T, "moduli"),
        (specks, specks, "moduli"),
        (full * grading, full / grading[:, None], "moduli"),
        (kernel, kernel, "direct"),
        (np.concatenate([specks, specks], axis=1), np.concatenate([full, -full]), "moduli"),
    ]
    for a, b, scheme in cases:
        with ozblas.record() as calls:
            result = ozblas.matmul(a, b, workspace=1 << 22)
        assert calls[-1].plan.scheme == scheme
        assert calls[-1].repaired < result.size / 50
        assert same(result, np.array([ozblas.matmul(row, b) for row in a], dtype), precision)
        assert same(result[:2, -2:], truth(a[:2], b[:, -2:], name), precision)


@each_type
def test_vectors_stacks_and_other_types(rng, name):
    dtype, precision = TYPES[name]
    a, b = (wide_numbers.random(rng, shape, *TYPES[name]) for shape in ((2, 1, 3, 4), (3, 4, 2)))
    result = ozblas.matmul(a, b)
    for i, j in np.ndindex(2, 3):
        assert same(result[i, j], truth(a[i, 0], b[j], name), precision)
    assert same(ozblas.matmul(a, b[1]), result[:, 1:2], precision)
    assert same(ozblas.matmul(a[1, 0, 2], b), result[1, :, 2], precision)
    assert ozblas.matmul(a[0, 0, 0], b[0, :, 1]) == result[0, 0, 0, 1]
    assert same(ozblas.matmul(a[..., :0], b[:, :0]), np.zeros((2, 3, 3, 2), dtype), precision)
    for other in rng.standard_normal((4, 2)), np.full((4, 2), 2**62 + 1):
        assert same(ozblas.matmul(a[0, 0], other), truth(a[0, 0], other.astype(dtype), name), precision)
    square = a[0, 0, :, :3].copy()
    expected = truth(square, square, name)
    assert ozblas.matmul(square, square, out=square, rtol=2.0**-precision) is square
    assert same(square, expected, precision)


@pytest.mark.skipif("longdouble" not in TYPES, reason="long double is float64 here")
@pytest.mark.parametrize("options", WAYS)
def test_each_part_of_a_complex_product_is_rounded_once(rng, options):
    x, y = (wide_numbers.random(rng, shape, *TYPES["longdouble"]) for shape in ((2, 3, 7), (2, 7, 4)))
    result = ozblas.matmul(
        (x[0] + 1j * x[1]).astype(np.dtype(np.clongdouble).newbyteorder()), y[0] + 1j * y[1], **options
    )
    assert result.dtype == np.clongdouble
    for part, right in (result.real, [y[0], -y[1]]), (result.imag, [y[1], y[0]]):
        assert same(part, truth(np.hstack(list(x)), np.vstack(right), "longdouble"), TYPES["longdouble"][1])


@each_type
def test_what_cannot_keep_the_digits_says_so(name):
    x = np.ones((2, 2), TYPES[name][0])
    with pytest.raises(TypeError, match=r"use ozblas\.matmul"):
        ozblas.dgemm(1.0, x, x)
    with pytest.raises(ValueError, match="unit roundoff"):
        ozblas.matmul(x, x, rtol=1e-40)


def test_numpy_quaddtype_is_never_imported():
    script = "import sys, numpy, ozblas; x = numpy.ones(2, 'g'); ozblas.matmul(x, x); print(*sys.modules)"
    assert "quaddtype" not in subprocess.check_output([sys.executable, "-c", script], text=True)
