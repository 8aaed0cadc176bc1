"""The compiled solvers for tiny matrices: whatever they decide is the true result, rounded once."""

import os

import numpy as np
import pytest
import scipy.linalg
from host import tiny_truth as truth

from _ozblas_host import tiny

pytestmark = pytest.mark.skipif(tiny._compiled is None, reason="the compiled core is not installed")

F64, F32 = np.dtype(np.float64), np.dtype(np.float32)
TRIALS = max(int(os.environ.get("HYPOTHESIS_EXAMPLES", 40)) // 10, 1)


def _conditioned(rng, m, n):
    least = min(m, n)
    u, v = (np.linalg.qr(rng.standard_normal((size, least)))[0] for size in (m, n))
    return u * np.logspace(0, -rng.uniform(0, 17), least) @ v.T


def _powers(rng, shape, most):
    return 2.0 ** rng.integers(-most, most + 1, shape)


KINDS = {
    "normal": lambda rng, m, n: rng.standard_normal((m, n)),
    "integers": lambda rng, m, n: rng.integers(-2, 3, (m, n)).astype(float),
    "sparse": lambda rng, m, n: rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.3) + np.eye(m, n),
    "conditioned": _conditioned,
    "graded": lambda rng, m, n: rng.standard_normal((m, n)) * _powers(rng, (m, 1), 20) * _powers(rng, n, 20),
    "wild": lambda rng, m, n: rng.standard_normal((m, n)) * _powers(rng, (m, n), 50),
    # These two have results that all but cancel, so that a bound which is too small shows in their bits.
    "tenths": lambda rng, m, n: rng.integers(-2, 4, (m, n)) / 10,
    "nudged": lambda rng, m, n: (
        rng.integers(-1, 2, (m, n)) + rng.standard_normal((m, n)) * 2.0 ** -rng.integers(30, 110)
    ),
    # Sums of these are often ties, or differ from one only far below the last bit.
    "ties": lambda rng, m, n: (
        np.eye(m, n) + rng.choice([0, 0, 1, -1, 2.0**-24, 2.0**-53, -(2.0**-54), 2.0**-105], (m, n))
    ),
}


@pytest.fixture
def builds():
    """A kernel for each build of the solvers that this CPU runs."""
    import _ozblas_core

    names = ("avx512", "avx2", "portable")
    return [i for i, row in enumerate(_ozblas_core.kernels()) if row[1] and row[0] in names]


def _definite(a):
    return a @ a.conj().T + np.eye(len(a)) * (a == np.round(a)).all()


def _cases(name, draw, rng):
    """Arguments for a routine, before and after the type."""
    m, n = (int(size) for size in rng.integers(1, 6, 2))
    flag = bool(rng.integers(2))
    return {
        "solve": lambda: ((draw(n, n), draw(n, m)), ()),
        "inv": lambda: ((draw(n, n), None), ()),
        "solve_factored": lambda: ((np.tril(draw(n, n)), np.triu(draw(n, n)), draw(n, m)), ()),
        "pinv": lambda: ((draw(n, n) if flag else draw(m, n).real,), ()),
        "det": lambda: ((draw(n, n),), ()),
        "slogdet": lambda: ((draw(n, n).real,), ()),
        "cholesky": lambda: ((_definite(draw(n, n)),), (flag,)),
        "qr": lambda: ((draw(m, n),), ()),
        "eigh": lambda: ((draw(n, n),), (flag,)),
        "eigvalsh": lambda: ((draw(n, n),), (flag, False)),
        "svd": lambda: ((draw(m, n),), ()),
        "svdvals": lambda: ((draw(m, n),), (False,)),
        "lstsq": lambda: ((draw(n + 3 * (m - 1), n).real, draw(n + 3 * (m - 1), 1 + flag).real), ()),
    }[name]()


ROUTINES = {
    "inv": "solve",
    "eigvalsh": "eigh",
    "svdvals": "svd",
    "pinv": "pinv",
    "solve_factored": "solve_factored",
}
ROUTINES |= {name: name for name in ("solve", "det", "slogdet", "cholesky", "qr", "eigh", "svd", "lstsq")}


