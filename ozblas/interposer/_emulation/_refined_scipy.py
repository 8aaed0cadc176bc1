"""The functions of `scipy.linalg`, correctly rounded.

SciPy's checks, warnings, types and shapes change with every release. So its own function runs first, and the true
values then replace those that it returned.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from _ozblas_host import tiny
from _ozblas_host.conventions import sign_weights
from _ozblas_host.own_calls import own_calls

from ._refined_call import FLOAT64, NOT_FINITE, NOT_REFINED, Call, Unusual, hermitian, require, warn

# From this order, a second factorization costs too much to run for the sake of a warning that is seldom due.
_LEAST_PROBED = 256
# Up to this order, triangles are copied out for the compiled solvers.
_MOST_TINY_ROWS = 64
# This stands for SciPy's error where there is a true answer.
_NEARLY_SINGULAR = "Ill-conditioned matrix: it is singular to working precision, though not exactly."


def _input(call: Call, value: Any, least_dimensions: int = 1) -> np.ndarray:
    """An array that SciPy's own call will leave as it is."""
    require(not np.ma.isMaskedArray(value))
    array = call.array(value, least_dimensions)
    require(call.given["check_finite"] or np.isfinite(array).all(), NOT_FINITE)
    array = array.astype(complex if array.dtype.kind == "c" else float) if array.dtype.char in "gG" else array
    return array.copy() if call.given.get("overwrite_a") or call.given.get("overwrite_b") else array


def _matrices(call: Call, value: Any = None, square: bool = True) -> np.ndarray:
    return call.matrices(_input(call, call.given["a"] if value is None else value, 2), square)


def _filled(native: Any, true: Any) -> Any:
    """`true` in SciPy's own arrays where they fit, so that their order and what they overwrite stay as they were."""
    if isinstance(native, tuple | list):
        return type(native)(_filled(*pair) for pair in zip(native, true, strict=True))
    if not isinstance(native, np.ndarray):
        return native if true is None else type(native)(true)
    if true is None:
        return native
    fits = native.shape == true.shape and (native.dtype.kind == "c") >= (true.dtype.kind == "c")
    if not fits:
        return true
    view = native.view()
    try:
        view.flags.writeable = True  # SciPy 1.18 returns an argument that it overwrote as a read-only view
    except ValueError:
        return true
    view[...] = true
    return native


def _refined(call: Call, compute: Callable[[Any], Any], in_place: bool = True) -> Any:
    """`compute` takes SciPy's result, or None if it found none, and returns the true one. None keeps a part."""
    native = refusal = None
    try:
        native = first = call.library()
    except LinAlgError as error:
        refusal = error
        assert call.a is not None
        first = np.empty(0, np.result_type(np.float32, *(x for x in (call.a, call.b) if x is not None)))
    while isinstance(first, tuple | list):
        first = first[0]
    if np.asarray(first).dtype.char not in "fFdD":  # old releases divide a 1 x 1 system in any type
        call.note(reason=NOT_REFINED)
        return native
    call.real = np.finfo(np.asarray(first).dtype).dtype
    try:
        true = compute(native)
    except LinAlgError as error:
        if refusal is None:
            return call.without_answer(error, native)
    except Unusual as unusual:
        call.note(reason=unusual.reason)
        if refusal is None:
            return native
        raise refusal from None
    else:
        return _filled(native, true) if in_place and not refusal else true
    call.refused(refusal)


def _is_plain(given: dict[str, Any]) -> bool:
    return given.get("assume_a") in (None, "gen", "general") and not (
        given.get("transposed") or given.get("sym_pos")
    )


