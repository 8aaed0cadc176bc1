"""What Python does when a hook calls it. csrc/hooks/callback.h says what a handler returns.

After an exception the hook does the work natively, and the exception is raised once the call has returned.
"""

from __future__ import annotations

import atexit
import dataclasses
import functools
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from typing import Any

import numpy as np

import ozblas
from _ozblas_host.hooks import hooks
from _ozblas_host.own_calls import is_own
from ozblas._model._settings import Settings

from . import _session
from ._capture import _import_slots
from ._capture._routines import DRIVERS, shape_of
from ._counts import OUTCOMES, UNCOUNTED, operations_of, products_row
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


def _emulate(
    name: str,
    shape: tuple[int, ...],
    compute: Callable[[Settings, Audit | None], Results],
    counts_operations: bool = False,
) -> _Answer:
    """Run `compute`, and add its figures or its failure to the reports."""
    try:
        if (governing := _session.governing()) is None or is_own.get():
            return UNCOUNTED
        audit = Audit() if _session.is_audited() else None
        # The caller's error state is for the call as a whole, and numpy.linalg sets one that raises.
        with np.errstate(all="ignore"), ozblas.record() as products:
            start = time.perf_counter()
            results = compute(governing[1], audit)
            seconds = time.perf_counter() - start
    except Declined as reason:
        _session.add_row(Row(name, shape, {str(reason): 1}))
        return UNCOUNTED
    except Exception as error:
        if _from_signal_handler(error):
            raise
        failure = f"{type(error).__name__}: {error}"
    else:
        row = products_row(name, shape, seconds - (audit.seconds if audit else 0), products)
        if audit:
            errors = {"error": audit.error, "native_error": audit.native_error}
            row = dataclasses.replace(row, normwise_error=audit.normwise_error, **errors)  # type: ignore[arg-type]
        if counts_operations:
            operations = min(operations_of(products), DRIVERS[name].operations(shape))
            row = dataclasses.replace(row, level3_operations=operations, emulated_operations=operations)
        _session.add_row(row)
        return results
    _session.add_row(Row(name, shape, failure=failure))
    message = f"ozblas could not emulate {name} and used the native routine ({failure})"
    warnings.warn(message, RuntimeWarning, stacklevel=4)
    return OUTCOMES.index("failed")


def _policy() -> _Answer:
    _session.update_thread_policy()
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
        with ozblas.config(**_session.as_options(settings)), audit.watching() if audit else nullcontext():
            emulation(call)
        return call.results

    return _emulate(call.routine.name, call.shape, compute, counts_operations=True)


def _audit(hook: int, frame: int) -> _Answer:
    call = Call(*_import_slots.drivers[hook], frame)
    row = audit_driver(call, functools.partial(hooks.run_audited, hook, frame))
    if row is None:
        return UNCOUNTED
    _session.add_row(row)
    return []


_HANDLERS: tuple[Callable[..., _Answer], ...] = _policy, _product, _bridge, _audit


def _noting_thread(handler: Callable[..., _Answer]) -> Callable[..., _Answer]:
    def handle(*arguments: Any) -> _Answer:
        thread = threading.get_ident()
        try:
            _busy_threads.append(thread)
            return handler(*arguments)
        finally:
            if thread in _busy_threads:
                _busy_threads.remove(thread)

    return handle


def _register(main_thread: int | None) -> None:
    _busy_threads.clear()
    hooks.set_handlers(tuple(map(_noting_thread, _HANDLERS)), main_thread)


@atexit.register
def _finish() -> None:
    for session in _session.open_sessions:
        session.close()
    # Python ends a daemon thread by unwinding its stack, which aborts the process in the middle of a product.
    while set(_busy_threads) - {threading.get_ident()}:
        time.sleep(0.005)


_register(threading.main_thread().ident)
os.register_at_fork(after_in_child=lambda: _register(threading.get_ident()))
