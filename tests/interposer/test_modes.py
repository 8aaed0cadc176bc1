"""`exact=True` and `pinned=True`, and the verdict of an exact run."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import linalg
from scipy.linalg import blas, lapack

import ozblas

A = np.array([[4.0, 1, 2], [1, 5, 3], [2, 3, 7]])
Z, X = A + 1j * A[::-1], np.array([1.0, 2, 3])


def test_exact_rounds_products_and_solves_correctly_and_says_so():
    pascal = linalg.pascal(14).astype(float)
    with ozblas.interpose(exact=True) as report:
        assert np.array([1e16, 1, -1e16]) @ np.ones(3) == 1
        assert np.linalg.solve(pascal, pascal[:, 3]).tolist() == np.eye(14)[3].tolist()
        A @ A.T, Z @ Z, blas.dtrmm(1.0, A, A), blas.dcopy(X, X.copy()), blas.idamax(X), linalg.inv(A)
    assert report.exact and pickle.loads(pickle.dumps(report)).exact and json.loads(report.to_json())["exact"]
    assert str(report).splitlines()[1].startswith("Exact: yes")
    assert sum(row.rounded for row in report.rows) == report.emulated == 6


@pytest.mark.parametrize(
    ("routine", "call"),
    [
        ("dtrsm", lambda: blas.dtrsm(1.0, A, A)),
        ("dtrsm", lambda: blas.dtrsm(1.0, np.eye(300), np.ones((300, 300)))),  # its products are emulated
        ("zher2k", lambda: blas.zher2k(1j, Z, Z)),
        ("dtrmm", lambda: blas.dtrmm(1.0, A, np.full((3, 3), np.inf))),
        ("zgemm", lambda: blas.zgemm(0, Z, Z, 0.1 + 0.3j, Z)),
        ("dnrm2", lambda: blas.dnrm2(X)),
        ("snrm2", lambda: blas.snrm2(X)),
        ("daxpy", lambda: blas.daxpy(X, X.copy(), a=0.1)),
        ("dsymv", lambda: blas.dsymv(1.0, A, X)),
        ("dgetrf", lambda: lapack.dgetrf(A)),
        ("sgetrf", lambda: lapack.sgetrf(A)),
        ("dgtsv", lambda: lapack.dgtsv(X[:2], X + 9, X[:2], X)),
        ("spbtrf", lambda: lapack.spbtrf(np.ones((1, 3)))),
        ("dgesvx", lambda: lapack.dgesvx(A, A)),
    ],
)
def test_a_call_that_is_not_rounded_once_spoils_the_verdict_and_is_named(routine, call):
    with np.errstate(all="ignore"):
        expected = call()
        with ozblas.interpose(exact=True) as report:
            A @ A
            result = call()
    np.testing.assert_allclose(*(x[0] if isinstance(x, tuple) else x for x in (result, expected)), 1e-6)
    verdict, names = str(report).splitlines()[1:3]
    assert not report.exact and verdict == "Exact: no."
    assert names.endswith(f"not correctly rounded: {routine} (1 call).")


def test_the_verdict_follows_the_block_that_decided_each_call():
    with ozblas.interpose(exact=True) as outer, ozblas.interpose(min_size=0):
        A @ A
    with ozblas.interpose(min_size=0) as plain, ozblas.interpose(exact=True) as inner:
        A @ A
    with ozblas.interpose(1000, exact=True) as large_only:
        A @ A
    assert (outer.exact, plain.exact, inner.exact, large_only.exact) == (False, False, True, False)


def test_exact_needs_no_private_copy(uncopied):
    with ozblas.interpose(exact=True) as report:
        np.linalg.solve(A @ A, X)
        assert report.exact and not report.reproducible
        blas.dnrm2(X)
    assert "Native, not correctly rounded: dnrm2 (1 call)." in str(report)


def test_pinned_emulates_nothing_and_its_report_does_not_speak_of_emulation(pinnable, rng):
    a = rng.standard_normal((200, 200))
    with ozblas.interpose(pinned=True) as report:
        ours = a @ a
    with ozblas.interpose(math.inf, reproducible=True):
        assert np.array_equal(ours, a @ a)
    assert (report.emulated, report.passed_through, report.exact) == (0, 1, False)
    assert "dgemm" in str(report) and "Reproducible" in str(report)
    assert not any(word in str(report).lower() for word in ("emulated", "kappa", "int8", "min_size"))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"exact": True, "pinned": True}, ValueError, "exact and pinned are different modes"),
        ({"exact": True, "slices": 6}, ValueError, "exact means slices='exact', but slices is 6"),
        ({"pinned": True, "min_size": 9}, ValueError, "pinned means min_size=inf, but min_size is 9"),
        ({"pinned": True, "reproducible": False}, ValueError, "pinned means reproducible=True"),
        ({"exact": "no"}, TypeError, "exact must be True or False"),
    ],
)
def test_contradictions_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        ozblas.install(**arguments)
