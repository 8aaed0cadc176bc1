"""Calls a function when the process ends: normally, by `os._exit` or by SIGTERM."""

from __future__ import annotations

import atexit
import ctypes
import functools
import os
import signal
import threading
from collections.abc import Callable

from _ozblas_host.hooks import hooks

from . import _windows_termination

_PATIENCE_SECONDS = 10  # how long SIGTERM may wait for compiled code that holds the GIL

_actions: list[Callable[[bool], None]] = []
_verdicts: list[Callable[[], int]] = []
_finishing = threading.Lock()
_terminated = False
_exit = os._exit
_compiled = ctypes.PyDLL(hooks.__file__) if hooks and os.name == "posix" else None


def at_end(action: Callable[[bool], None]) -> None:
    """Have `action` called once, in forked children too. Its argument says whether SIGTERM was the cause."""
    if not _actions:
        atexit.register(_at_exit)
        os._exit = _exit_now  # type: ignore[assignment]
        on_main_thread = threading.current_thread() is threading.main_thread()
        if on_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, _on_termination)
            if _compiled:
                _compiled.ozblas_insist_on_termination(_PATIENCE_SECONDS, _from_another_thread)
        if os.name == "nt":
            _windows_termination.before_termination(_finish_and_wait, _PATIENCE_SECONDS)
    _actions.append(action)


def on_success(verdict: Callable[[], int]) -> None:
    """If the program succeeds, have the exit status be what `verdict` returns once the actions have run."""
    _verdicts.append(verdict)


def status_after_success() -> int:
    """The exit status of a program that has come to its end without an error."""
    if not _verdicts:
        return 0
    # An exit handler cannot change the status, so do now what Python would do next.
    threading._shutdown()  # type: ignore[attr-defined]
    atexit._run_exitfuncs()
    return _verdicts[-1]()


def _finish() -> None:
    """Does nothing if an earlier call is still at work. That call then obeys any SIGTERM."""
    if not _finishing.acquire(blocking=False):
        return
    try:
        while _actions:
            _actions.pop()(_terminated)
    finally:
        _finishing.release()
        if _terminated:
            _terminate()


def _finish_and_wait() -> None:
    _finish()
    with _finishing:  # which another thread holds if it came first
        pass


def _terminate() -> None:
    """End by SIGTERM. Python can do that on its main thread only, and compiled code may have used another."""
    if _compiled:
        _compiled.ozblas_terminate()
    elif threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
    else:
        signal.raise_signal(signal.SIGTERM)


def _at_exit() -> None:
    _finish()
    if signal.getsignal(signal.SIGTERM) is _on_termination:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@functools.wraps(_exit, assigned=("__name__", "__doc__"))
def _exit_now(status: int) -> None:
    try:
        _finish()
        if status == 0 and _verdicts:
            status = _verdicts[-1]()
    finally:
        _exit(status)


def _on_termination(*_: object) -> None:
    global _terminated
    _terminated = True
    _finish()


_from_another_thread = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_on_termination)
