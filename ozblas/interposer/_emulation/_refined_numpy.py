"""The functions of `numpy.linalg`, correctly rounded, with NumPy's arguments, types and errors.

NumPy's smallest calls take microseconds, so its own code runs only to raise an error or a warning.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from _ozblas_host import tiny
from _ozblas_host.own_calls import own_calls

from ._refined_call import FLOAT32, FLOAT64, Call, Unusual, hermitian, require

_IS_NUMPY_1 = np.__version__.startswith("1.")
_LONG = np.dtype(np.longdouble)
_REAL_OF: dict[str, Any] = {"f": FLOAT32, "F": FLOAT32, "g": _LONG, "G": _LONG, "e": None}


def _real_of(array: np.ndarray) -> np.dtype[Any]:
    real = _REAL_OF.get(array.dtype.char, FLOAT64)
    if real is None:
        raise Unusual
    return real


def _matrices(call: Call, square: bool = True, name: str = "a") -> np.ndarray:
    a = call.matrices(call.given[name], square)
    call.real = _real_of(a)
    return a


def _sides(call: Call, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if b.dtype is not a.dtype:
        call.real = np.promote_types(call.real, _real_of(b))
    return call.sides(a, b)


def _wrapped(call: Call, result: np.ndarray, name: str = "a") -> Any:
    """NumPy gives results in C order, and the class of an argument, such as `numpy.matrix`."""
    result, argument = np.ascontiguousarray(result), call.given[name]
    wrap = None if type(argument) is np.ndarray else getattr(argument, "__array_wrap__", None)
    return result if wrap is None else wrap(result)


def _named(call: Call, name: str, *results: Any) -> Any:
    """Since 1.25, NumPy's tuples have names."""
    kind = call.original.__globals__.get(name)
    return kind(*results) if kind else results


def _failed(call: Call, error: LinAlgError) -> Any:
    """For a matrix that is exactly singular or not definite. The error comes in NumPy's own words."""
    if call.real.char == "g":
        call.refused(error)
    try:
        result = call.library()
    except LinAlgError as native:
        error = native
    else:
        return call.without_answer(error, result)
    call.refused(error)


def _solve(call: Call) -> Any:
    a, b = _matrices(call), call.array(call.given["b"])
    # NumPy 1 reads a b with one dimension fewer than a as a stack of vectors.
    vectors = b.ndim == (a.ndim - 1 if _IS_NUMPY_1 else 1)
    require(vectors or b.ndim > 1)
    try:
        x = call.solve(a, _sides(call, a, b[..., None] if vectors else b))
    except LinAlgError as error:
        failure = error
    else:
        return _wrapped(call, x[..., 0] if vectors else x, "b")
    return _failed(call, failure)


def _inv(call: Call) -> Any:
    try:
        return _wrapped(call, call.solve(_matrices(call), None))
    except LinAlgError as error:
        failure = error
    return _failed(call, failure)


def _cholesky(call: Call) -> Any:
    try:
        return _wrapped(call, call.cholesky(_matrices(call), not call.given.get("upper")))
    except LinAlgError as error:
        failure = error
    return _failed(call, failure)


def _det(call: Call) -> Any:
    a = _matrices(call)
    if results := call.decided(tiny.det(a, call.real)):
        return results[0][()]
    value = np.asarray(call.bridge("det", a))
    if np.isinf(value).any():
        np.multiply(np.finfo(float).max, 2.0)  # an overflow, which warns or raises as `numpy.errstate` says
    return value[()]


def _slogdet(call: Call) -> Any:
    a = _matrices(call)
    results = call.decided(tiny.slogdet(a, call.real)) or call.bridge("slogdet", a)
    return _named(call, "SlogdetResult", *(np.asarray(result)[()] for result in results))


def _is_lower(call: Call) -> bool:
    triangle = call.given["UPLO"]
    require(isinstance(triangle, str) and triangle in ("L", "U", "l", "u"))
    return triangle in "Ll"


def _eigh(call: Call) -> Any:
    w, v = call.eigh(_matrices(call), _is_lower(call), True)
    return _named(call, "EighResult", w, _wrapped(call, v))


def _eigvalsh(call: Call) -> Any:
    return call.eigh(_matrices(call), _is_lower(call), False)


@functools.cache
def _has_real_eigenvalues() -> bool:
    """Before 2.5, NumPy returns real arrays if a real matrix's eigenvalues are all real."""
    with own_calls():
        return np.linalg.eigvals([[1.0]]).dtype.kind == "f"


def _eigen_types(a: np.ndarray, w: np.ndarray, *vectors: np.ndarray) -> list[np.ndarray]:
    is_real = a.dtype.kind != "c" and _has_real_eigenvalues() and not w.imag.any()
    return [
        np.ascontiguousarray(x.real if is_real else x, None if is_real else w.dtype) for x in (w, *vectors)
    ]


