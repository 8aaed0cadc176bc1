"""`refine=True` in eigh and eigvalsh: each eigenvalue right to four of its own ulps, or a warning."""

import numpy as np
import pytest
import refinement_cases as cases
import scipy.linalg
from exact_solutions import wrong_eigenvalues
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, hermitian, outcome, powers
from scipy.linalg import LinAlgWarning

from lapack_bridge import eigh, eigvalsh
from lapack_bridge._refinement import _hermitian_eigen

spectra = st.sampled_from(list(cases.SPECTRA.values()))


def assert_right(a, w, v):
    assert not wrong_eigenvalues(a, w)
    assert abs(v.conj().T @ v - np.eye(len(a))).max() < 2e-15
    assert abs(a @ v - v * w).max() <= 2e-15 * abs(w).max()


@given(generators, st.integers(1, 9), spectra, st.sampled_from([0, -900, 900]), st.booleans())
def test_right_for_any_spectrum(r, n, spectrum, exponent, is_complex):
    a = hermitian(r, spectrum(r, n), is_complex) * 2.0**exponent
    assert_right(a, *eigh(a, refine=True))


@given(generators, st.integers(2, 7), spectra, st.sampled_from([5, 25, 200]))
def test_right_for_any_scaling(r, n, spectrum, spread):
    scale = powers(r, n, spread)
    a = hermitian(r, spectrum(r, n)) * scale * scale[:, None]
    assert not wrong_eigenvalues(a, eigvalsh(a, refine=True))


@given(generators, st.integers(1, 6), spectra, st.integers(0, 16), st.integers(1, 3), st.booleans())
def test_a_generalized_problem_is_right_or_warns(r, n, spectrum, digits, kind, is_complex):
    a, b = hermitian(r, spectrum(r, n), is_complex), hermitian(r, np.geomspace(9, 10.0**-digits, n))
    w = outcome(eigvalsh, a, b, type=kind)
    assert digits > 8 if w is None else not wrong_eigenvalues(a, w, b, kind)


@pytest.mark.parametrize(
    "a",
    [
        scipy.linalg.circulant([0.0, 1, *[0] * 21, 1]),
        np.diag(abs(np.arange(-10.0, 11))) + np.eye(21, k=1) + np.eye(21, k=-1),
        scipy.linalg.hilbert(14),
        scipy.linalg.hadamard(16),
        np.ones((9, 9)),
        np.eye(5),
    ],
    ids=["ring", "Wilkinson", "Hilbert", "Hadamard", "ones", "identity"],
)
def test_multiple_and_close_eigenvalues(a):
    assert_right(a, *eigh(a, refine=True))


def test_the_zero_matrix():
    assert eigvalsh(np.zeros((3, 3)), refine=True).tolist() == [0, 0, 0]


def test_the_check_finds_fault_with_unrefined_values():
    a = scipy.linalg.hilbert(9)
    assert 0 in wrong_eigenvalues(a, eigvalsh(a))


@pytest.mark.parametrize("kind", [1, 2])
def test_a_generalized_problem_whose_units_span_the_range(rng, kind):
    d = 2.0 ** np.array([500, -30, 0, -500])
    a, b = hermitian(rng, np.arange(1, 5)), hermitian(rng, np.arange(1, 5)) * d * d[:, None]
    a = a * d * d[:, None] if kind == 1 else a / d / d[:, None]
    assert not wrong_eigenvalues(a, eigvalsh(a, b, type=kind, refine=True), b, kind)


def test_a_matrix_of_several_strips(rng):
    """Hadamard's matrix is orthogonal but for a power of two, so the eigenvalues are known exactly."""
    h, w = scipy.linalg.hadamard(256), np.sort(np.round(2.0 ** rng.uniform(0, 40, 256)))
    a = h * w @ h
    values, v = eigh(a, refine=True)
    np.testing.assert_array_max_ulp(values, 256 * w, 4)
    assert abs(v.T @ v - np.eye(256)).max() < 1e-14
    assert abs(a @ v - v * values).max() < 2e-15 * values[-1]


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_generalized_vectors_are_scipys(rng, kind):
    a, b = hermitian(rng, np.arange(1, 7), True), 50 * hermitian(rng, np.linspace(1, 2, 6), True)
    b *= np.outer(*[[1, 1, 2, 2, 4, 4]] * 2)
    ours, theirs = eigh(a, b, type=kind, refine=True), scipy.linalg.eigh(a, b, type=kind)
    for x, y in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(abs(x), abs(y), rtol=1e-10)


def test_subsets_and_triangles(rng):
    a = hermitian(rng, np.arange(1, 9), is_complex=True)
    w = eigvalsh(a, refine=True)
    assert eigvalsh(np.triu(a), lower=False, subset_by_index=(2, 4), refine=True).tolist() == w[2:5].tolist()
    some, v = eigh(np.tril(a), subset_by_value=(w[0], w[3]), refine=True)
    assert some.tolist() == w[1:4].tolist()
    assert abs(a @ v - v * some).max() < 1e-14


@pytest.mark.parametrize("options", [{"slices": 3}, {"slices": 1}, {"rtol": 1e-6}])
def test_rough_vectors_are_enough_to_start_from(rng, options):
    a = hermitian(rng, np.geomspace(1, 1e-12, 16))
    assert_right(a, *eigh(a, refine=True, block_size=4, **options))


def test_the_warning_says_what_was_reached(rng, monkeypatch):
    monkeypatch.setattr(_hermitian_eigen, "_MOST_PASSES", 1)
    with pytest.warns(LinAlgWarning, match="did not converge.*relative errors of up to"):
        eigvalsh(hermitian(rng, np.arange(1, 17)), refine=True, block_size=4, slices=3)
