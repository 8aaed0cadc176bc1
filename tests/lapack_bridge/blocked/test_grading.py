"""Small singular values, eigenvalues and coefficients of matrices with unevenly scaled rows and columns.

The true values come from python-flint at 400 bits.
"""

import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, complex_normal, normal
from scipy.linalg import LinAlgError

import lapack_bridge

flint = pytest.importorskip("flint")

ORDERS = ["descending", "ascending", "shuffled", "one large", "one small", "first small"]


@pytest.fixture(autouse=True)
def precision(monkeypatch):
    monkeypatch.setattr(flint.ctx, "prec", 400)


def scales(order, n, decades):
    steps, index = np.logspace(0, decades, n), np.arange(n)
    return {
        "descending": steps[::-1],
        "ascending": steps,
        "shuffled": np.random.default_rng(n).permutation(steps),
        "one large": np.where(index == n // 2, steps[-1], 1.0),
        "one small": np.where(index == n // 2, 1.0, steps[-1]),
        "first small": np.where(index == 0, 1.0, steps[-1]),
    }[order]


def precise(a):
    return flint.acb_mat(a.reshape(len(a), -1).tolist())


def adjoint(a):
    return a.conjugate().transpose()


def true_eigenvalues(a):
    return np.sort([float(w.real) for w in a.eig(algorithm="approx")])


def true_singular_values(a):
    a = precise(a if len(a) >= a.shape[1] else a.T)
    return np.sqrt(true_eigenvalues(adjoint(a) * a))[::-1]


def true_solution(a, b):
    is_tall, a, b = len(a) >= a.shape[1], precise(a), precise(b)
    if is_tall:
        x = (adjoint(a) * a).solve(adjoint(a) * b, algorithm="approx")
    else:
        x = adjoint(a) * (a * adjoint(a)).solve(b, algorithm="approx")
    return np.array([complex(entry) for entry in x.entries()])


def error(x, true):
    return np.max(abs(x - true) / abs(true))


def assert_no_worse(result, true, floor=1e-13):
    """`result` takes a library. Two sound methods differ by a small factor, by the luck of their roundings."""
    assert error(result(lapack_bridge), true) <= max(floor, 8 * error(result(scipy.linalg), true))


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("side", ["rows", "columns", "both"])
@pytest.mark.parametrize("shape", [(60, 8), (8, 60), (14, 14), (20, 14)], ids=str)
def test_singular_values_and_coefficients(shape, side, order):
    decades = 5 if side == "both" else 10
    rows = scales(order, shape[0], decades * (side != "columns"))
    a = rows[:, None] * normal(*shape) * scales(order, shape[1], decades * (side != "rows"))
    b, s = rows * normal(shape[0]), true_singular_values(a)
    assert_no_worse(lambda library: library.svd(a, compute_uv=False), s)
    assert_no_worse(lambda library: library.svd(a)[1], s)
    assert_no_worse(lambda library: library.lstsq(a, b)[3], s)
    assert_no_worse(lambda library: library.lstsq(a, b)[0], true_solution(a, b), floor=1e-11)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("kind", ["definite", "negative", "indefinite", "complex", "type 1", "type 2"])
def test_eigenvalues(kind, order):
    n, z = 14, (complex_normal if kind == "complex" else normal)(40, 14)
    even = z[:n] if kind == "indefinite" else z.conj().T @ z * (-1 if kind == "negative" else 1)
    a = (even + even.conj().T) * np.outer(scales(order, n, 6), scales(order, n, 6))
    problem, keywords, standard = (a,), {}, precise(a)
    if kind.startswith("type"):
        other = np.cov(normal(n, 40, seed=1))
        problem, keywords = (other, a), {"type": int(kind[-1])}
        standard = standard.solve(precise(other)) if kind == "type 1" else precise(other) * standard
    w = true_eigenvalues(standard)
    for more in {}, {"lower": False}:
        assert_no_worse(lambda m, k=more: m.eigh(*problem, eigvals_only=True, **keywords, **k), w, 1e-12)
        assert_no_worse(lambda m, k=more: m.eigh(*problem, **keywords, **k)[0], w, 1e-12)
    assert_no_worse(lambda m: m.eigh(*problem, subset_by_index=(0, 2), **keywords)[0], w[:3], 1e-12)
    # The vectors come back in the caller's order.
    w, v = lapack_bridge.eigh(*problem, **keywords)
    left, right = problem[0] @ (a @ v if kind == "type 2" else v), (a @ v if kind == "type 1" else v) * w
    top = np.argmax(abs(w))
    assert_same(left[:, top], right[:, top], tolerance=1e-8)


@pytest.mark.parametrize("entries", [normal, complex_normal])
def test_regression_data_and_its_covariance(entries):
    a = entries(500, 8) * scales("shuffled", 8, 10)
    assert error(lapack_bridge.svd(a, compute_uv=False), true_singular_values(a)) < 1e-14
    covariance = np.cov(a.T)
    covariance = covariance + covariance.conj().T
    w = true_eigenvalues(precise(covariance))
    assert error(lapack_bridge.svd(covariance)[1][::-1], w) < 1e-12
    assert error(lapack_bridge.eigh(covariance)[0], w) < 1e-12


def test_graded_matrices_large_enough_for_blocked_steps():
    """LAPACK's Jacobi method is the truth here. Scaling the columns does not harm its accuracy."""
    a = normal(260, 200) * scales("shuffled", 200, 9)
    s, *_, factors, _, _ = scipy.linalg.lapack.dgejsv(a, joba=0, jobu=3, jobv=3)
    s *= factors[0] / factors[1]
    u, ours, vt = lapack_bridge.svd(a, full_matrices=False)
    assert error(ours, s) < 1e-12
    assert_same(u * ours @ vt, a, tolerance=1e-13)
    w, v = lapack_bridge.eigh(a.T @ a)
    assert error(w[::-1], s**2) < 1e-9
    assert_same(v * w @ v.T, a.T @ a, tolerance=1e-12)


@pytest.mark.parametrize("order", ORDERS[:3])
def test_solves_with_graded_factors(order):
    """On one system either library can be ten times as lucky as the other, so the median of nine counts."""
    n, d = 40, scales(order, 40, 12)

    def errors(library, a, b, x):
        q, r = library.qr(a / d[:, None])
        by_lu = library.lu_solve(library.lu_factor(a), b)
        by_cholesky = library.cho_solve(library.cho_factor(a), b)
        by_qr = library.solve_triangular(r, q.T @ (b / d))
        return np.array([error(solution, x) for solution in (by_lu, by_cholesky, by_qr)])

    ratios = []
    for seed in range(9):
        a, b = d[:, None] * np.cov(normal(n, 3 * n, seed=seed)) * d, d * normal(n, seed=seed)
        x = true_solution(a, b)
        ratios.append(errors(lapack_bridge, a, b, x) / errors(scipy.linalg, a, b, x))
    assert np.median(ratios, axis=0).max() <= 4


def test_longley():
    """The F statistic of the six slopes, computed as statsmodels does. The value is NIST's certified one."""
    data = pytest.importorskip("statsmodels.datasets.longley").load()
    x, y = np.column_stack([data.exog, np.ones(16)]), np.asarray(data.endog)

    def pinv(a):
        u, s, vt = lapack_bridge.svd(a, full_matrices=False)
        return vt.T / s @ u.T

    inverse = pinv(x)
    beta = inverse @ y
    covariance = (inverse @ inverse.T)[:6, :6] * ((y - x @ beta) ** 2).sum() / 9
    assert beta[:6] @ pinv(covariance) @ beta[:6] / 6 == pytest.approx(330.285339234588, rel=1e-7)
    true = true_solution(x, y)
    for shift in range(7):  # the order of the columns must not matter
        assert error(lapack_bridge.lstsq(np.roll(x, shift, axis=1), y)[0], np.roll(true, shift)) < 1e-10


def test_lstsq_keeps_the_rank_beside_one_huge_column():
    a, b = normal(1500, 30), normal(1500)
    a[:, 0] *= 1e14
    x, _, rank, _ = lapack_bridge.lstsq(a, b)
    assert rank == 30
    assert error(x, true_solution(a, b)) < 1e-11


@pytest.mark.parametrize("values", [[1e100, 1, 1e-100, 1e-280], [1e280, 1, 1e-300], [1e-100, 1e-300]])
@pytest.mark.parametrize("unit", [1, 1j])
def test_scaling_loses_no_tiny_value(values, unit):
    a = np.diag(values)
    assert lapack_bridge.svd(unit * a, compute_uv=False).tolist() == values
    assert lapack_bridge.svd(unit * a)[1].tolist() == values
    assert lapack_bridge.eigh(a + 0 * unit, eigvals_only=True).tolist() == values[::-1]
    assert lapack_bridge.eigh(a + 0 * unit)[0].tolist() == values[::-1]


def test_the_minor_that_fails_is_counted_in_the_callers_order():
    with pytest.raises(LinAlgError, match="minor of order 2 of B"):
        lapack_bridge.eigh(np.eye(3), np.diag([1e-9, -1e-3, 1]))
