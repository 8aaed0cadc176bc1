"""The routines that lapack_bridge serves where LAPACK cannot be copied, against native LAPACK.

They are called through SciPy's wrappers and through raw calls.
"""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import lapack

import ozblas

pytestmark = pytest.mark.usefixtures("uncopied")
N = 41
RANDOM = np.random.default_rng(1)
A, B = RANDOM.standard_normal((N, N)), RANDOM.standard_normal((N, 19))
TALL = RANDOM.standard_normal((N + 9, N))
S = A @ A.T + N * np.eye(N)
LU, PIVOTS, _ = lapack.dgetrf(A)
REFLECTORS, TAU, _, _ = lapack.dgeqrf(TALL)
SINGULAR = A * (np.arange(N) != 20)


def half(a, lower):
    """One triangle of `a`, with NaN in the other, which LAPACK neither reads nor writes."""
    return np.where(np.tri(N, dtype=bool) if lower else np.tri(N, dtype=bool).T, a, np.nan)


def cases():
    yield from (("dgetrf", (a,), {}) for a in (A, TALL, TALL.T, SINGULAR))
    yield from (("dgesv", (a, B), {}) for a in (A, SINGULAR))
    yield from (("dgetrs", (LU, PIVOTS, B), {"trans": trans}) for trans in (0, 1, 2))
    yield "dgetri", (LU, PIVOTS), {}
    yield from (("dgeqrf", (a,), {}) for a in (TALL, TALL.T))
    yield from (("dorgqr", (REFLECTORS, TAU[:k]), {}) for k in (N, 7))
    for lower in (0, 1):
        s = half(S, lower)
        yield "dpotrf", (s,), {"lower": lower, "clean": 0}
        yield "dpotri", (s,), {"lower": lower}
        yield from ((name, (s, B), {"lower": lower}) for name in ("dposv", "dpotrs"))
        yield "dtrtrs", (s, B), {"lower": lower, "trans": lower}
        yield "dtrtri", (s,), {"lower": lower}
        unit = half(A / 9, lower) + np.diag(np.full(N, np.nan))
        yield "dtrtrs", (unit, B), {"lower": lower, "unitdiag": 1, "trans": 1 - lower}
        yield "dtrtri", (unit,), {"lower": lower, "unitdiag": 1}


@pytest.mark.parametrize(("name", "arrays", "keywords"), list(cases()))
def test_results_are_lapacks(name, arrays, keywords):
    routine = getattr(lapack, name)
    native = list(routine(*arrays, **keywords))
    with ozblas.interpose(0) as report:
        emulated = list(routine(*arrays, **keywords))
    assert (report.emulated, report.passed_through) == (1, 0)
    if name in ("dgeqrf", "dorgqr"):
        del native[-2], emulated[-2]  # the workspace
    if name == "dgesv" and native[-1]:
        assert_array_equal(emulated.pop(2), B)  # LAPACK leaves b alone; some OpenBLAS versions go on to solve
        del native[2]
    for x, y in zip(emulated, native, strict=True):
        assert_allclose(x, y, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("lower", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"driver": "evd"},
        {"subset_by_index": (3, 9)},
        {"subset_by_value": (60, 90)},
        {"subset_by_value": (0, 1)},
    ],
)
def test_eigenpairs(lower, keywords):
    expected = scipy.linalg.eigh(S, eigvals_only=True, **keywords)
    with ozblas.interpose(0) as report:
        w, v = scipy.linalg.eigh(half(S, lower), lower=lower, check_finite=False, **keywords)
    assert (report.emulated, report.passed_through) == (1, 0)
    assert_allclose(w, expected, rtol=1e-13)
    assert_allclose(S @ v, v * w, atol=1e-11)
    assert_allclose(v.T @ v, np.eye(len(w)), atol=1e-12)


@pytest.mark.parametrize("job", "ASON")
@pytest.mark.parametrize("a", [TALL, TALL.T], ids=["tall", "wide"])
def test_svd_with_leading_dimensions(library, job, a):
    (m, n), info = a.shape, np.array(-99, library.integer)
    shapes = ((m, m), (n, n)) if job == "A" else ((m, N), (N, n))
    inner, whole, lda = library.padded(a)
    (u, pu, ldu), (vt, pvt, ldvt) = (library.padded(np.zeros(shape)) for shape in shapes)
    s, work, iwork = np.zeros(N), np.zeros(9 * N * N), np.zeros(8 * N, library.integer)
    with ozblas.interpose(0):
        library("dgesdd_", job, m, n, whole, lda, s, pu, ldu, pvt, ldvt, work, len(work), iwork, info)
    assert info == 0
    assert_allclose(s, np.linalg.svd(a, compute_uv=False), rtol=1e-12)
    assert all(np.isnan(x).sum() == x.size - y.size for x, y in ((whole, a), (pu, u), (pvt, vt)))
    if job == "O":
        u, vt = (inner, vt) if m >= n else (u, inner)
    if job != "N":
        assert_allclose(u[:, :N] * s @ vt[:N], a, atol=1e-12)


def test_solve_with_leading_dimensions(library):
    (lu, pa, lda), (x, pb, ldb) = library.padded(A), library.padded(B)
    pivots, info = np.full(N + 1, -7, library.integer), np.full(2, -7, library.integer)
    with ozblas.interpose(0):
        library("dgesv_", N, B.shape[1], pa, lda, pivots, pb, ldb, info)
    assert_allclose(lu, LU, atol=1e-12)
    assert_allclose(A @ x, B, atol=1e-11)
    assert (pivots.tolist(), info.tolist()) == ([*(PIVOTS + 1), -7], [0, -7])


def test_workspace_queries_and_short_workspaces_go_to_the_original(library):
    a, before = A.copy(), library.native_calls
    with ozblas.interpose(0) as report:
        for lwork in (-1, N - 1):
            library("dgeqrf_", N, N, a, N, np.zeros(N), np.zeros(N), lwork, 0)
    assert library.native_calls == before + 2
    assert_array_equal(a, A)
    assert [row.reasons for row in report.rows] == [{"invalid argument": 1}]


@pytest.mark.parametrize(
    ("name", "a", "reason"),
    [
        ("dpotrf", S - 3 * N * np.diag(np.arange(N) == 30), "not positive definite"),
        ("dtrtri", SINGULAR, "singular"),
        ("dgetrf", half(A, True), "not finite"),
    ],
)
def test_breakdowns_are_lapacks_own(name, a, reason):
    with ozblas.interpose(0) as report:
        passed = getattr(lapack, name)(a)
    assert [row.reasons for row in report.rows] == [{reason: 1}]
    for x, y in zip(passed, getattr(lapack, name)(a), strict=True):
        assert_array_equal(x, y)


def test_numpy_sees_a_singular_matrix_and_no_warning():
    with ozblas.interpose(0) as report:
        assert np.linalg.det(SINGULAR) == 0
        with pytest.raises(np.linalg.LinAlgError, match="Singular"):
            np.linalg.solve(SINGULAR, B)
    assert (report.emulated, report.passed_through) == (2, 0)
