"""Refines a program's own calls of `solve`, `inv` and `lstsq` in `numpy.linalg` and `scipy.linalg`.

SciPy reaches LAPACK with separate calls to factor and to solve, and the second no longer has the matrix. So this
acts on the Python functions. A call that is not an ordinary one (bad shapes or types, empty arrays, infs or NaNs)
goes to the library's own code, which answers or raises as it always does.
"""

from __future__ import annotations

import functools
import math
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

import ozblas

from .._capture._python_functions import Diversion, Handler, call_as_program

Governing = Callable[[], "Callable[[], Arguments] | None"]
Note = Callable[[str, "tuple[int, ...]", float, "list[Any]"], None]
Arguments = dict[str, Any]
Only = Mapping[str, Callable[[Arguments], bool]]

_DOUBLE = (np.dtype(np.float64), np.dtype(np.complex128))

# While products are recorded, ozblas multiplies a stack matrix by matrix. For tiny ones that is far too slow.
_MOST_ROWS_UNRECORDED = 32

_callbacks: tuple[Governing, Note, Only | None] | None = None
_started: Diversion | None = None


class _Unusual(Exception):
    """The library's own code should take this call."""


def _require(condition: object) -> None:
    if not condition:
        raise _Unusual


class _Call:
    """One call of a library's function, with its arrays checked."""

    def __init__(
        self, original: Callable[..., Any], given: Arguments, options: Arguments, note: Note
    ) -> None:
        self.given, self.original, self._options, self._note = given, original, options, note
        self.is_scipy = original.__module__.startswith("scipy")
        self._arrays = {name: self._array(given[name]) for name in "ab" if name in given}
        self.a = self._arrays["a"]
        self.b = self._arrays.get("b", self.a)
        _require(self.a.ndim >= 2)

    def _array(self, value: Any) -> np.ndarray:
        _require(not (self.is_scipy and np.ma.isMaskedArray(value)))
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            raise _Unusual from None
        _require(array.dtype.kind in "biufc" and array.dtype.char not in "gG")
        _require(array.size and array.ndim and np.isfinite(array).all())
        return array

    def check_sides(self, b: np.ndarray) -> None:
        _require(b.shape[-2:][0] == self.a.shape[-2])
        pairs = zip(self.a.shape[-3::-1], b.shape[-3::-1], strict=False)
        _require(all(i == j or 1 in (i, j) for i, j in pairs))

    def result_type(self, check: object = False) -> np.dtype[Any]:
        """The library's choice, which it shows on a small example. It raises if it refuses the types or options.

        Double precision needs no example, unless there are options to `check`.
        """
        dtypes = {name: array.dtype for name, array in self._arrays.items()}
        if not check and all(dtype in _DOUBLE for dtype in dtypes.values()):
            return np.result_type(*dtypes.values())
        result = self.original(**{**self.given, **{name: np.eye(2, dtype=t) for name, t in dtypes.items()}})
        return (result[0] if isinstance(result, tuple) else result).dtype

    def refined(self, *arrays: np.ndarray, **keywords: Any) -> Any:
        """The result of the routine of the same name in lapack_bridge."""
        import lapack_bridge  # only now: it imports SciPy

        name, a = self.original.__name__, self.a
        shape = (
            *a.shape[-2 if name == "lstsq" else -1 :],
            *(math.prod(b.shape[1:][-1:]) for b in arrays[1:]),
        )
        is_recorded = a.ndim == 2 or a.shape[-1] > _MOST_ROWS_UNRECORDED
        recording: AbstractContextManager[list[Any]] = ozblas.record() if is_recorded else nullcontext([])
        with recording as products:
            start = time.perf_counter()
            try:
                return getattr(lapack_bridge, name)(
                    *arrays, check_finite=False, refine=True, **keywords, **self._options
                )
            finally:
                self._note(name, shape, time.perf_counter() - start, products)

    def wrapped(self, result: np.ndarray) -> Any:
        """NumPy gives results the class of b, such as `numpy.matrix`."""
        wrap = getattr(self.given.get("b", self.given["a"]), "__array_wrap__", None)
        return result if self.is_scipy or wrap is None else wrap(result)


