"""A large `solve` in the fast mode: a float32 factorization, made more accurate than LAPACK's by an exact residual.

These are the first steps of a refined solve. It stops before deciding the last bit, which on exact zeros and ties
takes longer than LAPACK does, and it hands a hard matrix back at once.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

import ozblas
from _ozblas_host.float_mode import default_mode
from _ozblas_host.own_calls import is_own, own_calls

from .._capture._python_functions import Diversion, call_as_program

Note = Callable[[tuple[int, int], float], None]
"""Takes the shape and the seconds of a call that was taken."""

_MOST_SIDES = 2


def _is_ordinary(a: Any, b: Any) -> bool:
    """A dense float64 system. SciPy is quicker on a symmetric or banded one, and those are often ill-conditioned."""
    if not all(type(x) is np.ndarray and x.dtype == np.float64 for x in (a, b)) or not a.flags.forc:
        return False
    n = len(a)
    fits = a.shape == (n, n) and b.shape[:1] == (n,) and b.ndim <= 2 and 0 < b.size <= _MOST_SIDES * n
    return fits and 0 != a[0, -1] != a[-1, 0] != 0


def _solution(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Raises LinAlgError unless the error is about one rounding of the largest entry, and SciPy would not warn."""
    from lapack_bridge._refinement._systems import _approximate_solvers as solvers

    if not solvers._is_single_safe(a):
        raise LinAlgError
    n, solve = len(a), solvers._single_lu(a)
    # Even a singular matrix may solve for b. A random right-hand side, which is made the larger, shows that up.
    size = np.abs(b).max() or 1.0
    first = solve(np.column_stack([b, solvers.noise(n, 1) * size]), 32)
    x, growth = first[:, :-1], np.linalg.norm(first[:, -1] / size)
    # SciPy warns from a condition number of 2^52 in the 1-norm, which is at most n |a|_F |a^-1|_2. `growth` is under
    # 2^-12 |a^-1|_2 only if the random vector is within 2^-12 of missing a singular vector.
    if not n * np.sqrt(np.einsum("ij,ij", a, a)) * growth < 2.0**40:
        raise LinAlgError
    residual = ozblas.dgemm(-1.0, a, x, 1.0, b, overwrite_c=False, slices="exact", backend="native")
    error = solve(residual, 28) if residual.any() else residual
    # The first solve left this relative error, so the second leaves about its square.
    if not (np.abs(error).max(axis=0) <= 2.0**-26 * np.abs(x).max(axis=0)).all():
        raise LinAlgError
    return x + error


class FastSolve:
    """Diverts `solve`. `least_order()` is asked only about large systems, and is that of this thread's block."""

    def __init__(self, least_order: Callable[[], float], note: Note) -> None:
        self._least_order, self._note = least_order, note
        self._smallest, self._work = 0.0, 0
        self._failed: set[int] = set()
        self._diversion = Diversion(
            {"numpy.linalg": {"solve": self._numpy}, "scipy.linalg": {"solve": self._scipy}}
        )

    def start(self, smallest: float) -> None:
        """No open block takes a system of an order under `smallest`."""
        self._smallest = smallest
        self._diversion.start()

    def stop(self) -> None:
        self._diversion.stop()
        self._failed.clear()

    def _numpy(self, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        a, b = given["a"], given["b"]
        if type(a) is np.ndarray and a.size >= self._smallest**2 and (x := self._taken(a, b)) is not None:
            return x
        return original(a, b)

    def _scipy(self, original: Callable[..., Any], given: dict[str, Any]) -> Any:
        a = given["a"]
        if type(a) is np.ndarray and a.size >= self._smallest**2:
            special = (
                given.get("transposed")
                or given.get("sym_pos")
                or given["overwrite_a"]
                or given["overwrite_b"]
            )
            general = not special and given["assume_a"] in (None, "gen", "general")
            if general and (x := self._taken(a, given["b"])) is not None:
                return x
        return call_as_program(original, given)

    def _is_worth_importing(self, n: int) -> bool:
        """Our first solve imports lapack_bridge and SciPy, so it waits until the solves so far would pay for that."""
        self._work += n**3
        order = 0 if "lapack_bridge" in sys.modules else 4096 if "scipy.linalg" in sys.modules else 6144
        return self._work >= order**3

    def _taken(self, a: np.ndarray, b: Any) -> np.ndarray | None:
        if is_own.get() or not a.size or not _is_ordinary(a, b) or len(a) in self._failed:
            return None
        if len(a) < self._least_order() or not self._is_worth_importing(len(a)):
            return None
        start, sides = time.perf_counter(), b.reshape(len(a), -1)
        try:
            with own_calls(), default_mode():
                x = _solution(a, sides)
        except (LinAlgError, MemoryError):
            self._failed.add(len(a))  # the program's next matrix of this order is likely to be as hard
            return None
        self._note(sides.shape, time.perf_counter() - start)
        return np.ascontiguousarray(x).reshape(b.shape)
