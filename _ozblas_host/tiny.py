"""Correctly rounded linear algebra for tiny matrices and stacks of them, by the compiled code in ozblas/csrc/tiny.

Each function takes NumPy arrays whose shapes suit the problem, and `real`, the real type whose precision the results
are rounded to. It returns an `Outcome`, or None if it decided nothing. What it leaves is for the general loop of
lapack_bridge: singular and very ill-conditioned matrices, multiple values, entries near the ends of the range or not
finite, and everything where the core is not built. It never warns, and never changes its arguments.
"""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple

import numpy as np

from .conventions import sign_weights
from .float_mode import default_mode

_INTERFACE = 1  # matches kTinyInterface in ozblas/csrc/tiny_module.cpp

# The routines of ozblas/csrc/tiny_jobs.hpp, in its order.
_SOLVE, _DET, _SLOGDET, _CHOLESKY, _QR, _EIGH, _SVD, _LSTSQ = range(8)
# The most rows of the real matrix that stands for a problem, and for a system, as in that file.
_MOST_ROWS, _MOST_SOLVE_ROWS = 64, 192
# Beyond these, the general loop is faster or the bounds grow too wide. The first three are in that file too.
_MOST_EIGEN_ROWS, _MOST_FIT_COLUMNS, _MOST_FACTORED_ROWS, _MOST_QR_COLUMNS = 48, 16, 36, 16

_FLOAT64, _COMPLEX128 = np.dtype(np.float64), np.dtype(np.complex128)
_COMPLEX_OF = {_FLOAT64: _COMPLEX128, np.dtype(np.float32): np.dtype(np.complex64)}
_WEIGHTS = sign_weights(_MOST_ROWS)


def _load() -> tuple[Any, int]:
    """The compiled function, and a kernel that stands for this CPU's widest vectors."""
    try:
        core = importlib.import_module("_ozblas_core")
    except ImportError:
        return None, 0
    if getattr(core, "TINY_INTERFACE", None) != _INTERFACE:
        return None, 0
    return core.tiny, next(index for index, row in enumerate(core.kernels()) if row[1])


_compiled, _kernel = _load()


class Outcome(NamedTuple):
    """`results` are new arrays in C order. Those of a member that is not `decided` hold arbitrary numbers."""

    results: tuple[np.ndarray, ...]
    decided: np.ndarray  # booleans in the shape of the stack; for `solve` and `inv`, one for each column too
    complete: bool  # whether all are decided


def _parts(*arrays: np.ndarray) -> int:
    """1 for real numbers and 2 for complex ones. Other types and empty arrays get more than any limit allows."""
    parts = 1
    for array in arrays:
        char = array.dtype.char
        if char not in "dDfFe?bBhHiIlLqQ" or not array.size:
            return _MOST_SOLVE_ROWS + 1
        if char in "DF":
            parts = 2
    return parts


def _plain(array: np.ndarray, parts: int) -> np.ndarray:
    if array.dtype != (dtype := _FLOAT64 if parts == 1 else _COMPLEX128):
        with default_mode():  # the caller's mode could flush subnormal numbers, or round integers another way
            array = array.astype(dtype, order="C")
    array = np.ascontiguousarray(array)
    return array if array.flags.aligned else array.copy()


def _run(
    routine: int,
    parts: int,
    real: np.dtype[Any],
    a: np.ndarray,
    b: np.ndarray | None,
    shapes: tuple[tuple[tuple[int, ...], bool], ...],
    option: bool = False,
) -> Outcome | None:
    """`shapes` has the shape of each of a member's results, and whether that result is always real."""
    if _compiled is None or real not in _COMPLEX_OF or not a.size:
        return None
    stack, (m, n) = a.shape[:-2], a.shape[-2:]
    k = n
    if b is not None:
        k = b.shape[-1]
        if b.shape[:-2] != stack:
            stack = np.broadcast_shapes(stack, b.shape[:-2])
            a, b = np.broadcast_to(a, (*stack, m, n)), np.broadcast_to(b, (*stack, m, k))
        b = _plain(b, parts)
    full = real if parts == 1 else _COMPLEX_OF[real]
    results = tuple([np.empty(stack + shape, real if is_real else full) for shape, is_real in shapes])
    decided = np.empty((*stack, k) if routine == _SOLVE else stack, np.bool_)
    a = _plain(a, parts)
    count = _compiled(
        _kernel, routine, m, n, k, parts, real.itemsize == 4, option, a, b, _WEIGHTS, results, decided
    )
    return Outcome(results, decided, count == decided.size) if count else None


