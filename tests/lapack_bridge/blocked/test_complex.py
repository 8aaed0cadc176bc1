"""Complex matrices in every factorization, against SciPy."""

import lapack_cases as cases
import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, complex_normal, normal

import lapack_bridge
import ozblas

SHAPES = [(1, 1), (1, 4), (4, 1), (33, 33), (40, 27), (27, 40), (50, 18), (18, 50)]
FACTORIZATIONS = ["lu_factor", "cholesky", "qr", "eigh", "svd"]


def assert_as_scipy(name, *arguments, signs=True, **keywords):
    ours, theirs = (getattr(m, name)(*arguments, **keywords) for m in (lapack_bridge, scipy.linalg))
    assert_same(ours, theirs, signs)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_general_matrices(shape):
    a = complex_normal(*shape)
    assert_as_scipy("lu_factor", a)
    for mode in "full", "economic", "raw":
        assert_as_scipy("qr", a, mode=mode)
    assert_as_scipy("svd", a, compute_uv=False)
    for keywords in {"block_size": 16}, {"full_matrices": False, "lapack_driver": "gesvd"}:
        assert max(cases.svd_ratios(lapack_bridge, a, **keywords)) < 30


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_lstsq(shape):
    a, b = complex_normal(*shape), complex_normal(shape[0], 2, seed=1)
    deficient = complex_normal(shape[0], 1) * complex_normal(shape[1], seed=2)
    for matrix in a, a * np.logspace(-2, 2, shape[1]), deficient:
        ours, theirs = (library.lstsq(matrix, b, 1e-12) for library in (lapack_bridge, scipy.linalg))
        assert_same((ours[0], *ours[2:]), (theirs[0], *theirs[2:]))


def test_orgqr():
    (reflectors, tau), _ = scipy.linalg.qr(complex_normal(40, 27), mode="raw")
    assert_same(lapack_bridge.orgqr(reflectors, tau), scipy.linalg.lapack.zungqr(reflectors, tau)[0])


@pytest.mark.parametrize("lower", [True, False])
def test_only_one_triangle_of_a_hermitian_matrix_is_read(lower):
    a, b = complex_normal(37, 37), complex_normal(37, 37, seed=1) + 30 * np.eye(37)
    assert_as_scipy("cholesky", b, lower=lower)
    assert_as_scipy("cho_solve", scipy.linalg.cho_factor(b, lower=lower), a)
    assert_as_scipy("eigh", a, lower=lower, eigvals_only=True)
    for kind in 1, 2, 3:
        w, v = scipy.linalg.eigh(a, b, lower=lower, type=kind)
        ours = lapack_bridge.eigh(a, b, lower=lower, type=kind, block_size=16)
        phases = v[0] / ours[1][0]
        assert_same((ours[0], ours[1] * phases / abs(phases)), (w, v))


@pytest.mark.parametrize("trans", ["N", "T", "C"])
@pytest.mark.parametrize("lower", [True, False])
def test_triangular_solves_take_any_mix_of_types(lower, trans):
    t, b = complex_normal(37, 37) + 9 * np.eye(37), complex_normal(37, 17)
    for arguments in (t, b), (t.real, b), (t, b.real[:, 0]):
        assert_as_scipy("solve_triangular", *arguments, trans=trans, lower=lower)


def test_a_hermitian_update_of_several_strips():
    a = complex_normal(360, 360)
    assert_as_scipy("eigh", a, eigvals_only=True)


@pytest.mark.parametrize("scale", [1e300, 1e-300])
def test_the_ends_of_the_range(scale):
    a = cases.arguments("eigh", 24, complex)[0] * scale
    for ratios in (
        cases.lu_ratios,
        cases.cholesky_ratios,
        cases.qr_ratios,
        cases.eigh_ratios,
        cases.svd_ratios,
    ):
        assert max(ratios(lapack_bridge, a)) < 30


@pytest.mark.parametrize("name", FACTORIZATIONS)
def test_the_updates_are_emulated_and_the_input_is_kept(name):
    (a,), routine = cases.arguments(name, 40, complex), getattr(lapack_bridge, name)
    with ozblas.config(slices=2):
        poor = cases.leaves(routine(a))[0]
    assert np.array_equal(a, cases.arguments(name, 40, complex)[0])
    assert 1e-9 < abs(abs(poor) - abs(cases.leaves(routine(a))[0])).max() < 1


def test_complex64_is_widened():
    a = (normal(9, 9) + 1j).astype(np.complex64)
    assert_same(lapack_bridge.qr(a), lapack_bridge.qr(a.astype(complex)), tolerance=0)
