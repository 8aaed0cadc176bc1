"""solve, inv, det, lu, eigvalsh, svdvals and pinv, alone and on stacks, against SciPy's."""

import inspect

import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, leaves
from refinement_cases import hermitian, normal, of_rank
from scipy.linalg import LinAlgError, LinAlgWarning

import lapack_bridge
from lapack_bridge import det, inv, lu, pinv, solve

NAMES = ["solve", "inv", "det", "lu", "eigvalsh", "svdvals", "pinv"]


def call(library, name, a, **keywords):
    sides = (np.arange(np.shape(a)[-1]),) if name == "solve" else ()
    return getattr(library, name)(a, *sides, **keywords)


@pytest.mark.parametrize("name", NAMES)
def test_the_parameters_are_in_scipys_order(name):
    if np.lib.NumpyVersion(scipy.__version__) < "1.15.0":
        pytest.skip("this SciPy has parameters that were later removed")
    ours, theirs = (
        list(inspect.signature(getattr(m, name)).parameters) for m in (lapack_bridge, scipy.linalg)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("name", NAMES)
def test_results_are_scipys_and_the_input_is_intact(rng, name, n, is_complex):
    a = np.asfortranarray(normal(rng, (n, n), is_complex))
    before = a.copy()
    assert_same(call(lapack_bridge, name, a), call(scipy.linalg, name, before.copy()))
    assert np.array_equal(a, before)


@pytest.mark.parametrize("name", NAMES)
def test_a_stack_gives_the_results_of_its_matrices(rng, name):
    a = normal(rng, (2, 3, 4, 4))
    stack = leaves(call(lapack_bridge, name, a))
    for index in np.ndindex(2, 3):
        alone = leaves(call(lapack_bridge, name, a[index]))
        assert_same(tuple(x[index] for x in stack), tuple(alone), tolerance=0)
    empty = leaves(call(lapack_bridge, name, a[:0]))
    assert [x.shape for x in empty] == [(0, *x.shape[1:]) for x in stack]


@pytest.mark.parametrize(
    ("name", "refine"), [*((name, False) for name in NAMES), ("solve", True), ("eigvalsh", True)]
)
def test_progress_rises_through_a_stack(name, refine):
    a, seen = np.stack([scipy.linalg.hilbert(33) + (not refine) * np.eye(33)] * 2), []
    call(lapack_bridge, name, a, progress=seen.append, block_size=16, **{"refine": True} if refine else {})
    assert seen == sorted(seen)
    assert 0 < seen[0] < 0.5 < seen[-2] <= seen[-1] == 1


def test_stacks_broadcast(rng):
    a, b = normal(rng, (3, 4, 4)), normal(rng, (2, 1, 4, 5))
    assert_same(solve(a, b), np.linalg.solve(a[None], b))
    assert_same(solve(a[0], b), np.linalg.solve(a[None, :1], b))
    with pytest.raises(ValueError, match=r"a \(3,\) and b \(2,\) cannot be broadcast"):
        solve(a, b[:, 0])


@pytest.mark.parametrize("name", NAMES)
def test_bad_matrices(name):
    with pytest.raises(ValueError, match="infs or NaNs"):
        call(lapack_bridge, name, np.diag([1, np.nan]))
    with pytest.raises(ValueError, match="shape"):
        call(lapack_bridge, name, np.ones(3))
    with pytest.raises(TypeError if name in ("det", "lu") else ValueError, match="dtype"):
        call(lapack_bridge, name, np.eye(2).astype(str))
    if name in ("solve", "inv", "det", "eigvalsh"):
        with pytest.raises(ValueError, match="expected a square"):
            call(lapack_bridge, name, np.ones((2, 3)))


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize("assume_a", ["sym", "her", "pos"])
def test_one_triangle_is_read(rng, assume_a, lower):
    a, b = hermitian(rng, np.arange(1, 7), is_complex=True), normal(rng, (6, 2))
    a += np.triu(np.full((6, 6), 9), 1) if lower else np.tril(np.full((6, 6), 9), -1)
    expected = scipy.linalg.solve(a, b, lower=lower, assume_a=assume_a)
    assert_same(solve(a, b, lower=lower, assume_a=assume_a), expected)
    assert_same(inv(a, lower=lower, assume_a=assume_a) @ b, expected)


def test_transposed(rng):
    a, b = normal(rng, (5, 5)) + 3 * np.eye(5), normal(rng, 5)
    assert_same(solve(a, b, transposed=True), np.linalg.solve(a.T, b))
    assert_same(solve(a, b, assume_a="upper triangular", transposed=True), np.linalg.solve(np.triu(a).T, b))
    with pytest.raises(NotImplementedError, match="trans="):
        solve(a * 1j, b, transposed=True)


@pytest.mark.parametrize("name", ["solve", "inv"])
def test_singular_and_ill_conditioned_matrices(name):
    with pytest.raises(LinAlgError, match="singular"):
        call(lapack_bridge, name, np.ones((3, 3)))
    with pytest.raises(LinAlgError, match="not positive definite"):
        call(lapack_bridge, name, -np.eye(3), assume_a="pos")
    with pytest.raises(ValueError, match="assume_a may be"):
        call(lapack_bridge, name, np.eye(3), assume_a="sparse")
    for a in scipy.linalg.hilbert(20), np.diag([1, 1e-17]), np.stack([np.eye(2), [[1, 1e9], [0, 1]]]):
        with pytest.warns(LinAlgWarning, match="ill-conditioned.*rcond") as caught:
            call(lapack_bridge, name, a)
        assert [warning.filename for warning in caught] == [__file__]
    for scale in 1e-290, 1, 1e307:  # a condition of 4e13 gets no warning
        call(lapack_bridge, name, scipy.linalg.hilbert(10) * scale)


def test_only_a_determinant_that_is_out_of_range_overflows():
    assert det(np.diag([2.0**900, 2.0**900, 2.0**-900, -(2.0**-899)])) == -2
    assert det(np.diag([1e200, 1e200])) == np.inf
    assert (det(np.ones((3, 3))), det(np.zeros((0, 0))), det([[0, 1j], [1, 0]])) == (0, 1, -1j)


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_the_forms_of_lu(rng, shape):
    a = normal(rng, shape)
    assert_same(lu(a), scipy.linalg.lu(a))
    assert_same(lu(a, permute_l=True), scipy.linalg.lu(a, permute_l=True))
    rows, lower, upper = lu(a, p_indices=True)
    assert_same(lower[rows] @ upper, a)


@pytest.mark.parametrize("keywords", [{}, {"rtol": 0.5}, {"atol": 4000.0}])
def test_the_rank_of_pinv(rng, keywords):
    a = of_rank(rng, 9, 6, 4, is_complex=True)
    ours, theirs = (m.pinv(a, return_rank=True, **keywords) for m in (lapack_bridge, scipy.linalg))
    assert ours[1] == theirs[1]
    assert_same(ours[0], theirs[0])
    with pytest.raises(ValueError, match="atol and rtol"):
        pinv(a, rtol=-1)