def _cast(x: Any, dtype: np.dtype[Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(x).astype(dtype, order="C", copy=False)


def _square(call: _Call) -> Any:
    """`solve` and `inv`."""
    a, b, given = call.a, call.b, call.given
    _require(a.shape[-1] == a.shape[-2])
    keywords = {name: given[name] for name in ("lower", "assume_a", "transposed") if name in given}
    if given.get("sym_pos"):  # SciPy 1.10
        keywords["assume_a"] = "pos"
    # NumPy 1 reads a b with one dimension fewer than a as a stack of vectors.
    vectors = "b" in given and not call.is_scipy and np.__version__.startswith("1.") and b.ndim == a.ndim - 1
    b = b[..., None] if vectors else b
    call.check_sides(b)
    dtype = call.result_type(
        check=keywords.get("assume_a") not in (None, "gen") or keywords.get("transposed")
    )
    try:
        x = call.refined(*((a, b) if "b" in given else (a,)), **keywords)
    except np.linalg.LinAlgError:
        # The error comes in the library's own words, if it too finds the matrix singular.
        call.original(**{**given, **{name: False for name in given if name.startswith("overwrite")}})
        raise
    return call.wrapped(_cast(x[..., 0] if vectors else x, dtype))


def _numpy_lstsq(call: _Call) -> Any:
    a, b, rcond = call.a, call.b, call.given["rcond"]
    _require(a.ndim == 2 and b.ndim <= 2)
    call.check_sides(b)
    if rcond is None:
        rcond = np.finfo(np.float64).eps * max(a.shape)
    elif isinstance(rcond, str):  # NumPy 1's default
        _require(rcond == "warn")
        rcond = -1
    _require(np.ndim(rcond) == 0)
    dtype = call.result_type()
    real = np.finfo(dtype).dtype
    x, residues, rank, s = call.refined(a, b, cond=rcond)
    residues = _cast(residues, real).reshape(-1)
    return call.wrapped(_cast(x, dtype)), call.wrapped(residues), np.int32(rank), _cast(s, real)


def _scipy_lstsq(call: _Call) -> Any:
    a, b, cond = call.a, call.b, call.given["cond"]
    driver = call.given["lapack_driver"] or sys.modules["scipy.linalg"].lstsq.default_lapack_driver
    # From 1.18, `lstsq` takes stacks itself, and returns arrays whose shapes do not depend on the rank.
    takes_stacks = np.lib.NumpyVersion(sys.modules["scipy"].__version__) >= "1.18.0.dev0"
    _require(driver in ("gelsd", "gelss", "gelsy") and (takes_stacks or a.ndim == 2 >= b.ndim))
    call.check_sides(b)
    dtype = call.result_type()
    real = np.finfo(dtype).dtype
    x, residues, rank, s = call.refined(a, b, cond=np.finfo(dtype).eps if cond is None else cond)
    (m, n), stack = a.shape[-2:], s.shape[:-1]
    if driver == "gelsy" or m <= n or not (takes_stacks or rank == n):
        residues = np.zeros((*stack, 0), dtype)
    elif takes_stacks:
        residues = _cast(residues if residues.size else np.full(b.shape[1:], np.nan), dtype)
    else:
        residues = _cast(residues, real)[()]
    rank = np.asarray(rank, np.int64)[()] if takes_stacks else rank
    return _cast(x, dtype), residues, rank, None if driver == "gelsy" else _cast(s, real)


def _handler(name: str, routine: Callable[[_Call], Any]) -> Handler:
    def handle(original: Callable[..., Any], given: Arguments) -> Any:
        if (callbacks := _callbacks) is not None:
            governing, note, only = callbacks
            if (only is None or (name in only and only[name](given))) and (options := governing()):
                try:
                    return routine(_Call(original, given, options(), note))
                except _Unusual:
                    pass
        return call_as_program(original, given)

    return handle


_ROUTINES = {
    "numpy.linalg": {"solve": _square, "inv": _square, "lstsq": _numpy_lstsq},
    "scipy.linalg": {"solve": _square, "inv": _square, "lstsq": _scipy_lstsq},
}


@functools.cache
def _diversion(names: frozenset[str] | None) -> Diversion:
    return Diversion(
        {
            module: {name: _handler(name, routines[name]) for name in routines if not names or name in names}
            for module, routines in _ROUTINES.items()
        }
    )


def activate(governing: Governing, note: Note, only: Only | None = None) -> None:
    """Start refining. Calling it again only replaces the arguments.

    `governing()` is None if this thread's call is not to be refined, and otherwise a function that gives the options
    of ozblas for it. `note` is told of each call that computes something: see `Note`. With `only`, just the functions
    of those names are diverted, and a call goes straight to the library unless ``only[name](arguments)`` is true.
    """
    global _callbacks, _started
    diversion = _diversion(None if only is None else frozenset(only))
    if _started is not diversion:
        deactivate()
    _callbacks, _started = (governing, note, only), diversion
    diversion.start()


def deactivate() -> None:
    """Put the libraries' functions back as they were. It does nothing if they already are."""
    global _callbacks, _started
    if _started:
        _started.stop()
    _callbacks = _started = None
