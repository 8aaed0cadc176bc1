"""Makes a program's own calls of `numpy.linalg` and `scipy.linalg` correctly rounded.

SciPy reaches LAPACK with separate calls to factor and to solve, and the second no longer has the matrix. So this
acts on the Python functions, which also works where BLAS and LAPACK cannot be reached. A call that is not an ordinary
one (bad shapes or types, empty arrays, infs or NaNs) goes to the library's own code, which answers or raises as it
always does.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

from _ozblas_host.own_calls import is_own

from .._capture._python_functions import Diversion, Handler, call_as_program
from . import _refined_numpy, _refined_scipy
from ._refined_call import Arguments, Call, Note, Unusual

Governing = Callable[[], "Callable[[], Arguments] | None"]
Only = Mapping[str, Callable[[Arguments], bool]]

_ROUTINES = {"numpy.linalg": _refined_numpy.ROUTINES, "scipy.linalg": _refined_scipy.ROUTINES}

_callbacks: tuple[Governing, Note, Only | None] | None = None
_started: Diversion | None = None


def _handler(name: str, routine: Callable[[Call], Any]) -> Handler:
    def handle(original: Callable[..., Any], given: Arguments) -> Any:
        if (callbacks := _callbacks) is None or is_own.get():
            return call_as_program(original, given)
        governing, note, only = callbacks
        if (only is not None and not (name in only and only[name](given))) or not (options := governing()):
            return call_as_program(original, given)
        call = Call(name, original, given, options, note)
        try:
            return routine(call)
        except Unusual as unusual:
            reason = unusual.reason
        return call.unrefined(reason)

    return handle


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
