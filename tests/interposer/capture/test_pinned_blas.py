"""Every BLAS routine that the hooks compute, at sizes that they cut into pieces, halve or emulate.

Small integers make every product exact in all four types, so the right answers do not depend on the route.
"""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import blas
from threadpoolctl import threadpool_limits

import ozblas

pytestmark = pytest.mark.usefixtures("pinnable")
MODES = {"pinned": {"min_size": math.inf, "reproducible": True}, "exact": {"slices": "exact"}}
TRANSPOSES = (lambda x: x, np.transpose, lambda x: x.conj().T)


@pytest.fixture(params=["s", "d", "c", "z"])
def letter(request):
    return request.param


@pytest.fixture(params=MODES)
def check(request, letter):
    def run(name, expected, *arguments, **keywords):
        with ozblas.interpose(**MODES[request.param]) as report:
            result = getattr(blas, letter + name)(*arguments, **keywords)
        assert np.array_equal(result, expected), (name, keywords.keys())
        assert report.emulated + report.passed_through == 1
        return report

    run.mode = request.param
    return run


@pytest.fixture
def draw(rng, letter):
    def integers(*shape):
        x = rng.integers(-3, 4, shape) + (1j * rng.integers(-3, 4, shape) if letter in "cz" else 0)
        return np.array(x, "fdFD"["sdcz".index(letter)], order="F")

    return integers


def scalars(letter):
    return (2 - 1j, 3 + 2j) if letter in "cz" else (2.0, -3.0)


def half(a, lower):
    """One triangle of `a`, with NaN in the other, which BLAS must not read."""
    mask = np.tri(len(a), dtype=bool)
    return np.where(mask if lower else mask.T, a, np.nan).astype(a.dtype, order="F")


@pytest.mark.parametrize("shape", [(3, 5, 2), (171, 150, 131), (9, 11, 9000), (1500, 3, 90)])
def test_gemm(check, draw, letter, shape):
    (m, n, k), (alpha, beta) = shape, scalars(letter)
    a, b, c = draw(m, k), draw(k, n), draw(m, n)
    expected = alpha * (a @ b) + beta * c
    for i, j in ((0, 0), (1, 2), (2, 1), (0, 2)):
        stored = TRANSPOSES[i](a), TRANSPOSES[j](b)
        report = check("gemm", expected, alpha, *stored, beta, c, trans_a=i, trans_b=j)
    assert report.emulated_share == (check.mode == "exact")
    check("gemm", a @ b, 1, a, b, 0, c * np.nan)


@pytest.mark.parametrize("shape", [(4, 3), (190, 110), (20, 6000)])
def test_rank_updates(check, draw, letter, shape):
    a, b, c = draw(*shape), draw(*shape), draw(shape[0], shape[0])
    for lower, trans, hermitian in itertools.product((0, 1), (0, 1), {False, letter in "cz"}):
        flip, prefix = TRANSPOSES[1 + hermitian], "he" if hermitian else "sy"
        alpha, beta = scalars("d" if hermitian else letter)
        start = c - np.diag(c.diagonal() - c.diagonal().real) if hermitian else c
        mask = np.tri(len(c), dtype=bool) if lower else np.tri(len(c), dtype=bool).T
        x, y = (flip(z) if trans else z for z in (a, b))
        keywords = {"beta": beta, "c": c, "trans": trans * (1 + hermitian), "lower": lower}
        check(prefix + "rk", np.where(mask, alpha * a @ flip(a) + beta * start, c), alpha, x, **keywords)
        for weight in {alpha, scalars(letter)[0]}:
            both = weight * a @ flip(b) + (np.conj(weight) if hermitian else weight) * b @ flip(a)
            check(prefix + "r2k", np.where(mask, both + beta * start, c), weight, x, y, **keywords)


