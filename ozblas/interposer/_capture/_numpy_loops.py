"""The way into a program through NumPy's own loops, which works on every system and for types that BLAS lacks.

It reaches matmul, vecdot, matvec, vecmat, dot, ndarray.dot, inner and vdot, and so whatever NumPy builds from those.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from _ozblas_host.float_mode import default_mode
from _ozblas_host.own_calls import own_calls
from _ozblas_host.threads import LIMIT

from ._numpy_layout import ROUTINES, UnknownLayout, bind

_INTERFACE = 1  # matches INTERFACE in csrc/loops/module.cpp
_TYPE_NUMBERS = 24
_DTYPES: dict[int, np.dtype] = {np.dtype(letter).num: np.dtype(letter) for letter in "?bBhHiIlLqQefdgFDG"}

Handler = Callable[[str, np.ndarray, np.ndarray, np.ndarray], bool]
"""``handler(routine, a, b, out)`` stores ``a @ b`` in `out`, or returns False to leave the call to NumPy.

The arrays are stacks of matrices with one dtype and any strides. They are views that die with the call. The handler
runs inside `own_calls`, in the default floating-point mode, and its exceptions come out of NumPy's function.
"""


class Rule(NamedTuple):
    """Which products of one type are taken. The compiled code applies it, so that a small call never enters Python."""

    min_size: int = 0
    """The largest of m, n and k must be at least this."""
    least_side: int = 0
    """The smallest must be at least this."""
    least_volume: int = 0
    """And m times n times k at least this."""
    small_volume: int = 0
    """A product of one of BLAS's four types with at most this volume is correctly rounded, without the handler."""
    thin_side: int = 0
    """So is one that has a side this short."""
    kernel: int = 0
    threads: int = 0
    """0 stands for the process-wide limit."""
    counted: bool = False
    """Whether the calls that are too small are counted."""


class Count(NamedTuple):
    """Calls that never reached the handler. Each matrix of a stack is one call."""

    routine: str
    dtype: np.dtype
    shape: tuple[int, int, int] | None
    outcome: int
    calls: int
    work: tuple[int, int, int, int]
    """The fields of `struct Work` in csrc/hooks/counts.h."""


@functools.cache
def _rule_address(module: Any, rule: Rule, kind: str, size: int) -> int:
    # Of two names for one type, such as double and long double on Windows, the handler sees only the usual one.
    dtype = np.dtype(f"{kind}{size}")
    if dtype.char not in "fdFD":
        rule = rule._replace(small_volume=0, thin_side=0)
    return module.new_rule(*rule, kind, size, dtype.num)


def _addresses(module: Any, rules: Mapping[np.dtype, Rule]) -> list[int]:
    by_layout = {(dtype.kind, dtype.itemsize): rule for dtype, rule in rules.items()}
    addresses = [0] * _TYPE_NUMBERS
    for number, dtype in _DTYPES.items():
        if rule := by_layout.get((dtype.kind, dtype.itemsize)):
            addresses[number] = _rule_address(module, rule, dtype.kind, dtype.itemsize)
    return addresses


def _unreached(module: Any) -> list[str]:
    """The routines that go on using NumPy's code after the exchange, found by counting one tiny call of each."""
    x = np.ones((1, 1), np.int8)
    present = [name for name in ROUTINES if hasattr(np, name)]
    own = module.set_own_calls(False)
    module.redirect(_addresses(module, {x.dtype: Rule(min_size=2**62, counted=True)}), None)
    try:
        for name in present:
            getattr(np, name)(x, x)
    finally:
        module.redirect(_addresses(module, {}), None)
        module.set_own_calls(own)
    seen = {count[0].split()[0] for count in module.take_counts()}
    return [name for name in present if name not in seen]


def _load() -> tuple[Any, str]:
    advice = "reinstall ozblas with a C++ compiler at hand"
    try:
        module = importlib.import_module("_ozblas_loops")
    except ImportError as error:
        return None, f"its compiled module did not load ({error}); {advice}"
    if module.INTERFACE != _INTERFACE:
        return None, f"its compiled module is from another version of ozblas; {advice}"
    refusal = f"it cannot reach the products of NumPy {np.__version__}"
    try:
        bind(module)
    except (UnknownLayout, ImportError, AttributeError) as error:
        return module, f"{refusal}: {error}"
    if unreached := _unreached(module):
        return module, f"{refusal}: exchanging the code of {' and '.join(unreached)} has no effect"
    with suppress(ImportError, AttributeError):
        module.set_services(importlib.import_module("_ozblas_core").SERVICES, ctypes.addressof(LIMIT))
    return module, ""


_module, WHY_MISSING = _load()

#: ``Guard(open, close)`` is a context manager that closes even when an interrupt is waiting. None without the module.
Guard = _module and _module.Guard


def _handle(handler: Handler, routine: str, a: Any, b: Any, out: Any, conjugate: int) -> bool:
    with own_calls(), default_mode():
        return bool(handler(routine, a.conj() if conjugate else a, b, out))


def redirect(rules: Mapping[np.dtype, Rule], handler: Handler | None = None) -> None:
    """Takes the products of just these types, on every thread. With no rules, NumPy is as it was."""
    if WHY_MISSING:
        if rules:
            raise RuntimeError(f"ozblas cannot take over NumPy's loops, because {WHY_MISSING}")
    elif rules and handler is None:
        raise TypeError("rules need a handler")
    else:
        _module.redirect(_addresses(_module, rules), handler and functools.partial(_handle, handler))


def set_own_calls(own: bool) -> bool:
    """For `own_calls.listeners`: says whether this thread's calls are ozblas's own, and returns the last answer."""
    return bool(_module and _module.set_own_calls(own))


def take_counts() -> Iterator[Count]:
    """The calls since the last time."""
    for name, shape, outcome, calls, work in _module.take_counts() if _module else ():
        routine, number = name.split()
        yield Count(routine, _DTYPES[int(number)], shape and tuple(shape), outcome, calls, tuple(work))


def clear_counts() -> None:
    """Empties the table of counts. For use while nothing is redirected."""
    if _module:
        _module.clear_counts()