def solve(a: np.ndarray, b: np.ndarray | None, real: np.dtype[Any]) -> Outcome | None:
    """(x,) with a x = b. Both are matrices or stacks of them, which broadcast. None stands for the identity."""
    n, parts = a.shape[-1], _parts(a) if b is None else _parts(a, b)
    if n * parts > _MOST_SOLVE_ROWS or (n * parts > _MOST_ROWS and (b is None or b.shape[-1] > 64 // parts)):
        return None
    return _run(_SOLVE, parts, real, a, b, (((n, n if b is None else b.shape[-1]), False),))


def solve_factored(left: np.ndarray, right: np.ndarray, b: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(x,) with left right x = b, for two square factors of one shape."""
    n, parts = left.shape[-1], _parts(left, right, b)
    if n * parts > _MOST_FACTORED_ROWS:
        return None
    both = np.concatenate([left, right], axis=-1)
    return _run(_SOLVE, parts, real, both, b, (((n, b.shape[-1]), False),), True)


def inv(a: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(inverse,)."""
    return solve(a, None, real)


def det(a: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(determinant,)."""
    parts = _parts(a)
    return _run(_DET, parts, real, a, None, (((), False),)) if a.shape[-1] * parts <= _MOST_ROWS else None


def slogdet(a: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(sign, logarithm), for real matrices. A singular one has 0 and -inf."""
    if _parts(a) > 1 or a.shape[-1] > _MOST_ROWS:
        return None
    return _run(_SLOGDET, 1, real, a, None, (((), True), ((), True)))


def cholesky(a: np.ndarray, real: np.dtype[Any], lower: bool) -> Outcome | None:
    """(factor,), read from and written to one triangle, with zeros in the other."""
    n, parts = a.shape[-1], _parts(a)
    return (
        _run(_CHOLESKY, parts, real, a, None, (((n, n), False),), lower) if n * parts <= _MOST_ROWS else None
    )


def qr(a: np.ndarray, real: np.dtype[Any], with_q: bool = True, full: bool = False) -> Outcome | None:
    """(r, q) or (r,), of the economic factorization unless it is `full`."""
    (m, n), parts = a.shape[-2:], _parts(a)
    least = min(m, n)
    if max(m, n) * parts > _MOST_ROWS or least * parts > _MOST_QR_COLUMNS:
        return None
    inner = m if full else least
    return _run(_QR, parts, real, a, None, (((inner, n), False), ((m, inner), False))[: 1 + with_q], full)


def eigh(a: np.ndarray, real: np.dtype[Any], lower: bool, vectors: bool = True) -> Outcome | None:
    """(w, v) or (w,), of the Hermitian matrix in one triangle of a."""
    n, parts = a.shape[-1], _parts(a)
    if n * parts > _MOST_EIGEN_ROWS:
        return None
    return _run(_EIGH, parts, real, a, None, (((n,), True), ((n, n), False))[: 1 + vectors], lower)


def svd(a: np.ndarray, real: np.dtype[Any], vectors: bool = True, full: bool = False) -> Outcome | None:
    """(s, u, vh) or (s,). `full` is ``full_matrices``."""
    (m, n), parts = a.shape[-2:], _parts(a)
    if (m + n) * parts > _MOST_EIGEN_ROWS:
        return None
    least = min(m, n)
    shapes = (((least,), True), ((m, m if full else least), False), ((n if full else least, n), False))
    return _run(_SVD, parts, real, a, None, shapes if vectors else shapes[:1], full)


def pinv(a: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(pseudo-inverse, s), for a square matrix or a real one. As in `lstsq`, no cutoff is applied."""
    m, n = a.shape[-2:]
    if m == n:
        values = svd(a, real, vectors=False)
        if values is None or (inverse := inv(a, real)) is None:
            return None
        decided = values.decided & inverse.decided.all(axis=-1)
        return Outcome((*inverse.results, *values.results), decided, values.complete and inverse.complete)
    tall = a if m > n else a.swapaxes(-1, -2)
    if m + n > _MOST_ROWS or (fit := lstsq(tall, np.eye(max(m, n)), real)) is None:
        return None
    x, _, s = fit.results
    return fit._replace(results=(x if m > n else x.swapaxes(-1, -2).copy(), s))


def lstsq(a: np.ndarray, b: np.ndarray, real: np.dtype[Any]) -> Outcome | None:
    """(x, residues, s) for real matrices a and b, of any height, and the singular values s of a.

    A decided member's columns are independent. No cutoff is applied: the caller must compare its own with s.
    """
    (m, n), k = a.shape[-2:], b.shape[-1]
    if _parts(a, b) > 1 or m < n or n > _MOST_FIT_COLUMNS or n + k > _MOST_ROWS:
        return None
    return _run(_LSTSQ, 1, real, a, b, (((n, k), True), ((k,), True), ((n,), True)))
