"""`refine=True` in cholesky and cho_factor, and the inverse factor behind them."""

import mpmath
import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
import true_factors
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, powers
from true_results import assert_rounded

from lapack_bridge import cho_factor, cholesky, solve
from lapack_bridge._arithmetic._exact import Exact
from lapack_bridge._arithmetic._integers import to_integers
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._factors import _inverse_cholesky, _triangular_factors

orders = st.integers(1, 7)


def check(a):
    """Every bit of the factor of the upper triangle, or the order of the minor that fails."""
    whole = np.triu(a, 1) + np.triu(a, 1).T.conj() + np.diag(a.diagonal().real)
    if isinstance(truth := true_factors.cholesky(whole), int):
        with pytest.raises(scipy.linalg.LinAlgError, match=f"^{truth}-th leading minor"):
            cholesky(a, refine=True)
    else:
        assert_rounded(upper := cholesky(a, refine=True), truth)
        assert np.array_equal(cholesky(a.T, lower=True, refine=True), upper.T)


@pytest.mark.parametrize("either_route", ["general loop"], indirect=True)
@given(generators, orders, st.sampled_from([0, 8, 15, 17]), st.sampled_from([0, 40, 500]), st.booleans())
def test_right_for_any_condition_and_scaling(either_route, r, n, digits, spread, is_complex):
    scale = powers(r, n, spread)
    check(cases.hermitian(r, np.geomspace(1, 10.0**-digits, n), is_complex) * scale * scale[:, None])


@given(generators, orders, st.integers(0, 3), st.booleans())
def test_integers_with_zeros_and_singular_minors(either_route, r, n, added, is_complex):
    root = np.round(normal(r, (n, n), is_complex) * 0.7)
    check(root @ root.T.conj() + (added - 1) * np.eye(n))


@given(generators, st.integers(2, 9), st.booleans())
def test_conditions_far_beyond_the_precision(r, n, is_complex):
    root = np.triu(np.round(normal(r, (n, n), is_complex) * 2**20), 1) + np.diag(r.integers(1, 4, n))
    check(root.T.conj() @ root + np.diag(r.integers(0, 2, n)))


@pytest.mark.parametrize(
    "a",
    [
        scipy.linalg.hilbert(13),
        scipy.linalg.hilbert(15),
        scipy.linalg.pascal(25).astype(float),
        scipy.linalg.toeplitz(2.0 ** (-120 * np.arange(10))),
        scipy.linalg.circulant([200.0, -1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, -1]),
        np.array([[1e308, 1e-320], [0, 5e-324]]),
        np.array([[1e-300, 1e300], [0, 1e-300]]),
        np.array([[1, 0, 0], [0, -0.0, 0], [0, 0, -1]]),
        np.array([[4, 5e-324, 1.5e-323], [0, 1, 0], [0, 0, 1]]),  # ties among subnormal numbers
        np.array([[1, 2.0**-27, -3 * 2.0**-27], [0, 2, 1], [0, 0, 9]]),
    ],
)
def test_hard_matrices(either_route, a):
    check(a)


@pytest.mark.parametrize("odd", [1, 3, -1])
@pytest.mark.parametrize("unit", [1, 1j])
def test_a_tie_goes_to_even(either_route, odd, unit):
    upper = np.array([[1, 1, -odd * 2.0**-53 * unit], [0, 1, 0], [0, 0, 0]])
    a = upper.T.conj() @ upper + np.array([[0, 0, 0], [0, 0, 1.5 * unit], [0, 0, 9]])
    check(a)


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble])
@pytest.mark.parametrize("is_complex", [False, True])
def test_other_types(either_route, dtype, is_complex):
    a = cases.hermitian(np.random.default_rng(1), np.geomspace(1, 1e-9, 5), is_complex)
    a = a / np.longdouble(3) if dtype is np.longdouble else a
    with rounded_to(dtype):
        assert cholesky(a, refine=True).real.dtype == dtype
        check(a)


@pytest.mark.parametrize("lower", [False, True])
def test_cho_factor_keeps_the_other_triangle_and_takes_stacks(either_route, lower):
    a = normal(np.random.default_rng(2), (2, 4, 4), True) + 9 * np.eye(4)
    c, flags = cho_factor(given := a.copy(), lower=lower, refine=True)
    rest = np.triu(a, 1) if lower else np.tril(a, -1)
    assert np.array_equal(c, cholesky(a, lower=lower, refine=True) + rest)
    assert np.array_equal(given, a) and flags.tolist() == [lower] * 2


def test_quadruple_precision():
    quad = pytest.importorskip("numpy_quaddtype").QuadPrecDType()
    a = np.array([[4, 1, 2], [1, 5, 0], [2, 0, 7.0]]).astype(quad) / 3
    upper = cholesky(a, refine=True)
    assert upper.dtype == quad
    assert_rounded(upper, true_factors.cholesky(a))


def test_empty_and_not_finite():
    assert cholesky(np.zeros((0, 0)), refine=True).shape == (0, 0)
    with pytest.warns(scipy.linalg.LinAlgWarning, match="infs or NaNs"):
        assert cholesky([[np.inf]], check_finite=False, refine=True) == np.inf


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bits_depend_neither_on_the_start_nor_on_the_groups(monkeypatch, is_complex):
    r = np.random.default_rng(3)
    a = cases.hermitian(r, np.geomspace(1, 1e-10, 24), is_complex)
    check(a)
    expected, inverse = cholesky(a, block_size=1, refine=True), _inverse_cholesky.triangular_inverse
    monkeypatch.setattr(_triangular_factors, "_LEAST_GROUP", 5)
    monkeypatch.setattr(
        _inverse_cholesky,
        "triangular_inverse",
        lambda u, most: inverse(u, 99) * (1 + 1e-9 * normal(r, u.shape)),
    )
    assert np.array_equal(cholesky(a, block_size=1, refine=True), expected)


@given(generators, orders, st.sampled_from([0, 14]), st.sampled_from([-30, -100, -400]))
@np.errstate(all="ignore")
def test_the_inverse_factor_reaches_its_floor(r, n, digits, floor):
    b = cases.hermitian(r, np.geomspace(1, 10.0**-digits, n))
    factor = _inverse_cholesky.inverse_factor(Exact.of(b))
    top, (integers, unit) = factor.top, to_integers(factor.to(floor))
    with mpmath.workprec(900):
        truth = mpmath.inverse(mpmath.cholesky(mpmath.matrix(b.tolist()))).T
        errors = (
            mpmath.matrix(np.array(integers, object).reshape(n, n).tolist()) * mpmath.ldexp(1, unit) - truth
        )
        assert max(map(abs, errors)) <= 2.0**floor and max(map(abs, truth)) <= 2.0**top


def test_solve_takes_a_definite_matrix_that_floats_cannot_factor():
    root = np.array([[3, 2**25 + 1, 7], [0, 1, 2**25 + 1], [0, 0, 1.0]]) + np.tri(3, k=-1)
    for a in scipy.linalg.pascal(30).astype(float), root.T @ root:
        if isinstance(order := true_factors.cholesky(a), int):
            with pytest.raises(scipy.linalg.LinAlgError, match=f"order {order} "):
                solve(a, a[0], assume_a="pos", refine=True)
        else:
            assert np.array_equal(solve(a, a[0], assume_a="pos", refine=True), np.eye(len(a))[0])
