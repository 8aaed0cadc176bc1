"""`refine=True` in eigh and eigvalsh: every value and every entry of a vector is the true one, rounded once."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, hermitian, normal, powers
from scipy.linalg import LinAlgError, LinAlgWarning
from true_results import assert_eigh

from lapack_bridge import eigh, eigvalsh
from lapack_bridge._arithmetic._exact import Exact
from lapack_bridge._arithmetic._products import matmul, times
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._deciding import _loop
from lapack_bridge._refinement._hermitian import _eigenpairs

pytestmark = pytest.mark.usefixtures("either_route")

spectra = st.sampled_from(list(cases.SPECTRA.values()))


def ring(n):
    return scipy.linalg.circulant([2.0, -1, *[0] * (n - 3), -1])


@given(generators, st.integers(1, 6), spectra, st.sampled_from([0, -1000, 900]), st.booleans())
def test_right_for_any_spectrum(r, n, spectrum, exponent, is_complex):
    a = hermitian(r, spectrum(r, n), is_complex) * 2.0**exponent
    if np.count_nonzero(a) > n:
        assert_eigh(*eigh(a, refine=True), a)


@given(generators, st.integers(2, 5), spectra, st.sampled_from([5, 25, 200]))
def test_right_for_any_scaling(r, n, spectrum, spread):
    scale = powers(r, n, spread)
    a = hermitian(r, spectrum(r, n)) * scale * scale[:, None]
    if np.count_nonzero(a) > n:
        assert_eigh(*eigh(a, refine=True), a, bits=1600)


@given(generators, st.integers(2, 6), st.booleans())
def test_zeros_ties_and_multiples_of_sparse_matrices(r, n, is_complex):
    a = np.tril(np.round(0.6 * normal(r, (n, n), is_complex)), -1) * r.choice([1, 2.0**-53])
    a[1, 0] = a[1, 0] or 2.0**-53
    a = a + a.conj().T + np.diag(r.choice([0, 1, 1, 1 + 2.0**-52], n))
    assert_eigh(*eigh(a, refine=True), a, bits=1600)


@given(generators, st.integers(1, 5), spectra, st.integers(0, 14), st.integers(1, 3), st.booleans())
def test_a_generalized_problem(r, n, spectrum, digits, kind, is_complex):
    a, b = hermitian(r, spectrum(r, n), is_complex), hermitian(r, np.geomspace(9, 10.0**-digits, n))
    assert_eigh(*eigh(a, b, type=kind, refine=True), a, b, kind)


@pytest.mark.parametrize(
    "a",
    [
        ring(12),
        np.diag(abs(np.arange(-7.0, 8))) + np.eye(15, k=1) + np.eye(15, k=-1),
        scipy.linalg.hilbert(14),
        scipy.linalg.hadamard(8),
        np.ones((9, 9)),
        np.kron(np.eye(3), [[1, 2.0**-53], [2.0**-53, 1]]),
    ],
    ids=["ring", "Wilkinson", "Hilbert", "Hadamard", "ones", "ties"],
)
def test_multiple_and_close_eigenvalues(a):
    assert_eigh(*eigh(a, refine=True), a)


def test_small_values():
    assert eigvalsh(scipy.linalg.pascal(20), refine=True)[0] == 2.1278932560018995e-11
    assert eigvalsh(ring(12), refine=True)[0] == 0
    a = [[8007857497, 10596705459], [10596705459, 14022498106]]
    assert (
        eigvalsh(a, [[6998436, -5288668], [-5288668, 3996612]], type=2, refine=True)[0]
        == 0.000499086167988839
    )


def test_a_kernel_against_its_regularized_self_gets_no_warning():
    x = np.linspace(0, 1, 40)
    g = np.exp(-((x - x[:, None]) ** 2) / 0.02)
    w = eigvalsh(g, g + 0.01 * np.eye(40), refine=True)
    np.testing.assert_allclose(w, scipy.linalg.eigvalsh(g, g + 0.01 * np.eye(40)), atol=1e-12)


@pytest.mark.parametrize("diagonal", [[0, 0, 0], [1, 1, 1, 1], [2, 2, -1, 2, 0, -1], [3, 1, 2] * 11])
def test_a_diagonal_matrix_gives_what_lapack_gives(diagonal):
    a = np.diag(diagonal)
    for ours, theirs in zip(eigh(a, refine=True), np.linalg.eigh(a), strict=True):
        assert ours.tolist() == theirs.tolist()


def test_the_check_finds_fault_with_unrefined_values():
    a = scipy.linalg.hilbert(6)
    with pytest.raises(AssertionError):
        assert_eigh(eigvalsh(a), None, a)


@pytest.mark.parametrize("kind", [1, 2])
def test_a_generalized_problem_whose_units_span_the_range(rng, kind):
    d = 2.0 ** np.array([500, -30, 0, -500])
    a, b = hermitian(rng, np.arange(1, 5)), hermitian(rng, np.arange(1, 5)) * d * d[:, None]
    a = a * d * d[:, None] if kind == 1 else a / d / d[:, None]
    assert_eigh(*eigh(a, b, type=kind, refine=True), a, b, kind)


def test_an_indefinite_b_is_an_error():
    with pytest.raises(LinAlgError, match="positive definite"):
        eigh(np.eye(2), [[1, 2], [2, 1]], refine=True)


def test_a_large_matrix(rng):
    """Hadamard's matrix is orthogonal but for a power of two, so the eigenpairs are known exactly."""
    h, w = scipy.linalg.hadamard(256), np.cumsum(np.ceil(2.0 ** np.sort(rng.uniform(0, 36, 256))))
    values, v = eigh(h * w @ h, refine=True)
    assert np.array_equal(values, 256 * w)
    assert np.array_equal(v * v[0], h / 256)


