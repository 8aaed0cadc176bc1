"""Audits a LAPACK routine as a whole: how well do its results give its input back, here and natively?

Accurate products do not prove an accurate factorization. Errors are measured column by column, relative to that
column of the input, so that a loss in columns of small numbers shows too.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._reports._row import Row
from ._lapack_arguments import Call, Declined, require

Inputs = dict[str, np.ndarray]


def _norms(x: np.ndarray) -> np.ndarray:
    return np.abs(x).max(axis=0, initial=0.0)


def _worst(errors: np.ndarray, scales: np.ndarray | float) -> float:
    ratios = np.where(errors == 0, 0.0, errors / scales)
    return float(np.where(np.isnan(ratios), np.inf, ratios).max(initial=0.0))


def _by_columns(rebuilt: np.ndarray, a: np.ndarray) -> float:
    scales = _norms(a)
    return _worst(_norms(rebuilt - a), np.where(scales == 0, scales.max(), scales))


def _same_size(values: np.ndarray, a: np.ndarray) -> float:
    """Without vectors, the check that is left: the squares of the values add up to those of the entries."""
    largest = np.abs(a).max() or 1.0
    total = np.sum(np.abs(a / largest) ** 2)
    return _worst(np.abs(np.sum((values / largest) ** 2) - total), total)


def _written(call: Call, given: Inputs, name: str) -> np.ndarray:
    return call.matrix(name, *given[name].shape)


def _matrix(call: Call, given: Inputs, name: str = "a") -> np.ndarray:
    """An input matrix in full, if the routine reads only one triangle of it."""
    a = given[name]
    if "uplo" not in call.routine.positions:
        return a
    half = np.tril(a, -1) if call.letter("uplo", "UL") == "L" else np.triu(a, 1)
    if call.routine.name[1:3] == "sy":
        return half + half.T + np.diag(a.diagonal())
    return half + half.conj().T + np.diag(a.diagonal().real)


def _lu(call: Call, given: Inputs) -> float:
    a, factors = given["a"], _written(call, given, "a")
    k, order = min(a.shape), np.arange(len(a))
    for i, j in enumerate(call.integers("ipiv", k) - 1):
        order[i], order[j] = order[j], order[i]
    return _by_columns((np.tril(factors[:, :k], -1) + np.eye(len(a), k)) @ np.triu(factors[:k]), a[order])


def _cholesky(call: Call, given: Inputs) -> float:
    factor = _written(call, given, "a")
    upper = np.triu(factor.conj().T if call.letter("uplo", "UL") == "L" else factor)
    return _by_columns(upper.conj().T @ upper, _matrix(call, given))


def _qr(call: Call, given: Inputs) -> float:
    """A and R have the same products of columns."""
    a, r = given["a"], np.triu(_written(call, given, "a"))
    if "jpvt" in call.routine.positions:
        a = a[:, call.integers("jpvt", a.shape[1]) - 1]
    scales = np.where(_norms(a) == 0, 1.0, _norms(a))
    a, r = a / scales, r[: a.shape[1]] / scales
    return _by_columns(r.conj().T @ r, a.conj().T @ a)


def _solution(call: Call, given: Inputs) -> float:
    a, b, x = _matrix(call, given), given["b"], _written(call, given, "b")
    return _worst(_norms(a @ x - b), _norms(np.abs(a) @ np.abs(x) + np.abs(b)))


def _least_squares(call: Call, given: Inputs) -> float:
    """The residual is orthogonal to each column of A."""
    require("trans" not in call.routine.positions or call.letter("trans", "NTC") == "N")
    a, (m, n) = given["a"], given["a"].shape
    b, x = given["b"][:m], _written(call, given, "b")[:n]
    return _worst(np.abs(a.conj().T @ (a @ x - b)), np.abs(a).T @ (np.abs(a) @ np.abs(x) + np.abs(b)))


def _eigenpairs(a: np.ndarray, w: np.ndarray, v: np.ndarray, b_times_v: np.ndarray) -> float:
    return _worst(_norms(a @ v - b_times_v * w), _norms(np.abs(a) @ np.abs(v)).max(initial=0.0))


def _hermitian(call: Call, given: Inputs) -> float:
    a, subset = _matrix(call, given), "found" in call.routine.positions
    count = call.integer("found") if subset else len(a)
    w = call.vector("w", count, a.real.dtype)
    if call.letter("jobz", "NV") == "N":
        require(count == len(a) and "b" not in given)
        return _same_size(w, a)
    v = call.matrix("z" if subset else "a", len(a), count)
    require("b" not in given or call.integer("itype") == 1)
    return _eigenpairs(a, w, v, _matrix(call, given, "b") @ v if "b" in given else v)


def _svd(call: Call, given: Inputs) -> float:
    a = given["a"]
    (m, n), k = a.shape, min(a.shape)
    s = call.vector("s", k, a.real.dtype)
    jobs = [call.letter(job, "ASON") for job in ("jobz", "jobu", "jobvt") if job in call.routine.positions]
    if not set(jobs) <= {"A", "S"}:
        return _same_size(s, a)
    return _by_columns(call.matrix("u", m, k) * s @ call.matrix("vt", k, n), a)


def _general(call: Call, given: Inputs) -> float:
    a, n = given["a"], len(given["a"])
    w = call.vector("w", n) + (1j * call.vector("wi", n) if "wi" in call.routine.positions else 0)
    if "jobvs" in call.routine.positions and call.letter("jobvs", "NV") == "V":
        z = call.matrix("vs", n, n)
        return _worst(_norms(z @ _written(call, given, "a") @ z.conj().T - a), np.abs(a).max())
    if "jobvr" not in call.routine.positions or call.letter("jobvr", "NV") == "N":
        return _worst(np.abs(w.sum() - np.trace(a)), np.abs(a).sum(axis=0).max())
    v = call.matrix("vr", n, n).astype(complex)
    if "wi" in call.routine.positions:  # a complex pair's vector is stored as two real columns
        first = np.flatnonzero(w.imag > 0)
        v[:, first] += 1j * v[:, first + 1]
        v[:, first + 1] = v[:, first].conj()
    return _eigenpairs(a, w, v, v)


_MEASURES: dict[str, Callable[[Call, Inputs], float]] = {
    "getrf": _lu,
    "potrf": _cholesky,
    **dict.fromkeys(("geqrf", "geqp3"), _qr),
    **dict.fromkeys(("gesv", "posv", "sysv", "hesv"), _solution),
    **dict.fromkeys(("gels", "gelsd", "gelss", "gelsy"), _least_squares),
    **dict.fromkeys(("syev", "syevd", "syevr", "syevx", "sygv", "sygvd"), _hermitian),
    **dict.fromkeys(("gesdd", "gesvd"), _svd),
    **dict.fromkeys(("geev", "gees"), _general),
}


def _inputs(call: Call) -> Inputs:
    """Views of all that the routine both reads and overwrites."""
    size = dict(zip(call.routine.dimensions, call.shape, strict=True))
    require(min(call.shape) > 0)
    # A function that selects eigenvalues is the program's own, and must not be called twice.
    require("sort" not in call.routine.positions or call.letter("sort", "NS") == "N")
    n = size["n"]
    m = size.get("m", n)
    views = {"a": call.matrix("a", m, n)}
    if "b" in call.routine.positions:
        views["b"] = call.matrix("b", max(m, n), size.get("nrhs", n))
    if "jpvt" in call.routine.positions:
        views["jpvt"] = call.integers("jpvt", n)
    return views


def audit_driver(call: Call, run: Callable[[bool], object]) -> Row | None:
    """Runs the routine natively and then as usual, through `run(native)`. Returns None if it did not run it."""
    measure = _MEASURES.get(call.routine.stem)
    try:
        if measure is None:
            return None
        views = _inputs(call)
        given = {name: x.copy() for name, x in views.items()}
    except (Declined, MemoryError):
        return None

    def restore() -> None:
        for name, x in views.items():
            x[...] = given[name]

    def residual() -> float | None:
        try:
            with np.errstate(all="ignore"):
                return measure(call, given) if call.integer("info") == 0 else None
        except (Declined, MemoryError):
            return None

    try:
        run(True)
        native = residual()
        restore()
        run(False)
        ours = residual()
    except BaseException:
        restore()
        raise
    if native is None or not np.isfinite(native):
        return Row(call.routine.name, call.shape)
    return Row(
        call.routine.name, call.shape, residual=np.inf if ours is None else ours, native_residual=native
    )