def _eig(call: Call) -> Any:
    a = _matrices(call)
    w, v = _eigen_types(a, *call.bridge("eig", a))
    return _named(call, "EigResult", w, _wrapped(call, v))


def _eigvals(call: Call) -> Any:
    a = _matrices(call)
    return _eigen_types(a, call.bridge("eigvals", a))[0]


def _maybe_hermitian(call: Call) -> np.ndarray:
    is_hermitian = bool(call.given["hermitian"])
    a = _matrices(call, square=is_hermitian)
    return hermitian(a) if is_hermitian else a


def _svd(call: Call) -> Any:
    vectors = bool(call.given["compute_uv"])
    result = call.svd(_maybe_hermitian(call), bool(call.given["full_matrices"]), vectors)
    if not vectors:
        return result
    return _named(call, "SVDResult", _wrapped(call, result[0]), result[1], _wrapped(call, result[2]))


def _pinv(call: Call) -> Any:
    a, cutoff = _maybe_hermitian(call), call.given["rcond"]
    rtol = call.given.get("rtol", np._NoValue)
    if rtol is not np._NoValue:
        require(cutoff is None and (rtol is not None or a.dtype.kind in "fc"))
        cutoff = max(a.shape[-2:]) * np.finfo(a.dtype).eps if rtol is None else rtol
    cutoffs = call.array(1e-15 if cutoff is None else cutoff, 0)
    require(cutoffs.dtype.kind != "c" and (cutoffs >= 0).all())
    if not cutoffs.ndim:
        return _wrapped(call, call.pinv(a, 0.0, float(cutoffs))[0])
    require(cutoffs.shape == a.shape[:-2][-cutoffs.ndim :])
    pairs = zip(a.reshape(-1, *a.shape[-2:]), np.broadcast_to(cutoffs, a.shape[:-2]).flat, strict=True)
    inverses = np.stack([call.pinv(member, 0.0, float(own))[0] for member, own in pairs])
    return _wrapped(call, inverses.reshape(*a.shape[:-2], *inverses.shape[1:]))


def _qr(call: Call) -> Any:
    a, mode = _matrices(call, square=False), call.given["mode"]
    require(mode in ("reduced", "complete", "r"))
    results = [_wrapped(call, x) for x in call.qr(a, mode == "complete", mode != "r")]
    return results[0] if mode == "r" else _named(call, "QRResult", *results)


def _lstsq(call: Call) -> Any:
    a, b, cutoff = _matrices(call, square=False), call.array(call.given["b"]), call.given["rcond"]
    require(a.ndim == 2 and b.ndim <= 2)
    sides = _sides(call, a, b)
    if cutoff is None:
        cutoff = float(np.finfo(np.promote_types(call.real, FLOAT64)).eps) * max(a.shape)
    elif _IS_NUMPY_1 and isinstance(cutoff, str) and cutoff == "warn":
        call.library(a=np.eye(1), b=np.ones(1))  # for its FutureWarning
        cutoff = -1
    require(np.ndim(cutoff) == 0 and np.asarray(cutoff).dtype.kind in "fiub")
    x, residues, rank, s = call.lstsq(a, sides, float(cutoff))
    residues = np.asarray(residues, call.real).reshape(-1)
    return (
        _wrapped(call, x[:, 0] if b.ndim == 1 else x, "b"),
        _wrapped(call, residues, "b"),
        np.intc(rank),
        s,
    )


def _cond(call: Call) -> Any:
    """NumPy's own goes straight to LAPACK. This is its formula, on correctly rounded singular values or inverses."""
    p = call.given["p"]
    require(p is None or (np.ndim(p) == 0 and p in (2, -2, 1, -1, np.inf, -np.inf, "fro", "nuc")))
    a = _matrices(call, square=p not in (None, 2, -2), name="x")

    def of_norms(matrix: np.ndarray) -> Any:
        try:
            inverse = call.solve(matrix, None)
        except LinAlgError:
            call.note()
            return [of_norms(member) for member in matrix] if matrix.ndim > 2 else np.inf
        return np.linalg.norm(matrix, p, (-2, -1)) * np.linalg.norm(inverse, p, (-2, -1))

    with np.errstate(all="ignore"):
        if p in (None, 2, -2):
            s = call.svd(a, False, False)
            ratio = s[..., -1] / s[..., 0] if p == -2 else s[..., 0] / s[..., -1]
        else:
            ratio = np.asarray(of_norms(a), call.real)
    return np.where(np.isnan(ratio), np.inf, ratio).astype(call.real)[()]


# `svdvals`, `matrix_rank`, `norm`, `matrix_power`, `tensorsolve` and `tensorinv` call these.
ROUTINES: dict[str, Callable[[Call], Any]] = {
    routine.__name__[1:]: routine
    for routine in (
        *(_solve, _inv, _lstsq, _pinv, _det, _slogdet, _cond),
        *(_cholesky, _qr, _eigh, _eigvalsh, _eig, _eigvals, _svd),
    )
}
