"""One refined call of `numpy.linalg` or `scipy.linalg`: its arrays, who computes it, and what the report learns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

import ozblas
from _ozblas_host import tiny
from _ozblas_host.own_calls import own_calls

from .._capture._python_functions import call_as_program

Arguments = dict[str, Any]
Note = Callable[[str, "tuple[int, ...]", float, "list[Any]", bool, "str | None"], None]
"""Takes the routine, the shape, the seconds, the records of the products, whether the call warned that it was not
correctly rounded, and the reason if the library computed it."""

NOT_FINITE, NOT_REFINED = "not finite", "not refined"
FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)

# While products are recorded, ozblas multiplies a stack matrix by matrix. For tiny ones that is far too slow.
_MOST_ROWS_UNRECORDED = 32
_ANY_SHAPE = {"lstsq", "svd", "pinv", "qr", "cond"}


class Unusual(Exception):
    """The library's own code should take this call. `reason` is for the report, and None if nothing is computed."""

    def __init__(self, reason: str | None = NOT_REFINED) -> None:
        self.reason = reason


def require(condition: object, reason: str | None = NOT_REFINED) -> None:
    if not condition:
        raise Unusual(reason)


def hermitian(a: np.ndarray) -> np.ndarray:
    """The matrices that the lower triangles of `a` stand for."""
    below = np.tril(a, -1)
    return below + below.swapaxes(-1, -2).conj() + np.triu(np.tril(a.real))


def _is_full_rank(s: np.ndarray, atol: float, rtol: float) -> bool:
    """Whether these rounded singular values are all clearly above the cutoff."""
    rows = s.reshape(-1, s.shape[-1])
    return all(row[-1] > 2 * (atol + rtol * row[0]) for row in rows.tolist())


def warn(message: str) -> None:
    from lapack_bridge._call import _warnings  # only now: it imports SciPy

    _warnings.warn(message)


