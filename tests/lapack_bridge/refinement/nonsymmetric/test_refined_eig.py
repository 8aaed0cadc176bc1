"""`refine=True` in eig and eigvals: every value and every entry of a vector is the true one, rounded once."""

import flint
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from refinement_cases import generators, normal, of_condition, of_rank, powers
from scipy.linalg import LinAlgWarning, block_diag, companion
from true_eigenpairs import assert_eig, roots

from lapack_bridge import eig, eigh, eigvals
from lapack_bridge._call._rounding_request import rounded_to
from lapack_bridge._refinement._nonsymmetric import _block_diagonal_starts as starts
from lapack_bridge._refinement._nonsymmetric import _budget, _general_eigen
from lapack_bridge._refinement._nonsymmetric._discs import Discs

ROOT_OF_TWO, QUARTER_TURN = np.array([[0, 2.0], [1, 0]]), np.array([[0, -1.0], [1, 0]])


def jordan(block, length):
    block = np.atleast_2d(block)
    return np.kron(np.eye(length), block) + np.eye(length * len(block), k=len(block))


def disguised(r, a):
    """A similar matrix, exactly if `a` holds small integers."""
    p = of_condition(r, len(a), 500)
    return p @ a @ np.rint(np.linalg.inv(p))


def defective(r, n, is_complex):
    blocks = [0, 1, -2, ROOT_OF_TWO, QUARTER_TURN, *[1j, 2 - 1j] * is_complex]
    chains = [jordan(blocks[r.integers(len(blocks))], r.integers(1, 4))]
    while sum(map(len, chains)) < n - 1:
        chains.append(jordan(blocks[r.integers(len(blocks))], r.integers(1, 3)))
    return disguised(r, block_diag(*chains, [[1]]))


def stochastic(r, n, _):
    a = r.random((n, n)) * (r.random((n, n)) < 0.5) + np.eye(n)[r.permutation(n)]
    return a / a.sum(axis=1, keepdims=True)


def badly_scaled(r, n, is_complex):
    scale = powers(r, n, 200)
    return normal(r, (n, n), is_complex) * scale / scale[:, None]