def _solved(call: Call, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
    given = call.given
    if _is_plain(given):
        return call.solve(a, b)
    is_tiny = a.shape[-1] <= _MOST_TINY_ROWS and not given.get("transposed")
    if is_tiny and given.get("assume_a") in ("pos", "positive definite"):
        whole = hermitian(a if given["lower"] else a.swapaxes(-1, -2).conj())
        factor = tiny.cholesky(whole, call.real, True)  # which proves that it is definite
        if factor and factor.complete and (results := call.decided(tiny.solve(whole, b, call.real))):
            return results[0]
    keywords = {name: given[name] for name in ("lower", "assume_a", "transposed") if name in given}
    if given.get("sym_pos"):  # SciPy 1.10
        keywords["assume_a"] = "pos"
    return call.bridge("inv", a, **keywords) if b is None else call.bridge("solve", a, b, **keywords)


def _probed(call: Call, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solves for one more right-hand side, whose solution shows whether SciPy might warn. Only then does SciPy run."""
    n = len(a)
    probe = sign_weights(n) - 1.5
    x = call.solve(a, np.column_stack([b, probe]))
    # SciPy warns from a condition number of 2^52 or more in the 1-norm, which is at most n^1.5 max|a| |a^-1|_2. The
    # solution is shorter than 2^-12 |a^-1|_2 only if the probe is within 2^-12 of missing a singular vector.
    with np.errstate(all="ignore"):
        size = max(
            max(part.max(), -part.min()) for part in ((a.real, a.imag) if a.dtype.kind == "c" else (a,))
        )
        is_safe = 2 * n**1.5 * size * np.sqrt((abs(x[:, -1]) ** 2).sum()) < 2.0**40
    if not is_safe:
        try:
            call.library()
        except LinAlgError:
            warn(_NEARLY_SINGULAR)
    return np.array(x[:, :-1])


def _square(call: Call) -> Any:
    """`solve` and `inv`."""
    given = call.given
    if "b" in given and np.ndim(given["a"]) < 2 and np.size(given["a"]) == 1:
        a = _matrices(call, np.reshape(given["a"], (1, 1)))
    else:
        a = _matrices(call)
    b = _input(call, given["b"]) if "b" in given else None
    sides = None if b is None else call.sides(a, b)
    column = 0 if b is not None and b.ndim == 1 else slice(None)
    is_large = a.ndim == 2 and len(a) >= _LEAST_PROBED and a.dtype.char in "dD" and _is_plain(given)
    if is_large and sides is not None and sides.ndim == 2 and sides.dtype.char in "dD":
        with suppress(LinAlgError):  # SciPy must word it
            return _probed(call, a, sides)[:, column]

    def compute(native: Any) -> np.ndarray:
        x = _solved(call, a, sides)[..., column]
        if native is None and given.get("assume_a") not in ("pos", "positive definite"):
            warn(_NEARLY_SINGULAR)
        return x

    return _refined(call, compute)


def _system(call: Call, matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The matrix, the right-hand sides as a matrix, and the index that gives a solution their first shape."""
    a, b = _matrices(call, matrix), _input(call, call.given["b"])
    return a, call.sides(a, b), (..., 0) if b.ndim == 1 else ...


def _solve_triangular(call: Call) -> Any:
    a, b, shape = _system(call, call.given["a"])

    def compute(native: Any) -> np.ndarray:
        keywords = {name: call.given[name] for name in ("trans", "lower", "unit_diagonal")}
        if (
            a.shape[-1] > _MOST_TINY_ROWS
            or keywords["unit_diagonal"]
            or keywords["trans"] not in (0, "N", 1, "T")
        ):
            return call.bridge("solve_triangular", a, b, **keywords)[shape]
        triangle = np.tril(a) if keywords["lower"] else np.triu(a)
        return call.solve(triangle if keywords["trans"] in (0, "N") else triangle.swapaxes(-1, -2), b)[shape]

    return _refined(call, compute)


def _pair(value: Any) -> tuple[Any, Any]:
    require(isinstance(value, tuple | list) and len(value) == 2 and value[0] is not None)
    return value[0], value[1]


def _lu_solve(call: Call) -> Any:
    lu, pivots = _pair(call.given["lu_and_piv"])
    a, b, shape = _system(call, lu)
    # SciPy does not look at the factors, and divides by a zero pivot in silence.
    require(np.isfinite(a).all() and np.diagonal(a, 0, -2, -1).all(), NOT_FINITE)
    trans = call.given["trans"]

    def compute(native: Any) -> np.ndarray:
        if a.ndim == 2 and len(a) <= _MOST_TINY_ROWS and trans == 0:
            order = list(range(len(a)))
            for i, j in enumerate(np.ravel(pivots).tolist()):
                order[i], order[j] = order[j], order[i]
            factors = np.tril(a, -1) + np.eye(len(a)), np.triu(a)
            if results := call.decided(tiny.solve_factored(*factors, b[..., order, :], call.real)):
                return results[0][shape]
        return call.bridge("lu_solve", (a, np.asarray(pivots)), b, trans=trans)[shape]

    return _refined(call, compute)


def _cho_solve(call: Call) -> Any:
    c, lower = _pair(call.given["c_and_lower"])
    a, b, shape = _system(call, c)
    require(np.diagonal(a, 0, -2, -1).all(), NOT_FINITE)
    require(np.all(lower) == np.any(lower))  # a stack has a flag for each member
    lower = bool(np.all(lower))

    def compute(native: Any) -> np.ndarray:
        if a.shape[-1] <= _MOST_TINY_ROWS:
            factor = np.tril(a if lower else a.swapaxes(-1, -2).conj())
            if results := call.decided(
                tiny.solve_factored(factor, factor.swapaxes(-1, -2).conj(), b, call.real)
            ):
                return results[0][shape]
        return call.bridge("cho_solve", (a, lower), b)[shape]

    return _refined(call, compute)


def _cholesky(call: Call) -> Any:
    a = _matrices(call)
    return _refined(call, lambda _: call.cholesky(a, bool(call.given["lower"])))


def _cho_factor(call: Call) -> Any:
    a, lower = _matrices(call), bool(call.given["lower"])

    def compute(native: Any) -> Any:
        factor = call.cholesky(a, lower)
        if native is None:
            return factor, lower
        inside = np.tri(a.shape[-1], dtype=bool)
        return np.where(inside if lower else inside.T, factor, native[0]), None

    return _refined(call, compute)


@functools.cache
def _scalar_type(det: Callable[..., Any]) -> type:
    """Old releases return a Python float."""
    with own_calls():
        return type(det(np.eye(2)))


def _det(call: Call) -> Any:
    a = call.given["a"]
    # SciPy has nothing to say about a plain real matrix, and running it would take longer than all the rest.
    if type(a) is np.ndarray and a.dtype is FLOAT64 and a.ndim == 2 and len(a) > 1:
        results = call.decided(tiny.det(call.matrices(a), FLOAT64))
        if results:
            return _scalar_type(call.original)(results[0])
    a = _matrices(call)
    return _refined(call, lambda _: call.det(a))


def _lstsq(call: Call) -> Any:
    a, b = _matrices(call, square=False), _input(call, call.given["b"])
    sides, cutoff = call.sides(a, b), call.given["cond"]

    def compute(native: Any) -> Any:
        require(native)
        x, residues, rank, s = call.lstsq(
            a, sides, float(np.finfo(call.real).eps if cutoff is None else cutoff)
        )
        m, n = a.shape[-2:]
        if native[3] is None or m <= n:  # the driver "gelsy" has no singular values and no residues
            residues, s = None, None if native[3] is None else s
        elif np.size(residues):
            residues = np.asarray(residues[..., 0] if b.ndim == 1 else residues)
        elif np.size(native[1]) and _keeps_shapes():
            residues = np.full(np.shape(native[1]), np.nan, call.real)
        return x[..., 0] if b.ndim == 1 else x, residues, np.asarray(rank), s

    return _refined(call, compute)


@functools.cache
def _keeps_shapes() -> bool:
    """From 1.18, SciPy's `lstsq` gives NaN for the residues of a deficient fit, where it gave an empty array."""
    import scipy.linalg

    with own_calls():
        return bool(np.size(scipy.linalg.lstsq(np.zeros((2, 1)), np.ones(2))[1]))


def _pinv(call: Call) -> Any:
    a, given = _matrices(call, square=False), call.given

    def compute(native: Any) -> Any:
        atol, rtol = given["atol"], given["rtol"]
        # Up to SciPy 1.13 these were other names.
        old = next((x for x in (given.get("rcond"), given.get("cond")) if isinstance(x, float | int)), None)
        rtol = old if rtol is None and atol is None else rtol
        rtol = max(a.shape[-2:]) * np.finfo(call.real).eps if rtol is None else rtol
        result = call.pinv(a, float(atol or 0), float(rtol))
        return result if given["return_rank"] else result[0]

    return _refined(call, compute)


def _svd(call: Call) -> Any:
    a, given = _matrices(call, square=False), call.given
    return _refined(call, lambda _: call.svd(a, bool(given["full_matrices"]), bool(given["compute_uv"])))


def _qr(call: Call) -> Any:
    a, mode = _matrices(call, square=False), call.given["mode"]
    require(not call.given["pivoting"] and mode != "raw")
    return _refined(call, lambda _: call.qr(a, mode != "economic", mode != "r"))


def _eigh(call: Call) -> Any:
    a, given = _matrices(call), call.given
    b = None if given["b"] is None else _input(call, given["b"], 2)
    lower, vectors = bool(given["lower"]), not given["eigvals_only"]
    subsets = {
        name: given[name] for name in ("subset_by_index", "subset_by_value") if given[name] is not None
    }
    if isinstance(given.get("eigvals"), tuple | list):  # up to SciPy 1.13
        subsets["subset_by_index"] = given["eigvals"]

    def compute(native: Any) -> Any:
        if b is None and not subsets:
            return call.eigh(a, lower, vectors)
        kind = 1 if b is None else given["type"]
        return call.bridge("eigh", a, b, lower=lower, eigvals_only=not vectors, type=kind, **subsets)

    return _refined(call, compute)


def _eig(call: Call) -> Any:
    a, given = _matrices(call), call.given
    require(given["b"] is None)
    left, right = bool(given["left"]), bool(given["right"])

    def compute(native: Any) -> Any:
        result = call.bridge("eig", a, left=left, right=right)
        w, *vectors = result if left or right else (result,)
        w = np.stack([w, np.ones_like(w)], axis=-2) if given["homogeneous_eigvals"] else w
        return (w, *vectors) if vectors else w

    # Whether the vectors are real depends on the true values, so SciPy's arrays may not suit.
    return _refined(call, compute, in_place=False)


# `svdvals`, `eigvalsh`, `eigvals`, `null_space`, `orth`, `pinvh` and `polar` call these.
ROUTINES: dict[str, Callable[[Call], Any]] = {"solve": _square, "inv": _square} | {
    routine.__name__[1:]: routine
    for routine in (
        *(_solve_triangular, _lu_solve, _cho_solve, _lstsq, _pinv, _det),
        *(_cholesky, _cho_factor, _qr, _eigh, _eig, _svd),
    )
}
