"""Makes a program's own calls of `numpy.linalg` and `scipy.linalg` correctly rounded.

SciPy reaches LAPACK with separate calls to factor and to solve, and the second no longer has the matrix. So this
acts on the Python functions, which also works where BLAS and LAPACK cannot be reached. A call that is not an ordinary
one (bad shapes or types, empty arrays, infs or NaNs) goes to the library's own code, which answers or raises as it
always does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from _ozblas_host.own_calls import is_own

from .._capture._python_functions import Diversion, Handler, call_as_program
from . import _refined_numpy, _refined_scipy
from ._refined_call import Arguments, Call, Note, Unusual

Governing = Callable[[], "Callable[[], Arguments] | None"]

_callbacks: tuple[Governing, Note] | None = None


def _handler(name: str, routine: Callable[[Call], Any]) -> Handler:
    def handle(original: Callable[..., Any], given: Arguments) -> Any:
        if (callbacks := _callbacks) is None or is_own.get() or not (options := callbacks[0]()):
            return call_as_program(original, given)
        call = Call(name, original, given, options, callbacks[1])
        try:
            return routine(call)
        except Unusual as unusual:
            reason = unusual.reason
        return call.unrefined(reason)

    return handle


_diversion = Diversion(
    {
        module: {name: _handler(name, routine) for name, routine in source.ROUTINES.items()}
        for module, source in (("numpy.linalg", _refined_numpy), ("scipy.linalg", _refined_scipy))
    }
)


def activate(governing: Governing, note: Note) -> None:
    """Start refining. Calling it again only replaces the two functions.

    `governing()` is None if this thread's call is not to be refined, and otherwise a function that gives the options
    of ozblas for it. `note` is told of each call that computes something: see `Note`.
    """
    global _callbacks
    _callbacks = governing, note
    _diversion.start()


def deactivate() -> None:
    """Put the libraries' functions back as they were. It does nothing if they already are."""
    global _callbacks
    _diversion.stop()
    _callbacks = None
