"""What Python does when a hook or one of NumPy's loops calls it.

csrc/hooks/callback.h says what a hook's handler returns. After an exception the hook does the work natively, and the
exception is raised once the call has returned.
"""

from __future__ import annotations

import dataclasses
import functools
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import numpy as np

import ozblas
from _ozblas_host.hooks import hooks
from _ozblas_host.own_calls import is_own
from ozblas._api._mistakes import warn
from ozblas._model._settings import Settings

from . import _governing
from ._capture import _gains, _import_slots, _loop_rules
from ._capture._routines import DRIVERS, shape_of
from ._counts import OUTCOMES, UNCOUNTED, add_row, loop_name, operations_of, products_row
from ._emulation import _numpy_products
from ._emulation._blas import Product
from ._emulation._lapack_arguments import Call, Declined, Results
from ._emulation._lapack_audit import audit_driver
from ._emulation._product_audit import Audit
from ._reports._row import Row

_Answer = Results | int
_busy_threads: list[int] = []


def _from_signal_handler(error: Exception) -> bool:
    """Whether `error` is the program's own, such as a timeout, and only happened to be raised in a hook."""
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _run(
    name: str, shape: tuple[int, ...], compute: Callable[[Audit | None], object], recorded: bool = True
) -> tuple[Row, list[Any]] | None:
    """Run `compute`, and return its figures and its products. If it fails, tell the reports and the user instead."""
    try:
        audit = Audit() if _governing.is_audited() else None
        recording: AbstractContextManager[list[Any]] = ozblas.record() if recorded else nullcontext([])
        # The caller's error state is for the call as a whole, and numpy.linalg sets one that raises.
        with np.errstate(all="ignore"), recording as products:
            start = time.perf_counter()
            compute(audit)
            seconds = time.perf_counter() - start
    except Declined:
        raise
    except Exception as error:
        if _from_signal_handler(error):
            raise
        failure = f"{type(error).__name__}: {error}"
    else:
        row = products_row(name, shape, seconds - (audit.seconds if audit else 0), products)
        if audit:
            errors = {"error": audit.error, "native_error": audit.native_error}
            row = dataclasses.replace(row, normwise_error=audit.normwise_error, **errors)  # type: ignore[arg-type]
        return row, products
    add_row(Row(name, shape, failure=failure))
    warn(f"ozblas could not emulate {name} and used the native routine ({failure})", RuntimeWarning)
    return None


def _emulate(
    name: str,
    shape: tuple[int, ...],
    compute: Callable[[Settings, Audit | None], Results],
    counts_operations: bool = False,
) -> _Answer:
    """Run `compute` for a hook, which counts the call."""
    if not _governing.open_sessions or is_own.get():
        return UNCOUNTED
    results: Results = []

    def governed(audit: Audit | None) -> None:
        if (governing := _governing.governing()) is None:
            raise Declined("not covered")
        results.extend(compute(governing[1], audit))

    try:
        done = _run(name, shape, governed)
    except Declined as reason:
        add_row(Row(name, shape, {str(reason): 1}))
        return UNCOUNTED
    if done is None:
        return OUTCOMES.index("failed")
    row, products = done
    if counts_operations:
        operations = min(operations_of(products), DRIVERS[name].operations(shape))
        row = dataclasses.replace(row, level3_operations=operations, emulated_operations=operations)
    add_row(row)
    return results


def _numpy_product(routine: str, a: np.ndarray, b: np.ndarray, out: np.ndarray) -> bool:
    """The handler for NumPy's own loops."""
    if (governing := _governing.governing()) is None:
        return False
    (session, settings), (calls, m, n), k = governing, out.shape, a.shape[-1]
    name, shape, rule = loop_name(routine, out.dtype), (m, n, k), session.rules.get(out.dtype)
    integers = out.dtype.kind in "biu"
    if not _loop_rules.takes(rule, shape):  # it is here for another thread's block
        if not (integers or (hooks and out.dtype.char in "fdFD")):
            add_row(Row(name, shape, {"not covered": calls}))
        return False
    if integers and not _gains.integers_gain(a, b, session.settings):
        return False
    if (
        session.fast
        and out.dtype.char in "dD"
        and not _gains.is_ordinary(a[0], b[0], _governing.as_options(settings))
    ):
        return False
    # A record takes longer than a tiny product, and makes a stack go matrix by matrix.
    recorded = m * n * k > (2**14 if calls == 1 else 2**20)
    done = _run(name, shape, functools.partial(_numpy_products.multiply, a, b, out, settings), recorded)
    if done is None:
        add_row(Row(name, shape, {"failed": calls}))
        return False
    operations = calls * m * n * k * (8 if out.dtype.kind == "c" else 2)
    add_row(
        dataclasses.replace(
            done[0],
            emulated=calls,
            rounded=calls if integers or settings.slices == "exact" else 0,
            operations=operations,
            level3_operations=operations if min(m, n) > 1 else 0,
            emulated_operations=operations,
        )
    )
    return True


def _policy() -> _Answer:
    _governing.update_thread_policy()
    return UNCOUNTED


def _product(name: str, dimensions: tuple[int, ...], *fields: Any) -> _Answer:
    product, small = Product(*fields[:-1]), fields[-1]

    def compute(settings: Settings, audit: Audit | None) -> Results:
        # Only an audit brings a small product here, and it must get the bits that the hook would have given it.
        if small:
            settings = dataclasses.replace(settings, slices="exact", rtol=None, scheme="auto")
        return product.compute(settings, audit)

    return _emulate(name, shape_of(name, dimensions), compute)


def _bridge(hook: int, frame: int) -> _Answer:
    call = Call(*_import_slots.drivers[hook], frame)

    def compute(settings: Settings, audit: Audit | None) -> Results:
        if min(call.shape) <= 0:
            raise Declined("empty" if min(call.shape) == 0 else "invalid argument")
        # Imported on first use: a program that only multiplies never pays for importing SciPy.
        emulation = getattr(import_module("._emulation._lapack", __package__), call.routine.name)
        with ozblas.config(**_governing.as_options(settings)), audit.watching() if audit else nullcontext():
            emulation(call)
        return call.results

    return _emulate(call.routine.name, call.shape, compute, counts_operations=True)


def _audit(hook: int, frame: int) -> _Answer:
    call = Call(*_import_slots.drivers[hook], frame)
    row = audit_driver(call, functools.partial(hooks.run_audited, hook, frame))
    if row is None:
        return UNCOUNTED
    add_row(row)
    return []


_HANDLERS: tuple[Callable[..., _Answer], ...] = _policy, _product, _bridge, _audit


def _noting_thread(handler: Callable[..., Any]) -> Callable[..., Any]:
    def handle(*arguments: Any) -> Any:
        thread = threading.get_ident()
        try:
            _busy_threads.append(thread)
            return handler(*arguments)
        finally:
            if thread in _busy_threads:
                _busy_threads.remove(thread)

    return handle


loop_handler = _noting_thread(_numpy_product)


def _register(main_thread: int | None) -> None:
    _busy_threads.clear()
    if hooks:
        hooks.set_handlers(tuple(map(_noting_thread, _HANDLERS)), main_thread)


def wait_for_other_threads() -> None:
    """At exit, Python ends a daemon thread by unwinding its stack. In the middle of a product that aborts."""
    while set(_busy_threads) - {threading.get_ident()}:
        time.sleep(0.005)


_register(threading.main_thread().ident)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _register(threading.get_ident()))
