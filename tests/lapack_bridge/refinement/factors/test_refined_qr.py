"""`refine=True` in qr, and the completion of orthonormal columns."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, powers
from true_factors import assert_qr

from lapack_bridge import qr
from lapack_bridge._arithmetic._exact import Exact
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._factors import _orthogonalizer, _triangular_factors
from lapack_bridge._refinement._factors._complement import complement

sides = st.integers(1, 6)


def check(a):
    q, r = qr(a, refine=True)
    assert_qr(q, r, a)
    return q, r


def check_modes(a):
    (q, r), k = check(a), min(a.shape)
    short_q, short_r = qr(a, mode="economic", refine=True)
    assert np.array_equal(short_q, q[:, :k]) and np.array_equal(short_r, r[:k])
    assert np.array_equal(*qr(a, mode="r", refine=True), r)


@pytest.mark.parametrize("either_route", ["general loop"], indirect=True)
@given(generators, sides, sides, st.sampled_from([0, 10, 20]), st.sampled_from([0, 60]), st.booleans())
def test_right_for_any_condition_and_scaling(either_route, r, m, n, digits, spread, is_complex):
    a = cases.with_values(r, max(m, n), np.geomspace(1, 10.0**-digits, min(m, n)), is_complex)
    a = (a if m >= n else a.T) * powers(r, m, spread)[:, None] * powers(r, n, 10 * spread)
    check(a)


@given(generators, sides, sides, st.booleans())
def test_small_integers_have_lapacks_signs_or_the_rule_for_dependent_columns(
    either_route, r, m, n, is_complex
):
    a = np.round(0.8 * normal(r, (m, n), is_complex))
    rank = np.linalg.matrix_rank(a)
    if not rank or np.linalg.matrix_rank(a[:, :rank]) == rank:
        check(a)
    else:
        q, t = qr(a, refine=True)
        assert abs(q @ t - a).max() < 1e-14 and abs(q.T.conj() @ q - np.eye(m)).max() < 1e-15
        assert not np.tril(t, -1).any() and not t.diagonal().imag.any()


@pytest.mark.parametrize(
    "a",
    [
        scipy.linalg.hilbert(14),
        scipy.linalg.hadamard(8),
        np.eye(5)[[3, 0, 4, 1, 2]] * [1, -2, 3, -4, 5],
        np.eye(4)[[3, 0, 2, 1]] * [1j, -2, 3 + 1j, -4],
        np.diag([1, 0, -2]),
        np.diag([1j, 0, -2]),
        [[0, 1], [0, 1]],
        [[1], [1e-200]],
        [[-1e-200, 1], [1, 1]],
        [[1e300, 1], [1e-300, 1]],
        [[1 + 1e-200j]],
        [[1 - 2.0**-399 * 1j, -1], [2.0**-399, 1]],  # the last cosine has the imaginary part 2^-798
        scipy.linalg.block_diag([[1, 2], [3, 4]], [[-5]], [[1, 1], [1, -1]]),
        scipy.linalg.circulant([2, -1, 0, 0, 0, 0, 0, -1]),
        [[1, 1], [1, 2.0**-52], [1, 1], [1, 0]],  # a tie
        cases.of_rank(np.random.default_rng(0), 6, 5, 2),
        np.zeros((3, 2)),
        np.zeros((0, 2)),
        np.zeros((2, 0)),
    ],
)
def test_hard_matrices(either_route, a):
    a = np.array(a) + 0.0
    if a.size:
        check_modes(a)
    else:
        q, r = qr(a, refine=True)
        assert np.array_equal(q, np.eye(len(a))) and r.shape == a.shape


def test_a_dependent_column_takes_no_step(either_route):
    a = np.array([[1, 2, 1], [2, 4, 0], [2, 4, 5], [4, 8, 1.0]])
    (q, r), (other_q, other_r) = qr(a, refine=True), qr(a[[0, 2, 1, 3]][:, [0, 2, 1]], refine=True)
    assert np.array_equal(q, other_q[[0, 2, 1, 3]][:, [0, 2, 1, 3]])
    assert np.array_equal(r, other_r[[0, 2, 1, 3]][:, [0, 2, 1]]) and not r[1].any()


@pytest.mark.parametrize("dtype", [np.float32, np.longdouble])
@pytest.mark.parametrize("is_complex", [False, True])
def test_other_types(either_route, dtype, is_complex):
    a = normal(np.random.default_rng(1), (5, 3), is_complex)
    a = a / np.longdouble(3) if dtype is np.longdouble else a
    with rounded_to(dtype):
        assert {x.real.dtype for x in qr(a, refine=True)} == {np.dtype(dtype)}
        check_modes(a)


def test_quadruple_precision():
    quad = pytest.importorskip("numpy_quaddtype").QuadPrecDType()
    a = np.array([[4, 1, 2], [1, 5, 0], [2, 0, 7.0]]).astype(quad) / 3
    assert check(a[:, :2])[1].dtype == quad


def test_stacks_and_raw(either_route):
    a = normal(np.random.default_rng(2), (2, 3, 4))
    for q, r, member in zip(*qr(a, refine=True), a, strict=True):
        assert_qr(q, r, member)
    with pytest.raises(ValueError, match="mode is 'raw'"):
        qr(a[0], mode="raw", refine=True)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_bits_depend_neither_on_the_start_nor_on_the_groups(monkeypatch, is_complex):
    r, inverse = np.random.default_rng(3), _orthogonalizer.triangular_inverse
    a = normal(r, (45, 40), is_complex)
    expected = qr(a, refine=True)
    np.testing.assert_allclose(expected[0], scipy.linalg.qr(a)[0], atol=1e-12)
    monkeypatch.setattr(_triangular_factors, "_LEAST_GROUP", 5)
    monkeypatch.setattr(
        _orthogonalizer,
        "triangular_inverse",
        lambda u, most: inverse(u, most) * (1 + 1e-5 * normal(r, u.shape)),
    )
    assert all(map(np.array_equal, qr(a, refine=True), expected))


@given(generators, st.integers(0, 5), st.integers(1, 4), st.booleans())
@np.errstate(all="ignore")
def test_the_complement_stays_within_its_radius(r, rank, count, is_complex):
    a = normal(r, (rank + count, rank), is_complex)
    q = qr(a.astype(np.result_type(a, np.longdouble)), refine=True)[0]
    rough = q[:, :rank].astype(a.dtype) + 2.0**-41 * r.uniform(-1, 1, a.shape)
    found, radius = complement(Exact.of(rough), -40, count, -60)
    assert abs(found.floats().plain() - q[:, rank:]).max() <= 2.0**radius < 1e-5
