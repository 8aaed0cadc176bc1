"""Each refined function of numpy.linalg and scipy.linalg: true values, in the library's own types and manners."""

import warnings

import numpy as np
import pytest
import scipy.linalg as sl
from host import tiny_truth as truth
from lapack_cases import leaves
from numpy import linalg as nl

import ozblas
from _ozblas_host import tiny

# `a` is square, `s` positive definite, `t` tall, `b` has the rows of `a`, and `c` those of `t`.
CALLS = """
nl.solve(a, b); nl.solve(a, b[:, 0]); nl.inv(a); nl.det(a); nl.slogdet(a); nl.cholesky(s); nl.pinv(t); nl.pinv(t.T)
nl.pinv(s, hermitian=True); nl.pinv(np.stack([t, t]), [0.1, 0.6]); nl.lstsq(t, c, rcond=None); nl.matrix_rank(t)
nl.lstsq(t, c[:, 0], rcond=None); nl.lstsq(t.T, b[:3], rcond=None); nl.cond(t); nl.cond(a, 1); nl.cond(a, "fro")
nl.qr(t); nl.qr(t, "complete"); nl.qr(t, "r"); nl.qr(t.T); nl.eigh(a); nl.eigh(a, "U"); nl.eigvalsh(a); nl.norm(a, 2)
nl.svd(a); nl.svd(t); nl.svd(t, False); nl.svd(t, compute_uv=False); nl.svd(a, hermitian=True); nl.eig(a); nl.eig(s)
nl.eigvals(a); nl.svd(t.T); nl.det(np.stack([a, s])); nl.eigh(np.stack([a, s])); nl.matrix_power(a, -1)
nl.eigh(np.asmatrix(s)); sl.solve(np.tril(s), b, lower=True, assume_a="pos")
sl.solve(a, b); sl.solve(s, b[:, 0], assume_a="pos"); sl.inv(a); sl.det(a); sl.pinv(t); sl.pinv(t, return_rank=True)
sl.lstsq(t, c); sl.lstsq(t, c[:, 0]); sl.lstsq(t.T, b[:3]); sl.lstsq(t, c, lapack_driver="gelsy"); sl.lstsq(t, c, 0.6)
sl.solve_triangular(s, b); sl.solve_triangular(s, b[:, 0], "C", True, True); sl.solve_triangular(s, b, trans=1)
sl.lu_solve((s, [1, 3, 2, 3]), b); sl.lu_solve((s, [1, 3, 2, 3]), b[:, 0], 2); sl.cho_solve((s, False), b)
sl.cho_solve((s, True), b[:, 0]); sl.cholesky(s); sl.cholesky(s, True); sl.cho_factor(s); sl.qr(t); sl.qr(t, mode="r")
sl.qr(t, mode="economic"); sl.eigh(s); sl.eigvalsh(a.real); sl.eigh(a + a.conj().T, s); sl.svd(t); sl.svdvals(t)
sl.eigh(s, subset_by_index=[1, 2]); sl.eig(a); sl.eig(s, left=True); sl.eigvals(a, homogeneous_eigvals=True)
"""
CALLS = [call.strip() for line in CALLS.strip().splitlines() for call in line.split(";")]


def operands(dtype):
    rng = np.random.default_rng(5)

    def draw(*shape):
        x = rng.integers(-9, 10, (2, *shape))
        return (x[0] + 1j * x[1] if np.dtype(dtype).kind == "c" else x[0]).astype(dtype)

    a = draw(4, 4)
    arrays = {"a": a, "s": a @ a.conj().T, "t": draw(6, 3), "b": draw(4, 2), "c": draw(6, 2)}
    return {"np": np, "nl": nl, "sl": sl, **arrays}


def run(call, dtype):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)  # of numpy.matrix
        return eval(call, operands(dtype))


