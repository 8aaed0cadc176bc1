"""Tridiagonal and bidiagonal problems, which LAPACK solves on the host.

d is the diagonal. e, of the same length, holds the entries beside it and one spare. Both are overwritten.

Divide and conquer is the fastest method for vectors, but it errs by a few roundings of the largest value.
That is all that most matrices determine. A graded matrix determines its small values far better, so with
`graded` those come from methods that keep their relative accuracy.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from .._call._scaling import largest, safe_factor
from .._panels._fortran import call_for_info
from .._panels._host_lapack import INT

# The size at which divide and conquer stops dividing: LAPACK's ilaenv(9).
_SMALLEST = 25

_NO_EIGENVALUES = "Eigenvalues did not converge"


def _run(failure: str, name: str, *arguments: Any) -> None:
    if info := call_for_info(name, *arguments):
        raise LinAlgError(f"{failure} ({name} returned {info})")


def _by_bisection(d: np.ndarray, e: np.ndarray, vectors: bool, select: str, bounds: Any, graded: bool) -> Any:
    """Eigenvalues by bisection, and eigenvectors by inverse iteration."""
    n = len(d)
    factor = safe_factor(max(largest(d), largest(e)))  # bisection squares e
    d, e = d * factor, e * factor
    low, high = (bounds[0] * factor, bounds[1] * factor) if select == "v" else (0.0, 1.0)
    first, last = (bounds[0] + 1, bounds[1] + 1) if select == "i" else (1, n)
    tolerance = 2.0**-1021 if graded else 0.0  # zero stands for a rounding of the largest eigenvalue
    w, found, (blocks, ends) = np.empty(n), np.zeros((), INT), np.empty((2, n), INT)
    work = np.empty(5 * n), np.empty(3 * n, INT)
    if low < high:  # or else scaling took both out of range
        wanted = select.upper(), "B", n, low, high, first, last, tolerance
        _run(_NO_EIGENVALUES, "dstebz", *wanted, d, e, found, np.zeros((), INT), w, blocks, ends, *work)
    w = w[:found]
    ascending = np.argsort(w, kind="stable")
    if not vectors:
        return w[ascending] / factor, None
    z = np.empty((n, len(w)), order="F")
    _run(_NO_EIGENVALUES, "dstein", n, d, e, len(w), w, blocks, ends, z, *work, np.empty(n, INT))
    return w[ascending] / factor, z[:, ascending]


def _by_representations(d: np.ndarray, e: np.ndarray, z: np.ndarray) -> bool:
    """Put all eigenvalues in d and their vectors in z, by LAPACK's MRRR. If that fails, d and e are intact."""
    n = len(d)
    w, found, relative = np.empty(n), np.zeros((), INT), np.ones((), INT)
    problem = "V", "A", n, d.copy(), e.copy(), 0.0, 0.0, 0, 0
    work = np.empty(18 * n), 18 * n, np.empty(10 * n, INT), 10 * n
    if call_for_info("dstemr", *problem, found, w, z, n, np.empty(2 * n, INT), relative, *work):
        return False
    d[:] = w
    return True


def _if_definite(d: np.ndarray, e: np.ndarray) -> np.ndarray | None:
    """The ascending eigenvalues, each to high relative accuracy, or None if the matrix is not definite."""
    n, sign = len(d), -1.0 if d[0] < 0 else 1.0
    pivots, multipliers = sign * d, e.copy()
    if call_for_info("dpttrf", n, pivots, multipliers):
        return None
    # This is dpteqr without its square roots, which would round the eigenvalues of a diagonal matrix.
    qd = np.zeros(4 * n)
    qd[: 2 * n : 2], qd[1 : 2 * n - 1 : 2] = pivots, (multipliers * e)[:-1]
    return None if call_for_info("dlasq2", n, qd) else np.sort(sign * qd[:n])


def _by_division(d: np.ndarray, e: np.ndarray, z: np.ndarray) -> None:
    n = len(d)
    work, integers = np.empty(1 + 4 * n + n * n), np.empty(3 + 5 * n, INT)
    _run(_NO_EIGENVALUES, "dstedc", "I", n, d, e, z, work, len(work), integers, len(integers))


