"""Small and thin calls: the hooks round them correctly in all four types, and never enter Python for them."""

import math
import sys

import numpy as np
import oracle
import pytest
from float_modes import each_mode, float_mode
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import blas

import ozblas

KERNELS = ozblas.info()["kernels"]
pytestmark = pytest.mark.skipif(not KERNELS, reason="the compiled core is not installed")


def entries(rng, kind, shape, real):
    """Numbers that aim at cancellation, ties, underflow or overflow."""
    limits = np.finfo(real)
    if kind == "ties":
        x = rng.integers(-2, 3, shape) * 2.0 ** -rng.choice([0, limits.nmant // 2, limits.nmant + 1], shape)
    else:
        low, high = {"plain": (-3, 3), "wide": (-40, 40)}.get(kind, (-30, 2))
        centre = {"tiny": limits.minexp // 2, "huge": limits.maxexp // 2}.get(kind, 0)
        x = rng.standard_normal(shape) * 2.0 ** (centre + rng.integers(low, high, shape))
    return (x * (rng.random(shape) < 0.8)).astype(real)


def rounded_update(alpha, a, b, beta, c):
    """alpha a b + beta c in rational arithmetic, each part rounded once."""

    def parts(x):
        return tuple(
            oracle.fractions(np.atleast_2d(np.asarray(part, float))) for part in (np.real(x), np.imag(x))
        )

    def times(x, y, multiply=np.multiply):
        return multiply(x[0], y[0]) - multiply(x[1], y[1]), multiply(x[0], y[1]) + multiply(x[1], y[0])

    terms = times(parts(alpha), times(parts(a), parts(b), np.dot)), times(parts(beta), parts(c))
    result = np.empty_like(c)
    result.real = oracle.rounded(terms[0][0] + terms[1][0], c.real.dtype.type)
    if c.dtype.kind == "c":
        result.imag = oracle.rounded(terms[0][1] + terms[1][1], c.real.dtype.type)
    return result


@pytest.mark.parametrize("letter", "sdcz")
@given(
    shape=st.sampled_from([(1, 1, 1), (1, 1, 37), (2, 3, 2), (9, 2, 13), (1, 11, 5), (5, 5, 19), (18, 1, 3)]),
    kind=st.sampled_from(["plain", "wide", "ties", "tiny", "huge"]),
    scalars=st.sampled_from(
        [(1, 0), (-1, 1), (0.3, -2.7), (0.3 - 2j, 0), (1, 1j), (2**-20 + 1j, 0.1 + 0.7j)]
    ),
    transposes=st.tuples(*[st.integers(0, 2)] * 2),
    cancel=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_entry_is_correctly_rounded(letter, shape, kind, scalars, transposes, cancel, seed):
    rng, (m, n, k), dtype = np.random.default_rng(seed), shape, np.dtype("fdFD"["sdcz".index(letter)])
    real = np.finfo(dtype).dtype.type

    def draw(rows, columns):
        return entries(rng, kind, (rows, columns * (2 if letter in "cz" else 1)), real).view(dtype)

    a, b, c = draw(m, k), draw(k, n), draw(m, n)
    if cancel:
        a, b = np.hstack([a, a[:, 1:]]), np.vstack([b, -b[1:]])
    alpha, beta = (dtype.type(x if letter in "cz" else x.real) for x in scalars)
    expected = rounded_update(alpha, a, b, beta, c)
    stored = [(x, x.T, x.T.conj())[t] for x, t in zip((a, b), transposes, strict=True)]
    for kernel in {KERNELS[0], KERNELS[-1], *{"avx2"} & set(KERNELS)}:
        with ozblas.interpose(slices="exact", reproducible=False, kernel=kernel):
            result = getattr(blas, letter + "gemm")(alpha, *stored, beta, c, *transposes)
        assert np.array_equal(result, expected), kernel


@pytest.mark.parametrize("dtype", "fdFD")
def test_special_values_act_term_by_term(dtype):
    a = np.array([[np.inf, 1, 0], [np.inf, -np.inf, 0], [1, 2, 3], [np.nan, 0, 0], [-0.0, -0.0, -0.0]], dtype)
    b = np.array([[1, 0], [1, 1], [1, 1]], dtype)
    with ozblas.interpose(slices="exact"), np.errstate(invalid="ignore"):
        result = (a @ b).real
    expected = [[np.inf, np.nan], [np.nan, np.nan], [6, 5], [np.nan, np.nan], [0, 0]]
    assert np.array_equal(result, expected, equal_nan=True)
    assert not np.signbit(result[-1]).any()


@pytest.mark.parametrize("gemm", [blas.cgemm, blas.zgemm], ids=["c", "z"])
def test_an_infinite_alpha_multiplies_the_sum_and_not_its_terms(gemm):
    a, b = np.array([[2 - 2j, -1 + 1j], [0, 0], [1, -1]]), np.ones((2, 1))
    with ozblas.interpose(slices="exact"):
        result = gemm(complex(np.inf, 1), a, b)[:, 0]
    assert np.array_equal(result.real, [np.inf, np.nan, np.nan], equal_nan=True)
    assert np.array_equal(result.imag, [-np.inf, np.nan, np.nan], equal_nan=True)


@each_mode
@pytest.mark.parametrize("rows", [2, 200])
def test_the_callers_floating_point_mode_does_not_matter(rng, mode, rows):
    a, b = rng.standard_normal((rows, 99)) * 2.0**-1040, rng.standard_normal((99, rows)) * 2.0**1000
    with float_mode(mode), ozblas.interpose(slices="exact"):
        result = a @ b
    oracle.assert_exact(result[:2, :2], a[:2], b[:, :2])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"slices": 3},
        {"slices": "exact"},
        {"slices": "exact", "scheme": "moduli"},
        {"min_size": 0},
        {"min_size": math.inf},
    ],
    ids=str,
)
def test_small_calls_never_enter_python(rng, options, can_copy):
    a, calls = rng.standard_normal((12, 12)), []
    operands = [a, a.astype("f"), a + 1j]
    solve = np.linalg._umath_linalg.solve if can_copy or "min_size" not in options else np.add
    with ozblas.interpose(**options) as report:
        sys.setprofile(
            lambda frame, event, _: calls.append(frame.f_code.co_name) if event == "call" else None
        )
        try:
            for x in operands:
                x @ x, x.T @ x, x @ x[0], x[0] @ x[1], solve(x, x)
        finally:
            sys.setprofile(None)
    assert calls == []
    assert report.emulated + report.passed_through >= 12


def test_a_thin_product_under_auto_is_rounded_by_the_hook(rng):
    points, rotation = rng.standard_normal((50_000, 3)), rng.standard_normal((3, 3))
    with ozblas.interpose() as report, ozblas.record() as calls:
        rotated = points @ rotation
    assert (report.emulated, calls) == (1, [])
    assert np.array_equal(rotated[:20], rounded_update(1.0, points[:20], rotation, 0.0, np.zeros((20, 3))))
