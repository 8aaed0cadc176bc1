"""`refine=True` in lstsq, pinv and matrix_rank."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from exact_solutions import rounded_solution
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, powers, sides
from scipy.linalg import LinAlgWarning
from true_results import assert_rounded, assert_solves, assert_svd, assert_truncated_fit, fit

from lapack_bridge import lstsq, matrix_rank, pinv
from lapack_bridge._call._rounding_request import rounded_to

pytestmark = pytest.mark.usefixtures("either_route")

# The certified values of NIST's Statistical Reference Datasets for Longley's data, to 15 digits.
LONGLEY = [
    -3482258.63459582,
    15.0618722713733,
    -0.358191792925910e-01,
    -2.02022980381683,
    -1.03322686717359,
    -0.511041056535807e-01,
    1829.15146461355,
]


def test_a_line_through_timestamps():
    t = 1.8e9 + 60 * np.arange(50)
    x, residue, rank, _ = lstsq(np.stack([t, np.ones(50)], axis=1), 3 * (t - 1.8e9) + 5, refine=True)
    assert (x.tolist(), rank) == ([3, 5 - 5.4e9], 2)
    assert residue == 0


def test_longley():
    data = pytest.importorskip("statsmodels.datasets.longley").load_pandas()
    a, b = np.column_stack([np.ones(16), data.exog]), np.asarray(data.endog)
    x = lstsq(a, b, refine=True)[0]
    assert x.tolist() == rounded_solution(a, b).tolist()
    np.testing.assert_allclose(x, LONGLEY, rtol=5e-15, atol=0)


def test_a_fit_of_degree_ten_has_every_coefficient_to_the_last_bit(rng):
    t = rng.uniform(-8.8, -3.1, 82)  # the range of NIST's Filip data
    a, b = np.vander(t, 11), 0.85 + 0.05 * np.tanh(2 * (t + 6.3)) + 0.003 * normal(rng, 82)
    x, _, rank, _ = lstsq(a, b, refine=True)
    assert (x.tolist(), rank) == (rounded_solution(a, b).tolist(), 11)


@given(generators, st.integers(1, 6), st.integers(0, 12), sides, st.sampled_from([0, 40]), st.booleans())
def test_right_up_to_condition_1e12_after_scaling(r, n, digits, kind, spread, is_complex):
    a = cases.with_values(r, 3 * n, np.geomspace(1, 10.0**-digits, n), is_complex) * powers(r, n, spread)
    b = cases.side(r, a, kind)
    x, residue, rank, s = lstsq(a, b, 0, refine=True)
    assert rank == n
    assert_solves(x, a, b)
    assert_rounded(residue, fit(a, b)[1])
    assert_svd(None, s, None, a)


@given(generators, st.integers(2, 5), st.integers(8, 19), sides, st.sampled_from([0, 20, 200]), st.booleans())
def test_right_at_any_condition_and_scaling(r, n, digits, kind, spread, wide):
    a = cases.with_values(r, n + 3, np.geomspace(1, 10.0**-digits, n)) * powers(r, n, spread)
    a *= powers(r, n + 3, spread // 10)[:, None]
    a = a.T if wide else a
    b = cases.side(r, a, kind)
    assert_solves(lstsq(a, b, 0, refine=True)[0], a, b)


@pytest.mark.parametrize("residual", [1e8, 1e30])
def test_a_large_residual_does_no_harm(rng, residual):
    a = cases.with_values(rng, 20, np.geomspace(1, 1e-9, 5))
    b = a @ normal(rng, 5) + residual * scipy.linalg.null_space(a.T) @ normal(rng, 15)
    x, residue, _, _ = lstsq(a, b, refine=True)
    assert_solves(x, a, b)
    assert residue == pytest.approx(np.linalg.norm(b) ** 2, rel=1e-12)


def test_pivot_growth_does_no_harm(rng):
    a, b = cases.with_growth(60), normal(rng, 60)
    assert_solves(lstsq(a, b, refine=True)[0], a, b)


def test_a_side_that_no_column_reaches():
    x, residues, _, _ = lstsq([[1, 3], [1, 3], [1, 5]], [[1, 0], [-1, 0], [0, 0]], refine=True)
    assert (x.tolist(), residues.tolist()) == ([[0, 0], [0, 0]], [pytest.approx(2), 0])


@pytest.mark.parametrize("shape", [(9, 4), (4, 9), (5, 5), (2, 9, 4)])
@pytest.mark.parametrize("count", [(), (0,), (3,)])
def test_the_other_results_are_as_without_refinement(rng, shape, count):
    a = normal(rng, shape) * powers(rng, shape[-1], 5)
    b = normal(rng, (shape[-2], *count))
    for ours, plain in zip(lstsq(a, b, refine=True), lstsq(a, b), strict=True):
        assert np.shape(ours) == np.shape(plain)
        np.testing.assert_allclose(ours, plain, rtol=1e-9)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12), (5, 5), (200, 3)])
@pytest.mark.parametrize("cond", [None, 0])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_deficient_rank_gives_the_shortest_solution(rng, shape, cond, is_complex):
    a = cases.of_rank(rng, *shape, min(shape) - 1, is_complex)
    b = np.stack([cases.side(rng, a, kind) for kind in ("sparse", "random")], axis=1)
    x, _, rank, _ = lstsq(a, b, cond, refine=True)
    assert rank == min(shape) - 1 == matrix_rank(a, tol=0, refine=True)
    assert_solves(x, a, b)
    assert_solves(pinv(a[:12], refine=True), a[:12], np.eye(len(a[:12])))


def test_dummy_columns_with_an_intercept_get_no_warning(rng):
    a, b = np.column_stack([np.ones(30), np.eye(3)[np.arange(30) % 3]]), normal(rng, 30)
    assert_solves(lstsq(a, b, refine=True)[0], a, b)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_a_large_cutoff_truncates_as_asked(rng, shape):
    a = cases.with_values(rng, 9, [1, 0.1, 1e-9, 1e-11]) * [1, 8, 64, 1]
    a, b = a if shape[0] == 9 else a.T, normal(rng, shape[0])
    x, _, rank, _ = lstsq(a, b, 1e-6, refine=True)
    assert rank == 2
    assert_truncated_fit(x, a, b, 2)
    assert_truncated_fit(pinv(a, rtol=1e-6, refine=True), a, np.eye(len(a)), 2)


def test_a_column_of_rounding_noise(rng):
    t = np.arange(48)
    a = np.column_stack([t * 0 + 1, *(f(np.pi * t / k) for k in (2, 1) for f in (np.cos, np.sin))])
    b, cond = normal(rng, 48), 48 * 2.0**-52
    with pytest.warns(LinAlgWarning, match="column 4 .*rounding noise"):
        assert_solves(lstsq(a, b, refine=True)[0], a, b)
    with rounded_to(float, as_numpy=True):
        x, _, rank, _ = lstsq(a, b, cond, refine=True)
    assert (x[4], rank) == (0, 4)
    assert_solves(x[:4], a[:, :4], b)


@given(generators, st.integers(1, 6), st.integers(1, 6), st.booleans())
def test_pseudo_inverses_of_sparse_matrices(r, m, n, is_complex):
    a = np.round(0.6 * normal(r, (m, n), is_complex))
    assert_solves(pinv(a, refine=True), a, np.eye(m))


def test_ranks_are_numpys(rng):
    a = np.stack([cases.of_rank(rng, 6, 5, rank) for rank in range(1, 6)])
    for keywords in {}, {"tol": 1e3}, {"rtol": 0.2}, {"tol": np.geomspace(1, 1e4, 5)}:
        expected = (keywords.get("tol", 1e-8) < np.linalg.svd(a, compute_uv=False).T).sum(axis=0)
        if "rtol" in keywords:
            expected = [np.linalg.matrix_rank(x, 0.2 * np.linalg.norm(x, 2)) for x in a]
        for refine in False, True:
            assert matrix_rank(a, refine=refine, **keywords).tolist() == list(expected)
    assert matrix_rank(scipy.linalg.pascal(25), tol=0, refine=True) == 25
    for tol in 0, 1e-305:
        assert matrix_rank([[1e300, 1], [0, 1e-300]], tol, refine=True) == 2


@pytest.mark.parametrize("options", [{"slices": 2}, {"rtol": 1e-4}, {"slices": "exact"}])
def test_the_accuracy_of_the_factors_does_not_matter(rng, options):
    a, b = cases.with_values(rng, 30, np.geomspace(1, 1e-9, 12)), normal(rng, 30)
    assert_solves(lstsq(a, b, refine=True, block_size=4, **options)[0], a, b)


@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize(
    "column, b",
    [
        ([1, 2.0**-600, 0], [0, 1, 2.0**600]),
        ([1, 1, 1e-200], [1e200, -1e200, 1]),
        ([2.0**600, 2.0**-600], [0, 2.0**1000]),
        ([2.0**-100, 0], [5e-324, 1e308]),
    ],
)
def test_underflow_does_not_pass_for_a_solution_of_zero(column, b, unit):
    a, b = np.array(column)[:, None], np.array(b) * unit
    assert_solves(lstsq(a, b, refine=True)[0], a, b)


def test_a_solution_of_zero_gets_no_warning():
    x = lstsq([[1e-200], [1e-200], [0]], [[1e100, 0], [-1e100, 0], [3, 0]], refine=True)[0]
    assert x.tolist() == [[0, 0]]
