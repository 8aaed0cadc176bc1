"""Small integers make every product exact, so NumPy's integer arithmetic gives the right answers."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import blas

import ozblas

CBLAS = {"C": 101, "F": 102, "n": 111, "T": 112, "c": 113, "U": 121, "l": 122}
FORMS = pytest.mark.parametrize(("cblas", "order"), [(False, "F"), (True, "F"), (True, "C")])


def integers(rng, *shape):
    return rng.integers(-9, 10, shape).astype(float)


def product(a, b):
    return np.einsum("ij,j...->i...", a, b)


def leading(name, cblas, order, *options):
    """The symbol and the arguments before the dimensions."""
    return (f"cblas_{name}", *(CBLAS[x] for x in (order, *options))) if cblas else (f"{name}_", *options)


@FORMS
@pytest.mark.parametrize("name", ["dgemm", "zgemm"])
def test_gemm(library, rng, cblas, order, name):
    m, n, k = 5, 7, 4
    unit = 1 + 0j if name == "zgemm" else 1.0
    stored = {"n": lambda x: x, "T": np.transpose, "c": lambda x: x.T.conj()}
    for trans_a, trans_b, beta in itertools.product("nTc", "nTc", (0, 3)):
        a, b, c = (integers(rng, *shape) * unit for shape in ((m, k), (k, n), (m, n)))
        if name == "zgemm":
            a, b = a + 1j * integers(rng, m, k), b + 1j * integers(rng, k, n)
        (_, pa, lda), (_, pb, ldb) = (
            library.padded(x, order) for x in (stored[trans_a](a), stored[trans_b](b))
        )
        result, pc, ldc = library.padded(c if beta else c * np.nan, order)
        with ozblas.interpose(0) as report:
            start = leading(name, cblas, order, trans_a, trans_b)
            library(*start, m, n, k, -2 * unit, pa, lda, pb, ldb, beta * unit, pc, ldc)
        assert np.array_equal(result, -2 * product(a, b) + beta * c)
        assert np.isnan(pc).sum() == pc.size - c.size
        assert [(row.routine, row.shape, row.emulated) for row in report.rows] == [(name, (m, n, k), 1)]


@FORMS
def test_syrk_touches_one_triangle(library, rng, cblas, order):
    n, k = 6, 4
    for uplo, trans, beta in itertools.product("Ul", "nT", (0.0, 3.0)):
        a, c = integers(rng, n, k), integers(rng, n, n)
        _, pa, lda = library.padded(a if trans == "n" else a.T, order)
        result, pc, ldc = library.padded(c, order)
        with ozblas.interpose(0):
            library(*leading("dsyrk", cblas, order, uplo, trans), n, k, 2.0, pa, lda, beta, pc, ldc)
        triangle = np.tri(n, dtype=bool) if uplo == "l" else np.tri(n, dtype=bool).T
        assert np.array_equal(result, np.where(triangle, 2 * product(a, a.T) + beta * c, c))


@FORMS
def test_gemv_and_dot_with_any_step(library, rng, cblas, order):
    a = integers(rng, 5, 3)
    _, pa, lda = library.padded(a, order)
    for trans, incx, incy in itertools.product("nT", (1, -2), (3, -1)):
        op = a if trans == "n" else a.T
        x, y = (
            integers(rng, 1 + (op.shape[1] - 1) * abs(incx)),
            integers(rng, 1 + (len(op) - 1) * abs(incy)),
        )
        expected = y.copy()
        expected[::incy] = 2 * product(op, x[::incx]) - y[::incy]
        with ozblas.interpose(slices="exact"):
            library(*leading("dgemv", cblas, order, trans), 5, 3, 2.0, pa, lda, x, incx, -1.0, y, incy)
            dot = library("cblas_ddot" if cblas else "ddot_", op.shape[1], x, incx, np.arange(5.0), 1)
        assert np.array_equal(y, expected)
        assert dot == sum(i * entry for i, entry in enumerate(x[::incx]))


@pytest.mark.parametrize(
    ("trans", "k", "lda", "reason"),
    [
        ("X", 2, 2, "invalid argument"),
        ("N", 2, 1, "invalid argument"),
        ("N", -1, 2, "invalid argument"),
        ("N", 0, 2, "empty"),
    ],
)
def test_the_original_gets_empty_and_illegal_calls(library, trans, k, lda, reason):
    a, c, before = np.ones(4), np.zeros(4), library.native_calls
    with ozblas.interpose(0) as report:
        library("dgemm_", trans, "N", 2, 2, k, 1.0, a, lda, a, 2, 0.0, c, 2)
    assert library.native_calls == before + 1
    assert not c.any()
    assert [row.reasons for row in report.rows] == [{reason: 1}]


def test_exact_rounds_every_kind_of_product_correctly(rng):
    a, b = rng.standard_normal((2, 9, 9)) * 2.0 ** rng.integers(-30, 30, (2, 9, 9))
    fractions = np.frompyfunc(Fraction, 1, 1)
    pairs = [(a, b), (a.T, a), (a, b[0]), (a[:, 1], b), (a[0], b[:, 2])]
    with ozblas.interpose(slices="exact"):
        results = [(x @ y, np.dot(x, y)) for x, y in pairs]
    for (x, y), both in zip(pairs, results, strict=True):
        expected = np.asarray(np.dot(fractions(x), fractions(y)), float)
        assert all(np.array_equal(result, expected) for result in both)


def test_passed_calls_keep_every_argument(rng):
    a, c = rng.standard_normal((2, 20, 20))

    def results():
        single = a.astype("f")
        return [
            a @ c,
            single @ single,
            blas.dgemm(1.5, a, a, -2.5, c),
            blas.ddot(a[0], a[1]),
            single[0] @ single[1],
        ]

    with ozblas.interpose(21, slices="exact", reproducible=False) as report:
        passed = results()
    assert (report.emulated, report.passed_through) == (0, 5)
    assert all(np.array_equal(x, y) for x, y in zip(passed, results(), strict=True))


def test_floating_point_errors_are_the_products_own():
    huge, ones = np.full((4, 4), 1e300), np.ones((4, 4))
    with ozblas.interpose(0), np.errstate(all="raise"):
        assert np.isinf((huge * np.inf) @ ones).all()
        assert np.isnan((huge * np.nan) @ ones).all()
        assert np.isfinite(huge @ (1 / huge)).all()
        with pytest.raises(FloatingPointError, match="overflow"):
            huge @ huge
        with pytest.raises(FloatingPointError, match="invalid"):
            (huge * np.inf) @ (0 * ones)
