"""`refine=True` in solve, lu_solve and inv: every entry is the true one, rounded once."""

import math

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from exact_solutions import ulps
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, outcome, powers, sides
from scipy.linalg import LinAlgError, LinAlgWarning
from true_results import assert_solves

import ozblas
from lapack_bridge import cho_solve, inv, lu_factor, lu_solve, solve, solve_triangular
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._systems import _approximate_solvers

pytestmark = pytest.mark.usefixtures("either_route")


def integer_hilbert(n):
    common = math.lcm(*range(1, 2 * n))
    return np.array([[common // (i + j + 1) for j in range(n)] for i in range(n)], float)


@pytest.mark.parametrize(
    ("a", "x"),
    [
        (np.vander(np.arange(1.0, 14)), np.arange(13) % 7 + 1),
        (integer_hilbert(16), np.arange(16) % 7 - 3),
        (scipy.linalg.pascal(21).astype(float), np.arange(21) % 5 - 2),
    ],
    ids=["interpolation", "Hilbert", "Pascal"],
)
@pytest.mark.parametrize("routine", [solve, lu_solve])
def test_integer_solutions_come_out_exactly(routine, a, x):
    assert ulps(a, x, a @ x) == 0  # the right-hand side is exact
    assert routine(a, a @ x, refine=True).tolist() == x.tolist()


def test_the_inverse_of_pascals_matrix():
    exact = scipy.linalg.invpascal(16).astype(float)
    assert np.array_equal(inv(scipy.linalg.pascal(16), refine=True), exact)


@pytest.mark.parametrize("n", [60, 100])
def test_pivot_growth_is_overcome(n):
    a, b = cases.with_growth(n), np.random.default_rng(0).standard_normal(n)
    assert ulps(a, lu_solve(a, b), b) > 1e12
    assert_solves(lu_solve(a, b, refine=True), a, b)


@given(generators, st.integers(1, 14), st.integers(0, 60), sides, st.booleans())
def test_right_at_any_condition(r, n, digits, kind, is_complex):
    a = cases.of_condition(r, n, 10.0**digits, is_complex)
    b = cases.side(r, a, kind)
    assert_solves(solve(a, b, refine=True), a, b)


@pytest.mark.parametrize(
    ("singular", "change"),
    [
        (
            [[-2, -1, -2, 2], [1, 0, -2, 1], [2, 2, 1, 0], [2, 2, 1, 0]],
            [[0, 1, 0, 0], [0, -1, 0, 0], [0, 0, -1, -1], [-1, -1, 0, 0]],
        ),
        ([[4, -2, -2], [1, -1, 2], [-3, 2, -1]], [[-4, 0, 0], [0, -1, 2], [2, -2, 1]]),
        ([[1, -2, -1], [0, 0, 0], [-2, 4, 2]], [[1, -2, 0], [-1, -1, -1], [-2, 0, 0]]),
    ],
)
def test_small_matrices_an_ulp_from_singular(singular, change):
    a = singular + np.array(change) * 2.0**-52
    assert_solves(inv(a, refine=True), a, np.eye(len(a)))


@given(generators, st.integers(2, 8), st.integers(20, 50), sides, st.sampled_from([0, 30, 450]))
def test_right_at_any_scaling(r, n, digits, kind, spread):
    a = cases.of_condition(r, n, 10.0**digits) * powers(r, n, spread) * powers(r, n, spread)[:, None]
    b = cases.side(r, a, kind)
    x = outcome(solve, a, b)
    if x is None:
        with pytest.warns(LinAlgWarning, match="overflows|NaNs"):
            solve(a, b, check_finite=False, refine=True)
    else:
        assert_solves(x, a, b)


@given(generators, st.integers(30, 70), st.floats(0.7, 1), sides, st.sampled_from([0, 3, 100]))
def test_right_under_any_pivot_growth(r, n, below, kind, spread):
    a = cases.with_growth(n, round(below * 16) / 16) * powers(r, n, spread)
    b = cases.side(r, a, kind if not spread else "random")
    assert_solves(lu_solve(a, b, refine=True), a, b)


@given(generators, st.integers(1, 7), st.integers(0, 25), st.booleans())
def test_inverses(r, n, digits, is_complex):
    a = cases.of_condition(r, n, 10.0**digits, is_complex) * r.choice([1, 3, 0.1], n)
    assert_solves(inv(a, refine=True), a, np.eye(n))


@pytest.mark.parametrize("n", [2, 3, 9, 40])
@pytest.mark.parametrize("kind", ["random", "sparse", "zero"])
def test_a_singular_system_is_never_solved(rng, n, kind):
    a = cases.of_rank(rng, n, n, n - 1)
    b = np.zeros(n) if kind == "zero" else cases.side(rng, a, kind)  # the last two are consistent
    assert outcome(solve, a, b) is None
    assert outcome(solve, np.stack([np.eye(n), a]), b) is None
    assert outcome(solve, np.ones((2, n, n)), b) is None


@pytest.mark.parametrize(
    "options", [{"slices": 1}, {"slices": 3}, {"slices": "exact"}, {"rtol": 1e-4}, {"scheme": "moduli"}]
)
def test_the_accuracy_of_the_factors_does_not_matter(rng, options):
    a = cases.with_values(rng, 24, np.geomspace(1, 1e-10, 24))
    b = np.stack([normal(rng, 24), 1e-40 * (a @ normal(rng, 24)), np.zeros(24)], axis=1)
    assert_solves(lu_solve(a, b, refine=True, block_size=8, **options), a, b)


@pytest.mark.parametrize(
    ("a_scale", "b_scale"), [(-960, -1000), (0, -1060), (-960, 0), (1020, 1020), (960, 0), (-1030, -1040)]
)
def test_the_ends_of_the_range(rng, a_scale, b_scale):
    a = cases.with_values(rng, 8, np.geomspace(1, 1e-12, 8))
    a, b = np.ldexp(a, a_scale), np.ldexp(a @ normal(rng, 8), b_scale)
    assert_solves(solve(a, b, refine=True), a, b)


@pytest.mark.parametrize("assume_a", ["pos", "sym", "upper triangular", "lower triangular", "tridiagonal"])
def test_only_the_assumed_entries_count(rng, assume_a):
    whole = integer_hilbert(9)
    bands = {"upper triangular": (0, 9), "lower triangular": (-9, 0), "tridiagonal": (-1, 1)}
    low, high = bands.get(assume_a, (0, 9))
    read = np.tril(np.triu(whole, low), high)
    a, b = np.where(read == 0, 7.0, read), normal(rng, 9)
    assert_solves(solve(a, b, assume_a=assume_a, refine=True), read if assume_a in bands else whole, b)


@pytest.mark.parametrize("trans", [1, 2])
def test_transposed(rng, trans):
    a, b = cases.of_condition(rng, 6, 1e12, is_complex=True), normal(rng, 6)
    assert_solves(lu_solve(a, b, refine=True, trans=trans), a.T if trans == 1 else a.conj().T, b)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_stack_of_easy_and_hard_systems(rng, is_complex):
    a = np.stack([cases.of_condition(rng, 5, 10.0**digits, is_complex) for digits in (1, 8, 15, 24)])
    b = normal(rng, (2, 1, 5, 3))
    x = solve(a, b, refine=True)
    for i, j in np.ndindex(2, 4):
        assert_solves(x[i, j], a[j], b[i, 0])


def test_an_unsolved_matrix_is_an_error_if_it_is_one_without_refinement(rng):
    errors = 0
    for _ in range(8):
        a = cases.of_rank(rng, 3, 3, 2) * powers(rng, 3, 20)[:, None]  # scaling changes the pivots
        if not lu_factor(a, warn_singular=False)[0].diagonal().all():
            errors += 1
            with pytest.raises(LinAlgError, match="singular"):
                inv(a, refine=True)
    assert errors


def test_a_stack_names_the_matrix_at_fault():
    a = np.stack([np.eye(3), np.ones((3, 3))])
    with pytest.raises(LinAlgError, match=r"singular.*matrix \[1\]"):
        inv(a, refine=True)
    with pytest.raises(LinAlgError, match=r"not positive definite.*matrix \[0\]"):
        inv(-a[:1], assume_a="pos", refine=True)


def test_many_right_hand_sides(rng):
    a, x = cases.of_condition(rng, 10, 1e19), rng.integers(-9, 10, (10, 300)) * powers(rng, 300, 500)
    assert np.array_equal(solve(a, a @ x, refine=True), x)


def test_small_entries_are_right_too(rng):
    a = normal(rng, (12, 12))
    b = a @ (normal(rng, 12) * np.geomspace(1, 1e-25, 12))
    assert_solves(solve(a, b, refine=True), a, b)


def test_the_warning_points_at_the_caller_and_the_result_is_a_fair_one(rng):
    singular, b = (cases.of_rank(rng, 12, 12, 10) for _ in range(50)), normal(rng, 12)
    a = next(a for a in singular if lu_factor(a, warn_singular=False)[0].diagonal().all())
    with pytest.warns(LinAlgWarning, match="did not converge: no digit.*singular") as caught:
        x = solve(a, b, refine=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert abs(a @ x - b).max() <= 1e-12 * abs(a).max() * abs(x).max()


@pytest.mark.parametrize(("a", "b", "cause"), [(1e-300, 1e300, "overflows"), (1.0, np.nan, "NaNs")])
def test_a_solution_that_is_not_finite_is_warned_of(a, b, cause):
    with pytest.warns(LinAlgWarning, match=cause):
        solve([[a]], [b], check_finite=False, refine=True)


def test_the_back_end_changes_no_bit(rng):
    a, b = cases.of_condition(rng, 10, 1e20), normal(rng, 10)
    with ozblas.config(backend="numpy"):
        expected = solve(a, b, refine=True)
    assert solve(a, b, refine=True).tolist() == expected.tolist()


def test_a_mirrored_inverse_is_not_spoiled_afterwards():
    x = inv(np.array([[3e22, 1e-16], [1e-16, 7e-22]]), assume_a="sym", refine=True)
    assert x[0, 1] == x[1, 0] == -4.761904761904762e-18


@pytest.mark.parametrize(("small", "first"), [(2.0**-53, 1.0), (3 * 2.0**-53, 1 + 2.0**-51)])
@pytest.mark.parametrize("factor", [1, 3])
def test_a_tie_goes_to_even(small, first, factor):
    x = solve(np.array([[1.0, -1], [0, 1]]) * factor, np.array([1, small]) * factor, refine=True)
    assert x.tolist() == [first, small]


@given(generators, st.integers(1, 9), st.booleans())
def test_zeros_and_ties_of_sparse_systems(r, n, is_complex):
    a = np.round(0.7 * normal(r, (n, n), is_complex)) + np.diag(r.choice([1, 2, 3, 4], n))
    b = r.choice([0, 0, 1, 3, 2.0**-53, 1 + 2.0**-52, 1e-300, 5e-324], (n, 3))
    if abs(np.linalg.det(a)) > 0.5:
        assert_solves(solve(a, b, refine=True), a, b)
        assert_solves(inv(a, refine=True), a, np.eye(n))


def test_the_inverse_of_a_decaying_matrix_has_its_zeros():
    x = inv(scipy.linalg.toeplitz(0.5 ** np.arange(210)), refine=True)
    assert np.array_equal(
        x,
        scipy.linalg.toeplitz([5, -2, *[0] * 208]) / 3 * (1 - np.diag([1, *[0] * 208, 1]))
        + np.diag([4, *[0] * 208, 4]) / 3,
    )


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("trans", [0, 1, 2])
def test_factors_count_as_exact(rng, is_complex, trans):
    whole, b = np.round(9 * normal(rng, (5, 5), is_complex)) + 60 * np.eye(5), normal(rng, (5, 2))
    lower, upper = np.tril(whole, -1) + np.eye(5), np.triu(whole)

    def turned(a):
        return (a, a.T, a.conj().T)[trans]

    a = (lower @ upper)[[1, 2, 0, 3, 4]]
    assert_solves(lu_solve((whole, np.array([2, 2, 2, 3, 4])), b, trans=trans, refine=True), turned(a), b)
    assert_solves(solve_triangular(whole, b, trans, refine=True), turned(upper), b)
    assert_solves(solve_triangular(whole, b, trans, True, True, refine=True), turned(lower), b)
    assert_solves(cho_solve((whole, False), b, refine=True), upper.conj().T @ upper, b)


@given(generators, st.integers(1, 6), st.sampled_from([np.float32, np.longdouble]), st.booleans())
def test_other_types_are_rounded_once(r, n, dtype, is_complex):
    dtype = np.result_type(dtype, np.complex64) if is_complex else np.dtype(dtype)
    a, b = (normal(r, shape, is_complex).astype(dtype) / 3 for shape in ((n, n), n))
    with rounded_to(dtype) as failures:
        x = solve(a, b, refine=True)
    assert (x.dtype, failures) == (dtype, [])
    assert_solves(x, a, b)


@pytest.mark.parametrize("digits", [2, 10])
def test_a_float32_factorization_changes_no_bit(rng, monkeypatch, digits):
    a, b = cases.with_values(rng, 320, np.geomspace(1, 10.0**-digits, 320)), normal(rng, 320)
    expected = solve(a, b, refine=True)
    monkeypatch.setattr(_approximate_solvers, "_LEAST_SINGLE_ORDER", 0)
    monkeypatch.setattr(_approximate_solvers, "_ROWS_FOR_A_SINGLE_SIDE", 0)
    assert solve(a, b, refine=True).tobytes() == expected.tobytes()


def test_an_ill_conditioned_block_beside_an_easy_one():
    t = np.linspace(0, 1, 40)
    kernel = np.exp(-((t - t[:, None]) ** 2) / 0.02)
    x = solve(scipy.linalg.block_diag(kernel, np.eye(260)), np.ones(300), refine=True)
    assert_solves(x[:40], kernel, np.ones(40))
    assert (x[40:] == 1).all()


@given(generators, st.integers(1, 6), st.sampled_from([0, 100]))
def test_badly_scaled_and_sparse_factors(r, n, spread):
    core = np.triu(r.integers(-2, 3, (n, n)), 1) + np.diag(r.choice([1, 3], n))
    columns, b = powers(r, n, spread), r.choice([0, 1, 2.0**-53], (n, 2))
    upper = core * columns * powers(r, n, spread // 10)[:, None]
    assert_solves(cho_solve((upper, False), b, refine=True), upper.T @ upper, b)