@pytest.mark.parametrize("call", CALLS)
def test_results_are_the_librarys_but_for_rounding(call, monkeypatch):
    for dtype in np.int64, np.float32, np.complex64, np.float64 if "det" in call else np.complex128:
        native = run(call, dtype)
        native = native.real if "nl.cond" in call else native  # NumPy 1 makes some condition numbers complex
        with ozblas.interpose(refine=True) as report:
            refined = run(call, dtype)
            with monkeypatch.context() as patch:
                patch.setattr(tiny, "_compiled", None)
                general = run(call, dtype)
        assert sum(row.rounded for row in report.rows) >= 2
        assert type(refined) is type(native)
        for x, y, z in zip(leaves(refined), leaves(native), leaves(general), strict=True):
            assert (type(x), np.shape(x), np.asarray(x).dtype) == (type(y), np.shape(y), np.asarray(y).dtype)
            assert x is None or np.asarray(x).tobytes() == np.asarray(z).tobytes()
            if x is None or ("svd" in call and np.shape(x) == (6, 6)):
                continue  # the basis of a null space is open
            if "eig" in call or "svd" in call:  # and so are signs, and the order of `eig`
                x, y = (np.sort(abs(np.asarray(value)), axis=None) for value in (x, y))
            np.testing.assert_allclose(x, y, rtol=2e-3, atol=1e-4)


def test_single_precision_is_rounded_once(rng):
    a = np.array([[1, -(2.0**-24), -(2.0**-60)], [0, 1, 0], [0, 0, 1]], np.float32)
    large = np.eye(200, dtype=np.float32)
    large[:3, :3] = a
    s = rng.standard_normal((5, 5)).astype(np.float32)
    with ozblas.interpose(refine=True):
        # In float64 this is a tie of float32, and rounding again would give 1.
        for matrix in a, large:
            for library in nl, sl:
                assert library.solve(matrix, np.ones(len(matrix), np.float32))[0] == 1 + 2.0**-23
        w, v = nl.eigh(s)
    assert [w.tobytes(), v.tobytes()] == [x.tobytes() for x in truth.eigh(s, s.dtype, True)]


def test_what_is_built_on_them():
    with ozblas.interpose(exact=True) as report:
        assert np.roots([1, -6, 12, -8]).tolist() == [2, 2, 2]
        assert nl.det([[7, 3], [11, 0]]) == -33
        assert sl.det(sl.pascal(18).astype(float)) == 1
        assert nl.eigvalsh(sl.pascal(20).astype(float))[0] == 2.1278932560018995e-11
        assert sl.svdvals(sl.hilbert(14))[-1] == 6.316543999983034e-18
        assert sl.null_space([[3.0, -4.0, 0], [0, 0, 1]]).tolist() == [[0.8], [0.6], [0]]
        assert nl.det(np.empty((0, 0))) == 1
        np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 2]], 3)
    assert report.exact, report


@pytest.mark.parametrize("n", [40, 300])
def test_scipys_warning_is_kept_and_blames_the_program(n):
    x = np.linspace(0, 1, n)
    a = (
        np.exp(-((x[:, None] - x) ** 2) / 0.02)
        if n == 40
        else (np.eye(n) + x) * np.r_[2.0**-70, np.ones(n - 1)]
    )
    with ozblas.interpose(refine=True), pytest.warns(sl.LinAlgWarning, match="ll-conditioned") as caught:
        sl.solve(a, np.ones(n), assume_a="gen")
    # Some releases of SciPy blame a wrapper of their own.
    assert [warning.filename for warning in caught] == [__file__] or "scipy" in caught[0].filename


def test_a_large_solve_does_not_run_twice(rng, monkeypatch):
    from ozblas.interposer._emulation._refined_call import Call

    a, x = rng.integers(-9, 10, (300, 300)).astype(float), rng.integers(1, 10, 300)
    monkeypatch.delattr(Call, "library")
    with ozblas.interpose(refine=True):
        assert sl.solve(a, a @ x).tolist() == x.tolist()


@pytest.mark.parametrize("library", [nl, sl], ids=["numpy", "scipy"])
def test_a_column_of_rounding_noise_is_dropped(library):
    t = np.arange(48)
    a = np.column_stack([t**0, *(f(np.pi * t / k) for k in (2, 1) for f in (np.cos, np.sin))])
    with ozblas.interpose(refine=True):
        x, _, rank, _ = library.lstsq(a, np.sqrt(t), 1e-13)
    assert rank == 4
    np.testing.assert_allclose(x, nl.lstsq(a, np.sqrt(t), 1e-13)[0], atol=1e-12)


