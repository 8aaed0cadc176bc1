"""The products that are taken in NumPy's own loops: types that BLAS lacks, and operands that NumPy keeps from it."""

import threading
from fractions import Fraction

import numpy as np
import pytest

import ozblas
from ozblas.interposer._capture import _gains
from ozblas.interposer._emulation import _numpy_products


@pytest.fixture(autouse=True)
def table(monkeypatch):
    """Integers gain from the same size on every CPU that runs these tests."""
    monkeypatch.setattr(
        _gains, "gains", lambda _: {f"int{bits}": _gains.Gain(99, 99, 0.1) for bits in (8, 16, 32, 64)}
    )


def taken(report):
    return {(row.routine, row.shape): row.emulated for row in report.rows if row.emulated}


def nearest_half(value):
    """By comparing the neighbours of a first guess. Ties go to the even one."""
    guess = np.float16(float(value))
    near = guess, np.nextafter(guess, np.float16("inf")), np.nextafter(guess, np.float16("-inf"))
    return min(near, key=lambda x: (abs(Fraction(float(x)) - value), x.view(np.uint16) % 2))


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint16", "int32", "int64", "uint64"])
def test_large_integer_products_are_taken_and_keep_numpy_s_results(dtype, rng):
    if dtype == "bool":
        a, b = rng.random((2, 130, 130)) < 0.03
    else:
        a, b = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (2, 130, 130), dtype, endpoint=True)
    expected = a @ b
    with ozblas.interpose() as report:
        results = (
            a @ b,
            np.dot(a, b),
            a.dot(b),
            np.matmul(a, b, out=np.empty_like(a).T),
            (a[None] @ [b, b])[1],
        )
        small = a[:9] @ b[:, :9]
    assert all(x.dtype == dtype and np.array_equal(x, expected) for x in results)
    assert np.array_equal(small, expected[:9, :9])
    shape = 130, 130, 130
    assert taken(report) == {(f"{dtype} matmul", shape): 4, (f"{dtype} dot", shape): 2}
    assert report.passed_through == 0 and f"{dtype} matmul" in str(report)


def test_numpy_keeps_a_boolean_product_whose_sums_end_at_once():
    ones = np.ones((130, 130), bool)
    with ozblas.interpose() as report:
        assert (ones @ ones).all()
    assert report.emulated == 0


def test_float16_is_rounded_once_at_every_size_under_exact(rng):
    a, b = (rng.standard_normal((2, 6, 6)) * 2.0 ** rng.integers(-8, 1, (2, 6, 6))).astype(np.float16)
    a[0], b[:, 0] = [2048, 1, 2.0**-14, 0, 0, 0], 1  # float32 rounds this sum to a tie, which then goes down
    exact = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])
    expected = [[nearest_half(x) for x in row] for row in exact(a) @ exact(b)]
    with ozblas.interpose(exact=True) as report:
        assert (a @ b).tolist() == np.dot(a, b).tolist() == expected
        assert a[0] @ b[:, 0] == 2050
    assert a[0] @ b[:, 0] == 2048
    assert report.exact and report.emulated == 3


@pytest.mark.parametrize(
    ("options", "n", "calls"),
    [
        ({}, 128, 1),
        ({}, 16, 0),
        ({"rtol": 1e-12}, 128, 1),
        ({"slices": 2}, 128, 0),
        ({"min_size": np.inf}, 128, 0),
    ],
)
def test_float16_is_otherwise_taken_where_it_gains(options, n, calls, rng):
    a = rng.integers(-3, 4, (n, n))
    with ozblas.interpose(**options) as report:
        product = a.astype(np.float16) @ a.astype(np.float16)
    assert product.dtype == np.float16 and np.array_equal(product, a @ a) and report.emulated == calls


@pytest.mark.skipif(np.finfo(np.longdouble).nmant == 52, reason="long double is float64 here")
@pytest.mark.parametrize("dtype", [np.longdouble, np.clongdouble])
@pytest.mark.parametrize(
    ("options", "n", "is_taken"), [({}, 128, True), ({}, 9, False), ({"exact": True}, 3, True)]
)
def test_long_doubles_keep_their_type_and_are_rounded_once(dtype, options, n, is_taken):
    a, fine = np.zeros((n, n), dtype), 1 + np.longdouble(2) ** -60
    a[:, :3] = 2.0**200, fine, -(2.0**200)
    with ozblas.interpose(**options) as report:
        products = a @ np.ones_like(a), a.dot(np.ones((n, n)))
    assert all(x.dtype == dtype and (x == fine * is_taken).all() for x in products)
    names = {f"{dtype.__name__} {routine}" for routine in ("matmul", "dot") if is_taken}
    assert {row.routine for row in report.rows} == names and report.exact == bool(options)


def test_the_exact_mode_reaches_operands_that_numpy_keeps_from_blas():
    x = np.array([1e16, 1, -1e16])
    z = np.array([[1 + 2.0**-30 + 1j]] * 2)  # the real part of its square is 2^-29 + 2^-60
    with ozblas.interpose(exact=True) as report:
        assert x[::-1] @ np.ones(3) == 1
        assert ((z @ z.T).real == 2.0**-29 + 2.0**-60).all()
    assert report.exact and report.emulated == 2


def test_each_thread_follows_its_own_block():
    a, results = np.array([2048, 1, 2.0**-14], np.float16), []

    def plain():
        with ozblas.interpose():
            results.append(a @ np.ones_like(a))
            opened.set(), done.wait()

    opened, done, thread = threading.Event(), threading.Event(), threading.Thread(target=plain)
    with ozblas.interpose(exact=True) as report:
        thread.start(), opened.wait()
        results.append(a @ np.ones_like(a))
        done.set(), thread.join()
    assert results == [2048, 2050] and (report.emulated, report.passed_through, report.exact) == (1, 1, False)


def test_direct_calls_are_not_counted(rng):
    a = rng.integers(9, size=(200, 200))
    with ozblas.interpose(exact=True) as report:
        ozblas.matmul(a, a), ozblas.matmul(a / 3, a / 3, backend="numpy")
    assert not report.rows


def test_after_a_failure_numpy_computes_the_product(monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(_numpy_products, "integer_product", fail)
    a = np.ones((130, 130), np.int32)
    with pytest.warns(RuntimeWarning, match="int32 matmul.*no room") as caught, ozblas.interpose() as report:
        assert (a @ a == 130).all()
    assert caught[0].filename == __file__ and report.rows[0].reasons == {"failed": 1}