FAMILIES = {
    "random": lambda r, n, c: normal(r, (n, n), c) * 2.0 ** r.choice([0, -1040, 1000]),
    "small integers": lambda r, n, c: np.round(normal(r, (n, n), c) * 0.6),
    "low rank": lambda r, n, c: of_rank(r, n, n, n // 2, c),
    "nearly low rank": lambda r, n, c: normal(r, (n, n // 2), c) @ normal(r, (n // 2, n)),
    "graded": lambda r, n, c: normal(r, (n, n), c) * powers(r, n, 40) * powers(r, n, 40)[:, None],
    "badly scaled": badly_scaled,
    "scattered sizes": lambda r, n, c: (
        normal(r, (n, n), c) * powers(r, (n, n), 60) * r.integers(0, 2, (n, n))
    ),
    "triangular": lambda r, n, c: np.triu(np.round(normal(r, (n, n), c))),
    "triangular with close values": lambda r, n, c: (
        np.triu(normal(r, (n, n), c) * powers(r, (n, n), 30), 1)
        + np.diag(r.choice([0, 1, 1 + 2.0**-52, 1e-20], n))
    ),
    "permutation": lambda r, n, _: np.eye(n)[r.permutation(n)],
    "stochastic": stochastic,
    "companion": lambda r, n, _: companion(np.poly(r.choice([0, 1, 3, 0.1, -0.7], n))),
    "defective": defective,
    "nearly defective": lambda r, n, c: (
        (a := defective(r, n, c)) + normal(r, a.shape) * 10.0 ** -r.uniform(8, 40)
    ),
    "nearly scalar": lambda r, n, c: np.eye(n) + normal(r, (n, n), c) * 10.0 ** -r.uniform(12, 18),
}


def is_general(a):
    return not np.array_equal(a, a.conj().T) and np.count_nonzero(a) > np.count_nonzero(a.diagonal())


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@settings(max_examples=max(1, settings().max_examples // 10))
@given(r=generators, n=st.integers(2, 6), is_complex=st.booleans())
def test_every_bit_is_right(family, r, n, is_complex):
    if is_general(a := family(r, n, is_complex)):
        w, v = eig(a, refine=True)
        assert_eig(w, v, a, bits=3600)
        assert eigvals(a, refine=True).tobytes() == w.tobytes()


HARD = {
    "Wilkinson's polynomial": companion(np.poly(np.arange(1, 21.0))),
    "degree 30": companion(np.arange(31.0) % 7 + 1),
    "a tenfold root": companion(np.poly([1.0] * 10)),
    "Frank": np.triu(np.minimum.outer(*[np.arange(16, 0, -1.0)] * 2), -1),
    "Toeplitz": np.eye(16, k=1) * 16 + np.eye(16, k=-1) / 16,
    "Forsythe": jordan(0, 8) + 1e-100 * np.eye(8, k=-7),
    "two values that round alike": [[1, 1], [1e-40, 1]],
    "a weak link": [[1, 1e-20], [0, 1]],
    "a tie of the grid": [[1, -(2.0**-101)], [2.0**-101, 1]],
    "a tie of the format": [[1, 2.0**-52], [2.0**-54, 1]],
    "the whole range": [[1e300, 1, 0], [2, 1, 1e-300], [0, 3, 1e-300]],
}


@pytest.mark.parametrize("a", HARD.values(), ids=HARD)
def test_hard_matrices(a):
    assert_eig(*eig(a, refine=True), a, bits=6000 if len(a) < 4 else 1500)


def test_defective_values_are_exact_and_repeat_their_vector():
    assert eigvals(companion([1, -6, 12, -8]), refine=True).tolist() == [2, 2, 2]
    w, v = eig([[6, -9], [4, -6]], refine=True)
    assert w.tolist() == [0, 0]
    assert v.tolist() == [[0.8320502943378437] * 2, [0.5547001962252291] * 2]


def test_the_order():
    a = block_diag(QUARTER_TURN, [[-1]], 2 * QUARTER_TURN, [[0]], QUARTER_TURN, [[3]])
    assert eigvals(a, refine=True).tolist() == [3, 2j, -2j, 1j, -1j, 1j, -1j, 0, -1]
    assert eigvals([[1, 0, 0], [5, 3, 0], [6, 7, 2]], refine=True).tolist() == [1, 3, 2]


@pytest.mark.parametrize("diagonal", [[1, 1, 1], [2, -1, 2, 0], [1j, 1 + 1e-40j, -2]])
def test_diagonal_matrices_give_what_lapack_gives(diagonal):
    a = np.diag(diagonal)
    for ours, theirs in zip(eig(a, left=True, refine=True), scipy.linalg.eig(a, left=True), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_a_hermitian_matrix_gets_the_results_of_eigh():
    ring = scipy.linalg.circulant([2.0, -1, 0, 0, 0, -1])
    (w, v), (rising, vectors) = eig(ring, refine=True), eigh(ring, refine=True)
    assert w.tolist() == rising.tolist()[::-1]
    assert v.tolist() == vectors[:, [5, 3, 4, 1, 2, 0]].tolist()
    assert_eig(w, v, ring)


@pytest.mark.parametrize("family", ["random", "defective", "triangular"])
def test_left_vectors(rng, family):
    a = FAMILIES[family](rng, 5, True)
    w, left, right = eig(a, left=True, refine=True)
    assert_eig(w, left, a, is_left=True)
    assert [w.tobytes(), right.tobytes()] == [x.tobytes() for x in eig(a, refine=True)]


@pytest.mark.parametrize("family", ["random", "defective", "nearly scalar"])
def test_narrow_and_wide_types(rng, family):
    a = FAMILIES[family](np.random.default_rng(1), 4, False)
    a /= 2.0 ** np.frexp(abs(a).max())[1]
    with rounded_to(np.float32):
        w, v = eig(a, refine=True)
    assert w.dtype == np.complex64
    assert_eig(w, v, a)
    wide = a.astype(np.longdouble) / 3
    w, v = eig(wide, refine=True)
    assert w.dtype == np.clongdouble
    assert_eig(w, v, wide)


@pytest.mark.parametrize(
    ("family", "n"), [("random", 110), ("stochastic", 40), ("low rank", 20), ("defective", 4)]
)
def test_the_bits_do_not_depend_on_the_start(monkeypatch, family, n):
    r = np.random.default_rng(1)
    a = FAMILIES[family](r, n, False)
    expected, geev = [x.tobytes() for x in eig(a, refine=True)], starts.geev
    monkeypatch.setattr(starts, "geev", lambda b, *sides: geev(b + 1e-12 * normal(r, b.shape), *sides))
    assert [x.tobytes() for x in eig(a, refine=True)] == expected
    monkeypatch.setattr(starts, "_WORST_VECTORS", 0.0)  # Schur vectors only
    assert [x.tobytes() for x in eig(a, refine=True)] == expected


def test_what_cannot_be_decided_warns(monkeypatch):
    with pytest.warns(LinAlgWarning, match="overflows"):
        assert eigvals([[1.7e308, 1e308], [1.1e308, 1.7e308]], refine=True)[0] == np.inf
    with pytest.warns(LinAlgWarning, match="infs or NaNs"):
        assert np.isnan(eigvals([[1, np.nan], [0, 1]], check_finite=False, refine=True)).all()
    monkeypatch.setattr(_budget.Budget, "__init__", lambda self, n: setattr(self, "_left", 0))
    with pytest.warns(LinAlgWarning, match="the result is LAPACK's"):
        assert eigvals([[1, 2], [3, 4]], refine=True).tolist() == eigvals([[1, 2], [3, 4]]).tolist()


@pytest.mark.parametrize(
    "family", ["random", "graded", "nearly low rank", "nearly defective", "scattered sizes"]
)
def test_each_disc_holds_an_eigenvalue(monkeypatch, family):
    """A radius that is a little too small would only rarely change a bit, so the radii are checked themselves."""
    discs, record = [], Discs._record

    def recording(self, slots, *arguments):
        record(self, slots, *arguments)
        discs.extend((self.centres[slot], self.radius[slot]) for slot in slots)

    monkeypatch.setattr(Discs, "_record", recording)
    monkeypatch.setattr(_general_eigen, "_SMALL", 0)  # so that the first steps are seen too
    a = FAMILIES[family](np.random.default_rng(2), 8, False)
    eigvals(a, refine=True)
    assert len(discs) > len(a)
    with flint.ctx.workprec(2000):
        two, truth = flint.arb(2), roots(a)
        for (real, imag, unit), radius in discs:
            assert any(abs(root - flint.acb(real, imag) * two**unit) < two ** float(radius) for root in truth)
