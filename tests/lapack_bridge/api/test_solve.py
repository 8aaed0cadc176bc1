"""LU, Cholesky and triangular solves, and the HPL measure."""

import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, normal, positive_definite
from matrices import REAL_MATRICES, real_matrix
from scipy.linalg import LinAlgError, LinAlgWarning

import ozblas
from lapack_bridge import cho_factor, cho_solve, cholesky, hpl_residual, lu_factor, lu_solve, solve_triangular

SIDES = [(), (0,), (1,), (19,)]


@pytest.mark.parametrize(
    "shape", [(0, 0), (0, 3), (3, 0), (1, 1), (1, 9), (9, 1), (70, 70), (70, 41), (41, 70)]
)
def test_lu_factor_matches_scipy(shape):
    a = normal(*shape)
    expected = scipy.linalg.lu_factor(a) if a.size else (a, np.zeros(0, np.int32))
    assert_same(lu_factor(a), expected)


def test_each_step_is_one_update_with_l21_as_its_first_operand():
    with ozblas.record() as calls:
        lu_factor(normal(35, 45), block_size=10, slices=(8, 7))
    assert [(call.m, call.n, call.k) for call in calls] == [(25, 35, 10), (15, 25, 10), (5, 15, 10)]
    lower = np.tril(np.random.default_rng(0).integers(-1, 2, (40, 40)), -1) / 2 + np.eye(40)
    a = lower @ (np.triu(normal(40, 40)) + 20 * np.eye(40))
    a[:, :30] = lower[:, :30]  # L is held by one slice, and U is not
    expected = scipy.linalg.lu_factor(a)[0]
    assert abs(lu_factor(a, block_size=10, slices=(1, 10))[0] - expected).max() < 1e-11
    assert abs(lu_factor(a, block_size=10, slices=(10, 1))[0] - expected).max() > 1e-3


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("trans", [0, 1, 2])
def test_lu_solve(trans, sides):
    a, b = normal(50, 50), normal(50, *sides)
    expected = np.linalg.solve(a.T if trans else a, b)
    factors = scipy.linalg.lu_factor(a)
    assert_same(lu_solve(a, b, trans=trans), expected)
    assert_same(lu_solve(a, b, "auto", True, trans=trans), expected)
    assert_same(lu_solve(factors, b, "auto", trans=trans), expected)
    assert_same(lu_solve(factors, b, trans, False, True), expected)  # SciPy's order


def test_a_pair_of_rows_is_a_matrix():
    assert lu_solve(((2, 0), (0, 4)), (2, 8)).tolist() == [1, 2]


@pytest.mark.parametrize("name", REAL_MATRICES)
def test_hpl_passes_on_real_matrices(name):
    a = real_matrix(name)
    b = np.random.default_rng(0).random(len(a))
    assert hpl_residual(a, lu_solve(a, b), b) < 16


def test_singular():
    a = normal(50, 50)
    a[:, 40] = 0
    with pytest.warns(LinAlgWarning, match="Diagonal number 41 is exactly zero") as caught:
        factors = lu_factor(a)
    assert caught[0].filename == __file__
    assert_same(lu_factor(a, warn_singular=False), factors)
    assert not np.isfinite(lu_solve(factors, normal(50))).all()
    for refine in (False, True):
        with pytest.raises(LinAlgError, match="singular"):
            lu_solve(a, normal(50), refine=refine)
    with pytest.raises(LinAlgError, match="diagonal 40"):
        solve_triangular(a, normal(50))


@pytest.mark.parametrize("piv", [[0, 1], [0, 1, 3], [0, -1, 2], [0.0, 1.0, 2.0]])
def test_bad_pivots(piv):
    with pytest.raises(ValueError, match="piv is"):
        lu_solve((np.eye(3), piv), np.ones(3))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("unit", [False, True])
@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("trans", ["N", "T"])
def test_solve_triangular(trans, lower, unit, order):
    a = np.array(normal(50, 50) / 8 + 2 * np.eye(50), order=order)
    for b in normal(50), normal(50, 19):
        expected = scipy.linalg.solve_triangular(a, b, trans, lower, unit)
        assert_same(solve_triangular(a, b, trans, lower, unit), expected)
        assert_same(solve_triangular(a[::-1, ::-1], b[::-1], trans, not lower, unit), expected[::-1])


@pytest.mark.parametrize("lower", [False, True])
def test_cholesky_reads_one_triangle(lower):
    a, b = positive_definite("random", 50) + np.eye(50), normal(50, 19)
    half = np.where(np.tri(50, dtype=bool) if lower else np.tri(50, dtype=bool).T, a, np.nan)
    assert_same(cholesky(half, lower, check_finite=False), scipy.linalg.cholesky(a, lower))
    factor = cho_factor(half, lower, check_finite=False)
    assert np.array_equal(np.isnan(factor[0]), np.isnan(half))
    assert_same(cho_solve(factor, b, check_finite=False), np.linalg.solve(a, b))


@pytest.mark.parametrize("block_size", [None, 280])
def test_not_positive_definite(block_size):
    a = np.diag(np.where(np.arange(300) == 270, -1, 1))
    with pytest.raises(LinAlgError, match="271-th leading minor"):
        cholesky(a, block_size=block_size)


def test_cholesky_of_a_number():
    assert cholesky(4).tolist() == [[2]]


@pytest.mark.parametrize("scale", [1.0, 2.0**1021, 2.0**-1040])
def test_hpl_residual(scale):
    a, x, b = np.array([[4, 4], [0, 2]]), np.array([[1, 1], [0, -1]]), np.array([[4, 1], [0, -2]])
    assert hpl_residual(a * scale, x, b * scale) == pytest.approx(1 / (2.0**-52 * (8 * 1 + 2) * 2))
    assert hpl_residual(a * scale, x[:, 0], b[:, 0] * scale) == 0


def test_hpl_residual_of_zero_and_of_nonsense():
    assert hpl_residual(np.eye(2), [0, 0], [0, 0]) == 0
    assert hpl_residual(np.eye(2), [np.nan, 0], [1, 0]) == np.inf
    assert hpl_residual(np.eye(2), [np.inf, 0], [1, 0]) == np.inf
    with pytest.raises(ValueError, match=r"x has shape \(2, 1\)"):
        hpl_residual(np.eye(2), [[1], [1]], [1, 1])
