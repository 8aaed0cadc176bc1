"""LAPACK routines in terms of lapack_bridge, for a GPU and for a BLAS that cannot be copied.

Breakdowns other than a zero pivot of LU, and input that is not finite, go to the original routine: callers
rely on its `info` and on what it leaves in the arrays.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import lapack_bridge
import ozblas

from ._lapack_arguments import Call, Declined, require


def _finite(a: np.ndarray) -> np.ndarray:
    if not np.isfinite(a).all():
        raise Declined("not finite")
    return a


@contextmanager
def _declining(reason: str) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        raise Declined(reason) from None


def _workspace(call: Call, least: int, least_integers: int = 0) -> None:
    """Hold the caller to LAPACK's minimum, though we use none of it, and report its size as the best."""
    for name, size in (("work", least), ("iwork", least_integers)):
        if size:
            given = call.integer("l" + name)
            require(given >= size)
            call.store(call.vector(name, 1) if name == "work" else call.integers(name), given)


def _succeed(call: Call, info: int = 0) -> None:
    call.store(call.integers("info"), info)


def _solved(call: Call, x: np.ndarray) -> None:
    call.store(call.matrix("b", *x.shape), x)
    _succeed(call)


def _right_side(call: Call) -> np.ndarray:
    n, nrhs = call.shape
    return _finite(call.matrix("b", n, nrhs))


class _Triangle:
    """The referenced triangle of the square argument A."""

    def __init__(self, call: Call) -> None:
        n = call.shape[0]
        self.lower = call.letter("uplo", "UL") == "L"
        self.unit = "diag" in call.routine.positions and call.letter("diag", "NU") == "U"
        self._call, self._a = call, call.matrix("a", n, n)
        below = np.tri(n, k=-1 if self.unit else 0, dtype=bool)
        self._mask = below if self.lower else below.T
        self.values = _finite(np.where(self._mask, self._a, 0.0))

    def store(self, values: np.ndarray) -> None:
        self._call.store(self._a, np.where(self._mask, values, self._a))

    def solve(self, b: np.ndarray, trans: str = "N") -> np.ndarray:
        with _declining("singular"):
            return lapack_bridge.solve_triangular(self.values, b, trans, self.lower, self.unit)

    def inverse(self) -> np.ndarray:
        return self.solve(np.eye(len(self.values)))

    def cholesky(self) -> np.ndarray:
        with _declining("not positive definite"):
            factor = lapack_bridge.cholesky(self.values, self.lower)
        self.store(factor)
        return factor


def _lu(call: Call, m: int, n: int) -> tuple[np.ndarray, np.ndarray, int]:
    a = call.matrix("a", m, n)
    lu, pivots = lapack_bridge.lu_factor(_finite(a), check_finite=False, warn_singular=False)
    call.store(a, lu)
    call.store(call.integers("ipiv", len(pivots)), pivots + 1)
    zeros = np.flatnonzero(lu.diagonal() == 0)
    return lu, pivots, int(zeros[0]) + 1 if zeros.size else 0


def _given_lu(call: Call) -> tuple[np.ndarray, np.ndarray]:
    n = call.shape[0]
    lu, pivots = _finite(call.matrix("a", n, n)), call.integers("ipiv", n) - 1
    require(pivots.min() >= 0 and pivots.max() < n)
    if not lu.diagonal().all():
        raise Declined("singular")
    return lu, pivots


def dgetrf(call: Call) -> None:
    m, n = call.shape
    _succeed(call, _lu(call, m, n)[2])


def dgesv(call: Call) -> None:
    b = _right_side(call)
    lu, pivots, info = _lu(call, len(b), len(b))
    if info:
        _succeed(call, info)
    else:
        _solved(call, lapack_bridge.lu_solve((lu, pivots), b))


def dgetrs(call: Call) -> None:
    _solved(
        call, lapack_bridge.lu_solve(_given_lu(call), _right_side(call), trans=call.letter("trans", "NTC"))
    )


def dgetri(call: Call) -> None:
    (n,) = call.shape
    _workspace(call, n)
    call.store(call.matrix("a", n, n), lapack_bridge.lu_solve(_given_lu(call), np.eye(n)))
    _succeed(call)


def dpotrf(call: Call) -> None:
    _Triangle(call).cholesky()
    _succeed(call)


def dposv(call: Call) -> None:
    a, b = _Triangle(call), _right_side(call)
    _solved(call, lapack_bridge.cho_solve((a.cholesky(), a.lower), b))