def test_subsets_and_triangles(rng):
    a = hermitian(rng, np.arange(1, 9), is_complex=True)
    w, v = eigh(a, refine=True)
    assert eigvalsh(np.triu(a), lower=False, subset_by_index=(2, 4), refine=True).tolist() == w[2:5].tolist()
    some, vectors = eigh(np.tril(a), subset_by_value=(w[0], w[3]), refine=True)
    assert (some.tolist(), vectors.tolist()) == (w[1:4].tolist(), v[:, 1:4].tolist())


@pytest.mark.parametrize("start", ["ev", "evr", "evx", 1e-12, 1e-6])
@pytest.mark.parametrize("name", ["random", "ring", "graded"])
def test_the_start_changes_no_bit(rng, monkeypatch, start, name):
    a = ring(60) if name == "ring" else hermitian(rng, cases.SPECTRA[name](rng, 60))
    expected = eigh(a, refine=True)

    def other_start(array):
        if isinstance(start, str):
            return scipy.linalg.eigh(array, driver=start)
        return np.linalg.eigh(array + start * hermitian(rng, normal(rng, len(array))))

    monkeypatch.setattr(_eigenpairs, "start", other_start)
    assert [x.tobytes() for x in eigh(a, refine=True)] == [x.tobytes() for x in expected]


@given(generators, st.integers(2, 5), st.sampled_from([np.float32, np.longdouble]))
def test_other_types_are_rounded_once(r, n, dtype):
    a = hermitian(r, normal(r, n)).astype(dtype) / 3
    with rounded_to(dtype):
        w, v = eigh(a, refine=True)
    assert w.dtype == v.dtype == dtype
    assert_eigh(w, v, a)


def test_the_warning_says_what_was_reached(rng, monkeypatch):
    monkeypatch.setattr(_loop, "_MOST_ROUNDS", 1)
    with pytest.warns(LinAlgWarning, match="did not converge: the error before rounding is at most"):
        eigvalsh(scipy.linalg.hilbert(60), refine=True)


@pytest.mark.parametrize("name", list(cases.SPECTRA))
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_step_leaves_no_larger_residual_than_it_predicts(rng, name, is_complex):
    a = Exact.of(hermitian(rng, cases.SPECTRA[name](rng, 40), is_complex))
    with np.errstate(all="ignore"):
        pairs = _eigenpairs.Eigenpairs(a)
        for live in np.arange(40), np.arange(5, 20), np.arange(30):
            true = (matmul(a, pairs.x) - times(pairs.x, pairs.w)).floats().log_norms()
            assert (true <= np.logaddexp2(pairs.radius, pairs.stray + pairs.scale + 1)).all()
            pairs.step(live)
