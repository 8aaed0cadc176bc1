"""Errors and warnings for slips that are easy to make, worded for the function that the user called."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from types import FrameType
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")
_OURS = ("ozblas", "lapack_bridge", "_ozblas_host", "contextlib")


def _own_frames() -> Iterator[FrameType]:
    """The calls in progress, from this function's caller out to the one that the user's code made."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        yield frame
        frame = frame.f_back


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the line of the user's code that called us."""
    warnings.warn(message, category, stacklevel=len(list(_own_frames())) + 1)


def unknown_keyword(name: str, options: Collection[str]) -> TypeError:
    """The error for a keyword that reached the options, with all that the user's function does take."""
    function, parameters = "config", []
    for frame in list(_own_frames()):
        code = frame.f_code
        own = list(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
        if code.co_flags & inspect.CO_VARKEYWORDS and code.co_name == "__init__":
            function, parameters = type(frame.f_locals[own[0]]).__name__, own[1:]
        elif (
            code.co_flags & inspect.CO_VARKEYWORDS
            and code.co_name in frame.f_globals
            and code.co_name[0] != "_"
        ):
            function, parameters = code.co_name, own
    return _not_taken(name, function, list(dict.fromkeys([*parameters, *options])))


def _not_taken(name: str, function: str, known: list[str]) -> TypeError:
    guess = "".join(f" (did you mean {near!r}?)" for near in difflib.get_close_matches(name, known, 1))
    if advice := _advice(name):
        guess = f" ({advice})"
    return TypeError(f"unknown option {name!r}{guess}; {function} takes {', '.join(known)}")


def _advice(name: str) -> str | None:
    """Where to give an argument of the interposer that was taken for an option of every call."""
    if name not in ("min_size", "audit", "refine", "exact", "pinned", "fast"):
        return None
    advice = f"{name} is an argument of ozblas.interpose, and `ozblas run` has --{name.replace('_', '-')}"
    return advice + "; the option for a product is slices='exact'" * (name == "exact")


def clearer_error(
    function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]
) -> TypeError | None:
    """For a call that has failed, an error that names the slip in its arguments, if there is one."""
    known = list(inspect.signature(function).parameters)
    unknown = [name for name in keywords if name not in known]
    if unknown and not function.__code__.co_flags & inspect.CO_VARKEYWORDS:
        return _not_taken(unknown[0], function.__name__, known)
    if known[:1] == ["alpha"]:
        return _missing_alpha(
            function.__name__, args[0] if args else keywords.get("alpha", keywords.get("a"))
        )
    return None


def _missing_alpha(function: str, first: Any) -> TypeError | None:
    """The error for a BLAS routine that was given a matrix where the scalar `alpha` belongs, if it was."""
    if not (isinstance(first, list | tuple) or getattr(first, "shape", None)):
        return None
    plain = "ozblas.matmul(a, b)"
    if not function.endswith(("gemm", "2k")):
        plain = "ozblas.matmul(a, a.conj().T)" if function == "zherk" else "ozblas.matmul(a, a.T)"
    return TypeError(
        f"{function} takes the scalar alpha first, as in {function}(1.0, a, ...), but got an array there; "
        f"for a plain product use {plain}"
    )


_FOR_INSTALLING = "OZBLAS_WITHOUT_CORE"  # read by pyproject.toml
_reported: set[str] = set()


def check_variables(known: Collection[str]) -> None:
    """Warns, once for each, of the ``OZBLAS_*`` variables that mean nothing to us."""
    for name in sorted(x for x in os.environ if x.upper().startswith("OZBLAS_")):
        if name not in known and name not in _reported and name != _FOR_INSTALLING:
            _reported.add(name)
            prefix = len("OZBLAS_")
            (near,) = difflib.get_close_matches(
                name[prefix:].upper(), [x[prefix:] for x in known], 1, cutoff=0
            )
            advice = _advice(name[prefix:].lower()) or f"did you mean OZBLAS_{near}?"
            warn(f"the environment variable {name} is not one of ozblas's, and is ignored; {advice}")


def _labels(x: Any, axis: int) -> Any:
    pandas = sys.modules.get("pandas")
    return x.axes[axis] if pandas and isinstance(x, pandas.DataFrame | pandas.Series) else None


def check_labels(a: Any, b: Any, axis_a: int = -1, axis_b: int = 0) -> None:
    """Warns if two pandas operands have different labels along the axes that the product sums over."""
    left, right = _labels(a, axis_a), _labels(b, axis_b)
    if left is None or right is None or len(left) != len(right) or left.equals(right):
        return
    pairs = enumerate(zip(left, right, strict=True))
    first = next((i for i, (x, y) in pairs if repr(x) != repr(y)), 0)
    warn(
        f"the labels of a and b do not line up: position {first} is {left[first]!r} in a and {right[first]!r} "
        "in b. ozblas multiplies by position, whereas pandas' @ matches labels. Put b's labels in a's order "
        "with reindex, or pass b.to_numpy() if position is what you mean"
    )


class Block(Generic[_T]):
    """The ``with`` block that `start()` makes. It warns if it is dropped without ever being entered.

    Make it in the public function `name` itself. `advice` says how to get the effect without a block.
    """

    def __init__(self, name: str, start: Callable[[], AbstractContextManager[_T]], advice: str) -> None:
        self._start, self._open = start, list[AbstractContextManager[_T]]()
        caller = sys._getframe(2)
        self._name, self._advice = name, advice
        self._unused_at: tuple[str, int] | None = caller.f_code.co_filename, caller.f_lineno

    def __enter__(self) -> _T:
        self._unused_at = None
        block = self._start()
        value = block.__enter__()
        self._open.append(block)
        return value

    def __exit__(self, *error: Any) -> Any:
        return self._open.pop().__exit__(*error)

    def __call__(self, function: Any) -> Any:
        """As a decorator, makes a new block for each call of the function, in any thread."""
        self._unused_at = None

        @functools.wraps(function)
        def wrapper(*args: Any, **keywords: Any) -> Any:
            with self._start():
                return function(*args, **keywords)

        return wrapper

    def _complaint(self) -> str:
        call = f"ozblas.{self._name}(...)"
        return f"{call} did nothing, because it was not used as `with {call}:`; {self._advice}"

    def __repr__(self) -> str:
        """A notebook or the prompt shows this. It keeps the value alive, so the warning alone would come late."""
        return f"<{self._complaint()}>" if self._unused_at else f"<ozblas.{self._name} block>"

    def __del__(self) -> None:
        if self._unused_at:
            warnings.warn_explicit(self._complaint(), UserWarning, *self._unused_at)