def eigenpairs(
    d: np.ndarray, e: np.ndarray, vectors: bool, method: str | None, select: str, bounds: Any, graded: bool
) -> Any:
    """Ascending eigenvalues, and eigenvectors or None, by the method of SciPy's driver "ev" + `method`.

    A `method` of None stands for divide and conquer, or for that of "evr" if the matrix is graded and definite.
    `select` is "a" for all of them, "i" for the indices in [bounds], or "v" for the values in (bounds].
    """
    n = len(d)
    if n > 1 and ((method in ("r", "x") and select != "a") or (method == "x" and vectors)):
        return _by_bisection(d, e, vectors, select, bounds, graded)
    w = _if_definite(d, e) if graded else None
    if method is None:
        method = "d" if w is None else "r"
    if w is None and (graded or not vectors):
        w = d.copy()
        _run(_NO_EIGENVALUES, "dsterf", n, w, e.copy())
    z = np.empty((n, n), order="F") if vectors else None
    if z is not None and method == "":
        _run(_NO_EIGENVALUES, "dsteqr", "I", n, d, e, z, np.empty(2 * n))
    elif z is not None and not (method == "r" and _by_representations(d, e, z)):
        _by_division(d, e, z)
    d = d if w is None else w
    if select == "a":
        return d, z
    first, last = (bounds[0], bounds[1] + 1) if select == "i" else np.searchsorted(d, bounds, side="right")
    return d[first:last], None if z is None else z[:, first:last].copy(order="F")


def _by_iteration(d: np.ndarray, e: np.ndarray, vectors: bool) -> tuple[np.ndarray, ...]:
    """`singular_triplets` by QR iteration, which gives every value to high relative accuracy."""
    n, s = len(d), d.copy()
    order = n if vectors else 0
    u, vt = np.eye(max(1, order), order="F"), np.eye(max(1, order), order="F")
    unused, work = np.empty((1, 1)), np.empty(4 * n)
    _run("SVD did not converge", "dbdsqr", "U", n, order, order, 0, s, e.copy(), vt, u, unused, work)
    return u, s, vt


def singular_triplets(
    d: np.ndarray, e: np.ndarray, vectors: bool, divide: bool, graded: bool
) -> tuple[np.ndarray, ...]:
    """(U, s, V^T) of an upper bidiagonal matrix, by divide and conquer or by QR iteration.

    Without `vectors`, U and V^T are placeholders.
    """
    n = len(d)
    if divide and vectors:
        u, s, vt = np.eye(n, order="F"), d.copy(), np.eye(n, order="F")
        work = np.empty(1), np.empty(1, INT), np.empty(3 * n * n + 4 * n), np.empty(8 * n, INT)
        # Divide and conquer can give up on a tight cluster, which QR iteration then solves.
        if not call_for_info("dbdsdc", "U", "I", n, s, e.copy(), u, vt, *work):
            return u, _by_iteration(d, e, vectors=False)[1] if graded and n > _SMALLEST else s, vt
    return _by_iteration(d, e, vectors)


def least_squares(
    d: np.ndarray, e: np.ndarray, lower: bool, b: np.ndarray, cond: float | None, graded: bool
) -> tuple[int, np.ndarray]:
    """Replace b by the shortest least-squares solution; return the rank and the singular values."""
    n, count = b.shape
    failure = "SVD did not converge in Linear Least Squares"
    cond = 2.0**-52 if cond is None else cond if 0 < cond < 1 else 2.0**-53  # as SciPy and dlalsd read it
    if graded:
        s = _by_iteration(d, e, vectors=False)[1]
        if s[-1] > cond * s[0]:  # with full rank, substitution is the more accurate
            band = np.array([np.roll(e, 1), d], order="F")
            _run(failure, "dtbtrs", "U", "T" if lower else "N", "N", n, 1, count, band, b)
            return n, s
    levels = max(1, (n // _SMALLEST).bit_length() + 1)
    work = np.empty(n * (9 + 2 * _SMALLEST + 8 * levels + count) + (_SMALLEST + 1) ** 2)
    rank, integers = np.zeros((), INT), np.empty(n * (3 * levels + 11), INT)
    _run(failure, "dlalsd", "L" if lower else "U", _SMALLEST, n, count, d, e, b, cond, rank, work, integers)
    return int(rank), d