def check(routine, arrays, real=F64, *options, builds=(tiny._kernel,)):
    """Returns whether every build decided all. What any of them decided must be right."""
    complete, expected, widest = True, None, tiny._kernel
    for kernel in builds:
        tiny._kernel = kernel
        try:
            outcome = getattr(tiny, routine)(*arrays, real, *options)
        finally:
            tiny._kernel = widest
        complete &= outcome is not None and outcome.complete
        if outcome is None or not outcome.decided.any():
            continue
        expected = expected or getattr(truth, routine)(*arrays, real, *options)
        for ours, true in zip(outcome.results, expected, strict=True):
            if routine.startswith("solve"):
                ours, true = ours[:, outcome.decided], true[:, outcome.decided]
            assert (ours.dtype, ours.shape) == (true.dtype, true.shape)
            assert ours.tobytes() == true.tobytes(), (arrays, options, ours, true)
    return complete


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ROUTINES)
def test_every_decided_bit_is_right(rng, builds, name, kind):
    for real, is_complex in [(F64, False), (F64, False), (F32, False), (F64, True)] * TRIALS:

        def draw(m, n, is_complex=is_complex):
            a = KINDS[kind](rng, m, n)
            return a + 1j * KINDS[kind](rng, m, n) if is_complex else a

        arrays, options = _cases(name, draw, rng)
        a = arrays[0]
        below, above = np.tril(a, -1).any(), np.triu(a, 1).any()
        if (name == "svd" and not (below or above)) or (
            name == "eigh" and not (below if options[0] else above)
        ):
            continue  # diagonal matrices have rules of their own
        decided = check(ROUTINES[name], arrays, real, *options, builds=builds)
        assert decided or kind != "normal"


RING = 2 * np.eye(6) - np.roll(np.eye(6), 1, 0) - np.roll(np.eye(6), -1, 0)
PATH = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
LINE = np.vander(np.arange(7.0), 3)
RANDOM = np.random.default_rng(1).standard_normal((7, 7))
BLOCKS = np.kron(np.tril(RANDOM[:3, :3]), np.eye(2))


@pytest.mark.parametrize(
    ("routine", "arrays", "options"),
    [
        ("solve", ([[1, -1], [0, 1]], [[1], [2.0**-53]]), ()),
        ("solve", ([[3e12, 1e-6], [1e-6, 7e-12]], None), ()),
        ("solve", (np.tril(RANDOM), None), ()),
        ("solve", (np.kron(RANDOM[:3, :3], np.eye(2)), None), ()),
        ("solve", (RANDOM, RANDOM), ()),
        ("solve", (scipy.linalg.toeplitz(0.5 ** np.arange(7)), None), ()),
        ("solve", (scipy.linalg.hilbert(10), None), ()),
        ("solve", (_definite(RANDOM + 1j * RANDOM.T).round(9), None), ()),
        ("solve_factored", (BLOCKS, BLOCKS.T, np.eye(6)), ()),
        ("pinv", (LINE,), ()),
        ("det", ([[7, 3], [11, 0]],), ()),
        ("det", ([[3, 10, 21], [12, 25, 42], [21, 40, 63]],), ()),
        ("det", (np.ones((5, 5)),), ()),
        ("det", (scipy.linalg.pascal(8),), ()),
        ("slogdet", (scipy.linalg.pascal(6),), ()),
        ("slogdet", (RING,), ()),
        ("cholesky", (PATH,), (True,)),
        ("cholesky", ([[3, 3, 3], [3, 5, 3], [3, 3, 7]],), (False,)),
        ("qr", (np.eye(3)[::-1],), ()),
        ("qr", (np.triu(RANDOM),), ()),
        ("eigh", (PATH,), (True,)),
        ("eigh", ([[1, 0.1], [0.1, 1]],), (True,)),
        ("eigh", ([[0.75, 0.25 + 2.0**-53], [0.25 + 2.0**-53, 0.75]],), (True,)),
        ("eigh", (np.diag([3.0, -1, 2]),), (True,)),
        ("eigh", (RING,), (True, False)),
        ("eigh", (np.ones((4, 4)),), (True, False)),
        ("svd", (PATH,), ()),
        ("svd", (np.arange(9).reshape(3, 3),), (False,)),
        ("lstsq", (LINE, LINE @ [[1], [0], [-3]]), ()),
        ("lstsq", (LINE, LINE @ [[0.1], [0.2], [0.3]]), ()),
        ("lstsq", (np.vander(np.linspace(0, 1, 150), 6), np.sin(np.arange(1500.0)).reshape(150, 10)), ()),
    ],
)
def test_common_zeros_and_ties_are_decided(builds, routine, arrays, options):
    arrays = [None if a is None else np.asarray(a) for a in arrays]
    assert check(routine, arrays, F64, *options, builds=builds)


