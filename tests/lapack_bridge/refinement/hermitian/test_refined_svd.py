"""`refine=True` in svd and svdvals."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal, powers
from true_results import assert_svd

from lapack_bridge import svd, svdvals
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._hermitian import _eigenpairs
from lapack_bridge._refinement._hermitian._diagonal import is_real_diagonal

pytestmark = pytest.mark.usefixtures("either_route")

sides = st.integers(1, 5)


@given(
    generators,
    sides,
    sides,
    st.sampled_from(list(cases.SPECTRA.values())),
    st.sampled_from([0, 40]),
    st.booleans(),
)
def test_right_for_any_values_and_scaling(r, m, n, spectrum, spread, is_complex):
    a = cases.with_values(r, max(m, n), spectrum(r, min(m, n)), is_complex)
    a = (
        (a if m >= n else a.T)
        * powers(r, n, spread)
        * powers(r, m, spread)[:, None]
        * 2.0 ** r.choice([-900, 0, 900])
    )
    if not is_real_diagonal(a):
        assert_svd(*svd(a, full_matrices=False, refine=True), a)


@given(generators, sides, sides, st.booleans(), st.booleans())
def test_zeros_and_multiples_of_sparse_matrices(r, m, n, is_complex, full):
    a = np.round(0.6 * normal(r, (m, n), is_complex))
    if not is_real_diagonal(a):
        u, s, vh = svd(a, full_matrices=full, refine=True)
        assert [x.shape for x in (u, s, vh)] == [x.shape for x in np.linalg.svd(a, full)]
        assert_svd(u, s, vh, a)


def test_small_values():
    assert svdvals(scipy.linalg.hilbert(14), refine=True)[-1] == 6.316543999983034e-18
    assert svdvals([[3, 10, 21], [12, 25, 42], [21, 40, 63]], refine=True)[-1] == 0
    assert svdvals([[1, 2.0**-53], [2.0**-53, 1]], refine=True).tolist() == [1, 1 - 2.0**-53]


@pytest.mark.parametrize("diagonal", [[0, 0], [1, 1, 1], [2, -2, -1, 2, 0, 1], [1, 2, 3], [1, 3, 3, 1]])
@pytest.mark.parametrize("extra", [0, 2])
def test_a_diagonal_matrix_gives_what_lapack_gives(diagonal, extra):
    a = np.eye(len(diagonal) + extra, len(diagonal)) * diagonal + 0.0
    for ours, theirs in zip(svd(a, refine=True), np.linalg.svd(a), strict=True):
        assert ours.tolist() == theirs.tolist()


@pytest.mark.parametrize("shape", [(60, 40), (30, 50)])
def test_the_start_changes_no_bit(rng, monkeypatch, shape):
    a = cases.of_rank(rng, *shape, 25)
    expected = svd(a, refine=True)
    monkeypatch.setattr(
        _eigenpairs, "start", lambda g: scipy.linalg.eigh(g * (1 + 1e-9 * normal(rng, g.shape)), driver="ev")
    )
    assert [x.tobytes() for x in svd(a, refine=True)] == [x.tobytes() for x in expected]


@given(generators, st.integers(2, 4), sides, st.sampled_from([np.float32, np.longdouble]))
def test_other_types_are_rounded_once(r, m, n, dtype):
    a = normal(r, (m, n)).astype(dtype) / 3
    with rounded_to(dtype):
        u, s, vh = svd(a, refine=True)
    assert u.dtype == s.dtype == vh.dtype == dtype
    assert_svd(u, s, vh, a)