def test_a_singular_matrix_that_the_library_accepts_warns():
    a = np.array([[3.0, 10, 21], [12, 25, 42], [21, 40, 63]])
    try:
        native = nl.inv(a)
    except nl.LinAlgError:
        pytest.skip("this LAPACK meets a zero pivot")
    with ozblas.interpose(exact=True) as report, pytest.warns(sl.LinAlgWarning, match="no answer"):
        assert nl.inv(a).tolist() == native.tolist()
    assert not report.exact


@pytest.mark.parametrize(
    "call",
    [
        *(
            "nl.cholesky(-s)",
            "sl.cholesky(-s)",
            "sl.eigh(s, -s)",
            "nl.eigh(a, 'X')",
            "nl.det(t)",
            "nl.qr(a, 'x')",
        ),
        *("nl.inv(a.astype('e'))", "nl.eig(a * np.nan)", "sl.svd(a * np.nan)", "sl.eigh(s, driver='x')"),
        *(
            "sl.solve_triangular(a * 0, b)",
            "sl.pinv(t, atol=-1)",
            "nl.cond(t, 1)",
            "sl.solve(a, c)",
            "nl.svd(b[0])",
        ),
    ],
)
def test_errors_are_the_librarys(call):
    with pytest.raises((ValueError, TypeError, nl.LinAlgError)) as native:
        run(call, float)
    with ozblas.interpose(refine=True), pytest.raises(native.type) as refined:
        run(call, float)
    assert str(refined.value) == str(native.value)


def test_an_overflowing_determinant_warns_as_in_numpy():
    with ozblas.interpose(refine=True), pytest.warns(RuntimeWarning, match="overflow"):
        assert nl.det(np.eye(2) * 1e200) == np.inf


def test_what_scipy_overwrites_holds_the_true_values(rng):
    a = rng.standard_normal((5, 5))
    s = np.asfortranarray(a @ a.T)
    (true,) = truth.cholesky(s, s.dtype, True)
    b, (x,) = a[0].copy(), truth.solve(a, a[:1].T, a.dtype)
    with ozblas.interpose(refine=True):
        assert np.shares_memory(sl.solve(a, b, overwrite_b=True), b)
        factor, _ = sl.cho_factor(s, lower=True, overwrite_a=True)
    assert np.shares_memory(factor, s)
    assert np.array_equal(np.tril(s), true)
    assert np.array_equal(b, x[:, 0])


@pytest.mark.parametrize(
    ("call", "routine", "reason"),
    [
        ("sl.qr(a, pivoting=True)", "qr", "not refined"),
        ("nl.qr(a, 'raw')", "qr", "not refined"),
        ("sl.eig(a, s)", "eig", "not refined"),
        ("nl.inv(a * np.nan)", "inv", "not finite"),
    ],
)
def test_a_call_that_is_left_to_the_library_is_named(call, routine, reason):
    with ozblas.interpose(exact=True) as report:
        run(call, float)
    assert not report.exact
    assert [row.reasons for row in report.rows if row.routine == routine] == [{reason: 1}]


def test_a_routine_that_is_not_refined_is_not_called_small():
    with ozblas.interpose(refine=True) as report:
        sl.schur(np.ones((3, 3)))
    assert all(list(row.reasons) == ["not refined"] for row in report.rows if row.routine == "dgees")


def test_numpy_takes_long_double():
    third = np.longdouble(1) / 3
    a = np.array([[3, 0], [0, 1 + third]], np.longdouble)
    with ozblas.interpose(refine=True):
        results = nl.solve(a, np.ones(2))[0], nl.inv(a)[0, 0], nl.lstsq(a, [1, 1], rcond=None)[0][0]
        values = nl.eigvalsh(a)[0], nl.svd(a)[1][1], nl.det(a[1:, 1:])
        root = nl.cholesky(a)[0, 0]
    assert results == (third,) * 3
    assert values == (1 + third,) * 3
    assert root == np.sqrt(a[0, 0])
    assert {type(x) for x in (*results, *values, root)} == {np.longdouble}