@pytest.mark.parametrize("n", [5, 150])
def test_symmetric_factors(check, draw, letter, n):
    (alpha, beta), given, b, c = scalars(letter), draw(n, n), draw(n, n - 2), draw(n, n - 2)
    for lower, hermitian in itertools.product((0, 1), {False, letter in "cz"}):
        a, name = given + TRANSPOSES[1 + hermitian](given), "hemm" if hermitian else "symm"
        stored = half(a + 1j * np.eye(n, dtype=a.dtype) if hermitian else a, lower)
        check(name, alpha * a @ b + beta * c, alpha, stored, b, beta, c, lower=lower)
        check(name, alpha * b.T @ a + beta * c.T, alpha, stored, b.T, beta, c.T, side=1, lower=lower)


@pytest.mark.parametrize("n", [5, 203])
def test_triangular_factors(check, draw, letter, n):
    alpha, x, given = scalars(letter)[0], draw(n, n // 2), draw(n, n)
    for side, lower, trans, unit in itertools.product((0, 1), (0, 1), (0, 1, 2), (0, 1)):
        a = np.tril(given, -1) if lower else np.triu(given, 1)
        stored = half(a + np.diag(np.full(n, np.nan if unit else 2)).astype(a.dtype), lower)
        op = TRANSPOSES[trans](a + np.eye(n, dtype=a.dtype) * (1 if unit else 2))
        y = x.T if side else x
        product = y @ op if side else op @ y
        keywords = {"side": side, "lower": lower, "trans_a": trans, "diag": unit}
        check("trmm", alpha * product, alpha, stored, y, **keywords)
        check("trsm", alpha * y, alpha, stored, product, **keywords)


@pytest.mark.parametrize("shape", [(5, 3), (530, 410), (9000, 20), (20, 9000)])
def test_matrix_and_vector(check, draw, letter, shape):
    (alpha, beta), a = scalars(letter), draw(*shape)
    for trans, (incx, incy) in itertools.product((0, 1, 2), ((1, 1), (2, 3), (-2, -1))):
        op = TRANSPOSES[trans](a)
        x, y = (
            draw(1 + (size - 1) * abs(step)) for size, step in zip(op.shape[::-1], (incx, incy), strict=True)
        )
        expected = y.copy()
        expected[::incy] = alpha * op @ x[::incx] + beta * y[::incy]
        check("gemv", expected, alpha, a, x, beta, y, incx=incx, incy=incy, trans=trans)
    x, y = draw(shape[0]), draw(shape[1])
    for name, row in [("geru", y), ("gerc", y.conj())] if letter in "cz" else [("ger", y)]:
        check(name, a + alpha * np.outer(x, row), alpha, x, y, a=a)


@pytest.mark.parametrize("n", [6, 701])
def test_symmetric_matrix_and_vector(check, draw, letter, n):
    (alpha, beta), a, x, y = scalars(letter), draw(n, n), draw(n), draw(n)
    a = a + a.conj().T
    for lower, weight in itertools.product((0, 1), (beta, 0)):
        name, start = "hemv" if letter in "cz" else "symv", y if weight else y * np.nan
        check(name, alpha * a @ x + weight * y, alpha, half(a, lower), x, weight, start, lower=lower)


def test_dot_products_and_sums(check, draw, letter):
    x, y = draw(1001), draw(1001)
    for name, row in [("dotu", x), ("dotc", x.conj())] if letter in "cz" else [("dot", x)]:
        check(name, (row * y).sum(), x, y)
        check(name, (row[::2] * y[500::-1]).sum(), x, y, n=501, incx=2, incy=-1)
    asum = getattr(blas, {"c": "scasum", "z": "dzasum"}.get(letter, letter + "asum"))
    with ozblas.interpose(**MODES[check.mode]):
        sums = [asum(x), asum(x, incx=3, n=334)]
    assert sums == [(abs(z.real) + abs(z.imag)).sum() for z in (x, x[::3])]


def test_overflow_on_another_thread_reaches_numpy():
    a = np.ones((400, 400))
    a[-1, -1] = 1e200
    with threadpool_limits(2), ozblas.interpose(**MODES["pinned"]), np.errstate(over="raise"):
        for _ in range(5):
            with pytest.raises(FloatingPointError):
                a @ a