def dpotrs(call: Call) -> None:
    factor = _Triangle(call)
    _solved(call, lapack_bridge.cho_solve((factor.values, factor.lower), _right_side(call)))


def dpotri(call: Call) -> None:
    factor = _Triangle(call)
    # The inverse is L^-T L^-1, or U^-1 U^-T.
    factor.store(ozblas.dsyrk(1.0, factor.inverse(), trans=factor.lower, lower=factor.lower))
    _succeed(call)


def dtrtrs(call: Call) -> None:
    _solved(call, _Triangle(call).solve(_right_side(call), call.letter("trans", "NTC")))


def dtrtri(call: Call) -> None:
    a = _Triangle(call)
    a.store(a.inverse())
    _succeed(call)


def dgeqrf(call: Call) -> None:
    m, n = call.shape
    _workspace(call, n)
    a = call.matrix("a", m, n)
    (reflectors, tau), _ = lapack_bridge.qr(_finite(a), mode="raw", check_finite=False)
    call.store(a, reflectors)
    call.store(call.vector("tau", len(tau)), tau)
    _succeed(call)


def dorgqr(call: Call) -> None:
    m, n, k = call.shape
    require(m >= n >= k)
    _workspace(call, n)
    a, tau = call.matrix("a", m, n), call.vector("tau", k)
    _finite(a[:, :k])
    call.store(a, lapack_bridge.orgqr(a, _finite(tau), check_finite=False))
    _succeed(call)


def _eigh(call: Call, vectors: bool, driver: str, **subset: Any) -> tuple[int, np.ndarray]:
    """Store the eigenvalues; return their number and the eigenvectors."""
    a = _Triangle(call)
    with _declining("no convergence"):
        result = lapack_bridge.eigh(
            a.values, lower=a.lower, eigvals_only=not vectors, driver=driver, **subset
        )
    w, v = result if vectors else (result, np.empty(0))
    call.store(call.vector("w", len(w)), w)
    _succeed(call)
    return len(w), v


def dsyevd(call: Call) -> None:
    (n,) = call.shape
    vectors = call.letter("jobz", "NV") == "V"
    least = (1 + 6 * n + 2 * n * n, 3 + 5 * n) if vectors else (2 * n + 1, 1)
    _workspace(call, *least if n > 1 else (1, 1))
    _, v = _eigh(call, vectors, "evd")
    if vectors:
        call.store(call.matrix("a", n, n), v)


def _subset(call: Call, n: int) -> dict[str, tuple[float, float]]:
    kind = call.letter("range", "AVI")
    if kind == "V":
        low, high = call.scalar("vl"), call.scalar("vu")
        require(low < high)
        return {"subset_by_value": (low, high)}
    first, last = (call.integer("il"), call.integer("iu")) if kind == "I" else (1, n)
    require(1 <= first <= last <= n)
    return {} if (first, last) == (1, n) else {"subset_by_index": (first - 1, last - 1)}


def dsyevr(call: Call) -> None:
    (n,) = call.shape
    vectors, subset = call.letter("jobz", "NV") == "V", _subset(call, n)
    require(call.integer("ldz") >= (n if vectors else 1))
    _workspace(call, *(26 * n, 10 * n) if n > 1 else (1, 1))
    found, v = _eigh(call, vectors, "evr", **subset)
    call.store(call.integers("found"), found)
    if vectors and found:
        call.store(call.matrix("z", n, found), v)
    if vectors and not subset:  # LAPACK defines the vectors' supports only for the whole spectrum
        call.store(call.integers("isuppz", 2 * n), np.tile([1, n], n))


def dgesdd(call: Call) -> None:
    m, n = call.shape
    job, k = call.letter("jobz", "ASON"), min(m, n)
    require(call.integer("ldu") >= 1 and call.integer("ldvt") >= 1)
    _workspace(call, 8 * k if job == "N" else 3 * k * k + 7 * k)  # the least over dgesdd's paths
    a = call.matrix("a", m, n)
    with _declining("no convergence"):
        result = lapack_bridge.svd(_finite(a), job == "A", job != "N", check_finite=False)
    if job == "N":
        call.store(call.vector("s", k), result)
    else:
        u, s, vt = result
        call.store(call.vector("s", k), s)
        call.store(a if job == "O" and m >= n else call.matrix("u", *u.shape), u)
        call.store(a if job == "O" and m < n else call.matrix("vt", *vt.shape), vt)
    _succeed(call)
