"""`refine=True` in det and slogdet."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
import true_factors
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, powers
from true_results import assert_rounded

from lapack_bridge import det, slogdet
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._factors import _determinant_series

orders = st.integers(1, 7)


def check(a):
    assert_rounded(det(a, refine=True), [true_factors.det(a)])
    true_factors.assert_slogdet(slogdet(a, refine=True), a)


@pytest.mark.parametrize("either_route", ["general loop"], indirect=True)
@given(generators, orders, st.sampled_from([0, 10, 20]), st.sampled_from([0, 60]), st.booleans())
def test_right_for_any_condition_and_scaling(either_route, r, n, digits, spread, is_complex):
    a = cases.with_values(r, n, np.geomspace(1, 10.0**-digits, n), is_complex)
    check(a * powers(r, n, spread) * powers(r, n, spread)[:, None])


@given(generators, orders, st.booleans())
def test_small_integers(either_route, r, n, is_complex):
    check(np.round(0.8 * normal(r, (n, n), is_complex)))


@given(generators, orders, st.sampled_from([1e10, 1e40, 1e100]), st.booleans())
def test_a_unit_determinant_has_the_logarithm_zero(r, n, condition, is_complex):
    check(cases.of_condition(r, n, condition, is_complex))


@given(generators, orders, st.booleans())
def test_entries_of_any_size(r, n, is_complex):
    a = normal(r, (n, n), is_complex) * powers(r, n * n, 1000).reshape(n, n)
    true_factors.assert_slogdet(slogdet(a, refine=True), a)


@pytest.mark.parametrize(
    "a",
    [
        [[7, 3], [11, 0]],
        [[3, 10, 21], [12, 25, 42], [21, 40, 63]],
        scipy.linalg.pascal(18),
        scipy.linalg.hilbert(16),
        cases.with_growth(60, 0.99),
        [[1, 2.0**-53], [-1, 1]],  # ties
        [[1, 3 * 2.0**-53], [-1, 1]],
        [[1j, 2.0**-53 * 1j], [-1, 1]],
        [[2.0**-537, 2.0**-538], [-(2.0**-537), 2.0**-537]],
        [[1, 1e-150], [1e-150, 1]],  # a tiny logarithm
        [[1, 1e-150j], [1e-150, 1]],  # a tiny imaginary part
        [[2, 1j], [-1j, 3]],
        [[-1e-200, 0], [0, 1e-200]],
    ],
)
def test_hard_matrices(either_route, a):
    check(np.array(a) + 0.0)


def test_quadruple_precision():
    quad = pytest.importorskip("numpy_quaddtype").QuadPrecDType()
    a = np.array([[4, 1, 2], [1, 5, 0], [2, 0, 7.0]]).astype(quad) / 3
    assert det(a, refine=True).dtype == quad
    check(a)


def test_overflow_and_empty_and_stacks(either_route):
    assert det([[1e200, 3e200], [2e200, 4e200]], refine=True) == -np.inf
    assert det(np.zeros((0, 0)), refine=True) == 1
    assert slogdet(np.zeros((0, 0)), refine=True) == (1, 0)
    a = np.array([[[7, 3], [11, 0]], [[1, 2], [2, 4]]])
    assert det(a, refine=True).tolist() == [-33, 0]
    found = slogdet(a, refine=True)
    assert found.sign.tolist() == [-1, 0] and found.logabsdet.tolist() == [3.4965075614664802, -np.inf]


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble])
@pytest.mark.parametrize("is_complex", [False, True])
def test_other_types(either_route, dtype, is_complex):
    a = normal(np.random.default_rng(1), (5, 5), is_complex)
    a = a / np.longdouble(3) if dtype is np.longdouble else a
    with rounded_to(dtype):
        assert det(a, refine=True).real.dtype == slogdet(a, refine=True)[1].dtype == dtype
        check(a)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bits_do_not_depend_on_the_start(monkeypatch, is_complex):
    r, inverse = np.random.default_rng(2), _determinant_series.triangular_inverse

    def perturbed(upper, most):
        return inverse(upper, most) * (1 + 1e-9 * np.triu(normal(r, upper.shape), 1))

    monkeypatch.setattr(_determinant_series, "triangular_inverse", perturbed)
    a = normal(r, (12, 12), is_complex)
    assert_rounded(det(a, block_size=1, refine=True), [true_factors.det(a)])


@given(generators, orders, st.booleans())
def test_slogdet_without_refinement_is_numpys(r, n, is_complex):
    a = normal(r, (2, n, n), is_complex) * 2.0 ** r.choice([-900, 0, 900])
    a[1, 0] = 0
    np.testing.assert_allclose(slogdet(a), np.linalg.slogdet(a), rtol=1e-11, atol=1e-12)