def test_the_largest_sizes(rng, builds):
    a = rng.standard_normal((64, 64))
    assert check("solve", (a, a[:, :3] ** 2), builds=builds)
    blocks = np.kron(np.eye(3), a)[:, ::-1]
    (x,), _, complete = tiny.solve(blocks, np.r_[a[:, :3] ** 2, np.zeros((128, 3))], F64)
    assert complete
    assert x[::-1].tolist() == [*tiny.solve(a, a[:, :3] ** 2, F64).results[0].tolist(), *[[0, 0, 0]] * 128]
    assert check("solve", (a[:32, :32] + 1j * a[32:, 32:], a[:32, :1]), builds=builds)
    assert check("det", (a[:20, :20],), builds=builds)
    assert check("cholesky", (_definite(a[:20]),), F64, True, builds=builds)
    assert check("eigh", (a[:12, :12],), F64, True, builds=builds)
    for outcome in (
        tiny.eigh(a[:48, :48], F64, True),
        tiny.svd(a[:24, :24], F64),
        tiny.lstsq(a[:, :16], a[:, 16:], F64),
    ):
        assert outcome.complete


@pytest.mark.parametrize("shape", [(5, 2), (2, 5), (4, 3), (1, 3)])
def test_full_factors_have_the_bits_of_the_general_loop(rng, monkeypatch, shape):
    import lapack_bridge

    real = rng.standard_normal(shape)
    for a in real, real + 1j * rng.standard_normal(shape):
        (s, u, vh), (r, q) = tiny.svd(a, F64, full=True).results, tiny.qr(a, F64, full=True).results
        with monkeypatch.context() as patch:
            patch.setattr(tiny, "_compiled", None)
            general = *lapack_bridge.svd(a, refine=True), *lapack_bridge.qr(a, refine=True)
        assert [x.tobytes() for x in (u, s, vh, q, r)] == [x.tobytes() for x in general]


def test_an_identity_matrix_is_its_own_basis():
    assert [x.tolist() for x in tiny.eigh(np.eye(2), F64, True).results] == [[1, 1], [[1, 0], [0, 1]]]
    s, u, vh = tiny.svd(np.eye(3, 2), F64, full=True).results
    assert (s.tolist(), u.tolist(), vh.tolist()) == ([1, 1], np.eye(3).tolist(), np.eye(2).tolist())


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e300, 1e-300])
@pytest.mark.parametrize("name", ROUTINES)
def test_each_member_of_a_stack_is_decided_apart(rng, name, bad):
    arrays, options = _cases(name, lambda m, n: rng.standard_normal((m, n)), rng)
    routine = getattr(tiny, ROUTINES[name])
    stack = np.stack([arrays[0]] * 70)
    stack[40, 0, 0] = bad
    before = stack.copy()
    rest = [np.stack([arrays[1]] * 70), arrays[2]] if name == "solve_factored" else arrays[1:]
    outcome, alone = routine(stack, *rest, F64, *options), routine(*arrays, F64, *options)
    good = outcome.decided.reshape(70, -1).all(axis=1)
    assert np.flatnonzero(~good).tolist() == [40]
    assert all((many[good] == one).all() for many, one in zip(outcome.results, alone.results, strict=True))
    assert stack.tobytes() == before.tobytes()


def test_what_has_no_answer_is_left():
    assert tiny.inv(np.ones((3, 3)), F64) is None
    assert tiny.cholesky(np.ones((2, 2)), F64, True) is None
    assert tiny.qr(np.array([[1.0, 0], [2, 0]]), F64) is None
    assert tiny.eigh(RING, F64, True) is None
    assert tiny.lstsq(np.ones((5, 2)), np.ones((5, 1)), F64) is None
