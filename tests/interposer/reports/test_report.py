import copy
import json
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg as sl
from scipy.linalg import blas

import ozblas


def test_counts_by_routine_and_shape(rng):
    a = rng.standard_normal((128, 128))
    with ozblas.interpose() as report:
        for _ in range(3):
            a[:5, :127] @ a[:127, :4]
        assert report.passed_through == 3
        for _ in range(2):
            a[:100] @ a[:, :90]
        np.linalg.qr(a[:9, :8], mode="r")
    a[:5] @ a
    counts = {(row.routine, row.shape): (row.emulated, row.reasons) for row in report.rows}
    assert counts == {
        ("dgemm", (5, 4, 127)): (0, {"under min_size": 3}),
        ("dgemm", (100, 90, 128)): (2, {}),
        ("dgeqrf", (9, 8)): (0, {"under min_size": 1}),
    }


def test_figures_in_rows_json_and_table(rng):
    a, b = rng.standard_normal((2, 30, 30))
    with ozblas.interpose(0, slices=4) as report, ozblas.record() as calls:
        a @ b, b @ b
    (row,) = report.rows
    assert row.products == 2 * 10
    assert row.kappa == max(*ozblas.kappa(a, b), *ozblas.kappa(b, b))
    assert row.seconds >= sum(call.seconds for call in calls) > 0
    assert row.error is None
    data = json.loads(report.to_json())
    assert (data["emulated"], data["passed_through"], data["products"]) == (2, 0, 20)
    assert data["rows"][0]["shape"] == [30, 30, 30]
    assert ["dgemm", "30", "x", "30", "x", "30", "2", "0"] in [
        line.split()[:8] for line in str(report).splitlines()
    ]


def test_copies_and_pickles_are_snapshots(rng):
    a = rng.standard_normal((8, 8))
    with ozblas.interpose(8) as report:
        a @ a, a[:2, :3] @ a[:3, :4]
        copies, text = [pickle.loads(pickle.dumps(report)), copy.deepcopy(report)], str(report)
        a @ a
    assert report.emulated == 2
    assert [(other.emulated, other.passed_through, str(other)) for other in copies] == [(1, 1, text)] * 2


def test_more_shapes_than_the_counting_table_holds():
    x = np.ones(20_000)
    with ozblas.interpose(2**20, slices="exact") as report:
        for n in range(1, 20_001):
            blas.ddot(x, x, n)
    rows = report.rows
    assert sum(row.passed_through for row in rows) == 20_000
    assert all(row.passed_through == 1 for row in rows if row.shape)
    assert sum(line.startswith("ddot") for line in str(report).splitlines()) == 9


@pytest.mark.parametrize("slices", [3, "auto", "exact"])
def test_audit_measures_the_true_error_and_changes_nothing(rng, slices):
    a, b, c = rng.standard_normal((3, 12, 12))
    fa, fb, fc = (np.frompyfunc(Fraction, 1, 1)(x) for x in (a, b, c))
    exact, scale = (2 * np.dot(fa, fb) - fc).astype(float), 2 * abs(a) @ abs(b) + abs(c)
    with ozblas.interpose(0, slices=slices, audit=True) as report, ozblas.record() as calls:
        result = blas.dgemm(2.0, a, b, -1.0, c)
    (row,) = report.rows
    assert len(calls) == 1
    with ozblas.interpose(0, slices=slices):
        assert np.array_equal(result, blas.dgemm(2.0, a, b, -1.0, c))
    assert row.error == pytest.approx(np.max(abs(result - exact) / scale), rel=1e-9, abs=0)
    assert row.normwise_error == pytest.approx(np.max(abs(result - exact)) / scale.max(), rel=1e-9, abs=0)
    assert 0 < row.native_error < 14 * 2.0**-53
    assert "native error" in str(report)


def test_audit_does_not_mistake_underflow_for_a_large_error(rng):
    a = rng.standard_normal((130, 130)) * 2.0 ** rng.integers(-545, -520, (130, 1))
    with ozblas.interpose(audit=True) as report:
        a @ a.T.copy()
    (row,) = report.rows
    assert row.error <= 10 * 2.0**-53 and 0 < row.native_error <= 131 * 2.0**-53


def test_audit_sees_triangles_complex_products_and_factorizations(rng):
    a = rng.standard_normal((70, 70))
    with ozblas.interpose(0, slices=3, audit=True) as report:
        np.linalg.cholesky(a.T @ a + np.eye(70)), sl.eigvalsh(a), (a + 1j) @ (a - 1j)
    assert [row.routine for row in report.rows] == ["dpotrf", "dsyevr", "dsyrk", "zgemm"]
    assert all(row.native_error < 1e-14 and 1e-9 < row.error < 1e-2 for row in report.rows)


def factorizations(a, s):
    yield from (sl.lu_factor(a), sl.cholesky(s), sl.qr(a, pivoting=True), np.linalg.solve(a, s))
    yield from (
        np.linalg.lstsq(np.vstack([a, s]), np.vstack([s, a]), rcond=None)[0],
        np.linalg.eigh(s),
        sl.eigh(s),
    )
    yield from (np.linalg.eigvalsh(s), np.linalg.svd(a), sl.svdvals(a), np.linalg.eig(a), sl.schur(a))


@pytest.mark.usefixtures("pinnable")
@pytest.mark.parametrize("unit", [0, 1j])
def test_audit_catches_a_factorization_that_got_worse(rng, unit):
    a = rng.standard_normal((140, 140)) + unit * rng.standard_normal((140, 140))
    s = a @ a.conj().T + np.eye(140)
    for slices in (3, "auto"):
        with ozblas.interpose(slices=slices, audit=True) as report:
            audited = pickle.dumps(list(factorizations(a, s)))
        rows = [row for row in report.rows if row.residual is not None]
        assert len(rows) >= 9
        for row in rows:
            assert row.native_residual < 1e-12, row.routine
            assert (row.residual > 1e-10) == (slices == 3 and row.emulated > 0), row.routine
        assert ("less accurate than native LAPACK" in str(report)) == (slices == 3)
    with ozblas.interpose():
        assert audited == pickle.dumps(list(factorizations(a, s)))