class Call:
    """The methods that are named for a problem return its true result, rounded once to the precision of `real`.

    They ask the compiled solvers for tiny matrices, which is far quicker than entering lapack_bridge.
    """

    a: np.ndarray | None = None
    b: np.ndarray | None = None
    real = FLOAT64

    def __init__(
        self,
        name: str,
        original: Callable[..., Any],
        given: Arguments,
        options: Callable[[], Arguments],
        note: Note,
    ) -> None:
        self.name, self.original, self.given = name, original, given
        self._options, self._note, self._start = options, note, perf_counter()

    def array(self, value: Any, least_dimensions: int = 1) -> np.ndarray:
        if type(value) is not np.ndarray:
            try:
                value = np.asarray(value)
            except (TypeError, ValueError):
                raise Unusual from None
        require(value.size, None)
        require(value.ndim >= least_dimensions and value.dtype.kind in "fciub")
        return value

    def matrices(self, value: Any, square: bool = True) -> np.ndarray:
        a = self.a = self.array(value, 2)
        require(not square or a.shape[-1] == a.shape[-2])
        return a

    def sides(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """b as matrices that fit a."""
        b = self.b = b[:, None] if b.ndim == 1 else b
        require(b.shape[-2] == a.shape[-2])
        if a.ndim > 2 < b.ndim:
            require(
                all(i == j or 1 in (i, j) for i, j in zip(a.shape[-3::-1], b.shape[-3::-1], strict=False))
            )
        return b

    def note(self, products: Any = (), warned: bool = False, reason: str | None = None) -> None:
        """The shape is (n,) for a square matrix and otherwise (m, n), and then the number of right-hand sides."""
        shape = () if self.a is None else self.a.shape[-2 if self.name in _ANY_SHAPE else -1 :]
        if self.b is not None:
            shape += self.b.shape[-1:]
        self._note(self.name, shape, perf_counter() - self._start, products, warned, reason)

    def unrefined(self, reason: str | None) -> Any:
        """The library's own answer. Its inner calls are the program's."""
        if reason is None and self.name != "lstsq":  # even an empty fit has residues or singular values
            return self.library()
        result = call_as_program(self.original, self.given)
        if reason:
            self.note(reason=reason)
        return result

    def library(self, **changes: Any) -> Any:
        """The library's own answer, with its warnings and errors, from native calls that no report counts."""
        with own_calls():
            return call_as_program(self.original, {**self.given, **changes})

    def without_answer(self, error: Exception, result: Any) -> Any:
        """The problem has no answer, but the library's rounding errors hid that. So the program gets its `result`."""
        self.note(warned=True)
        warn(f"Refinement found no answer: {str(error).rstrip('.')}. This is the unrefined result.")
        return result

    def refused(self, error: Exception) -> NoReturn:
        """The library's `error` is what exact arithmetic gives too."""
        self.note()
        raise error

    def bridge(self, routine: str, *arrays: Any, **keywords: Any) -> Any:
        """The result of a routine of lapack_bridge. A `LinAlgError` is left for the caller to note."""
        import lapack_bridge  # only now: it imports SciPy
        from lapack_bridge._call._rounding_request import rounded_to

        leaves = [x for array in arrays for x in (array if isinstance(array, tuple) else (array,))]
        require(all(np.isfinite(x).all() for x in leaves if isinstance(x, np.ndarray)), NOT_FINITE)
        if routine != "slogdet":  # which has NumPy's arguments
            keywords["check_finite"] = False
        is_recorded = leaves[0].ndim == 2 or max(leaves[0].shape[-2:]) > _MOST_ROWS_UNRECORDED
        recording: AbstractContextManager[list[Any]] = ozblas.record() if is_recorded else nullcontext([])
        with (
            ozblas.config(**self._options()),
            recording as products,
            rounded_to(self.real, as_numpy=True) as failures,
        ):
            result = getattr(lapack_bridge, routine)(*arrays, refine=True, **keywords)
        self.note(products, warned=bool(failures))
        for failure in dict.fromkeys(failures):
            warn(failure)
        return result

    def decided(self, outcome: tiny.Outcome | None) -> tuple[np.ndarray, ...]:
        """The results of a compiled solver, if it decided all."""
        if outcome is None or not outcome.complete:
            return ()
        self.note()
        return outcome.results

    def solve(self, a: np.ndarray, b: np.ndarray | None) -> np.ndarray:
        if results := self.decided(tiny.solve(a, b, self.real)):
            return results[0]
        return self.bridge("inv", a) if b is None else self.bridge("solve", a, b)

    def det(self, a: np.ndarray) -> Any:
        results = self.decided(tiny.det(a, self.real))
        return (results[0] if results else np.asarray(self.bridge("det", a)))[()]

    def cholesky(self, a: np.ndarray, lower: bool) -> np.ndarray:
        results = self.decided(tiny.cholesky(a, self.real, lower))
        return results[0] if results else self.bridge("cholesky", a, lower=lower)

    def eigh(self, a: np.ndarray, lower: bool, vectors: bool) -> Any:
        if results := self.decided(tiny.eigh(a, self.real, lower, vectors)):
            return results if vectors else results[0]
        return self.bridge("eigh", a, lower=lower, eigvals_only=not vectors)

    def svd(self, a: np.ndarray, full: bool, vectors: bool) -> Any:
        if results := self.decided(tiny.svd(a, self.real, vectors, full)):
            return (results[1], results[0], results[2]) if vectors else results[0]
        return self.bridge("svd", a, full_matrices=full, compute_uv=vectors)

    def qr(self, a: np.ndarray, full: bool, with_q: bool) -> tuple[np.ndarray, ...]:
        """(q, r), or (r,). Only if it is `full` has r as many rows as a."""
        m, n = a.shape[-2:]
        if results := self.decided(tiny.qr(a, self.real, with_q, full)):
            return results[::-1]
        if with_q:
            return self.bridge("qr", a, mode="full" if full else "economic")
        return (self.bridge("qr", a, mode="r")[0][..., : m if full else n, :],)

    def pinv(self, a: np.ndarray, atol: float, rtol: float) -> tuple[np.ndarray, np.ndarray]:
        """The pseudo-inverse and the rank."""
        if (outcome := tiny.pinv(a, self.real)) and outcome.complete:
            inverse, s = outcome.results
            if _is_full_rank(s, atol, rtol):
                self.note()
                return inverse, np.full(s.shape[:-1], s.shape[-1])
        inverse, rank = self.bridge("pinv", a, atol=atol, rtol=rtol, return_rank=True)
        return inverse, np.asarray(rank)

    def lstsq(self, a: np.ndarray, b: np.ndarray, cutoff: float) -> tuple[Any, ...]:
        """(x, residues, rank, s). The residues are empty, or NaN in a stack, unless the rank is full and m > n."""
        m, n = a.shape[-2:]
        if (outcome := tiny.lstsq(a, b, self.real)) and outcome.complete:
            x, residues, s = outcome.results
            # With this margin the rank is full however the columns are scaled.
            if _is_full_rank(s, 0.0, 2 * n * max(cutoff, 2.0**-52)):
                self.note()
                return x, residues[..., : None if m > n else 0], np.full(s.shape[:-1], n), s
        return self.bridge("lstsq", a, b, cond=cutoff)
