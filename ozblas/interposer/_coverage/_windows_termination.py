"""What SIGTERM is elsewhere: lets a child process on Windows save its report before its parent ends it.

Windows ends a process without notice, and a pool of workers ends them so. Each process of a run therefore waits on a
named event, and sets a child's event before it ends that child.
"""

from __future__ import annotations

import _thread
import ctypes
import importlib
import os
from collections.abc import Callable
from typing import Any

from .._capture._wrapping import Wrapping

_FOR_EVER = 0xFFFF_FFFF
_MAY_SET_AND_WAIT = 0x0010_0002  # SYNCHRONIZE | EVENT_MODIFY_STATE


def _call(name: str, *arguments: Any) -> int:
    """Calls a function of Windows whose arguments and result are all words."""
    function = ctypes.CDLL("kernel32")[name]
    function.restype = ctypes.c_void_p
    return function(*(ctypes.c_void_p(x) if isinstance(x, int) else x for x in arguments)) or 0


def _event_names(process: int) -> list[str]:
    return [f"ozblas-{process}-{step}" for step in ("asked", "finished")]


def before_termination(finish: Callable[[], object], patience_seconds: int) -> None:
    """Have `finish` called if our parent ends this process, and give our own children as long for theirs."""
    asked, finished = (_call("CreateEventW", None, 1, 0, name) for name in _event_names(os.getpid()))

    def wait() -> None:
        _call("WaitForSingleObject", asked, _FOR_EVER)
        try:
            finish()
        finally:
            _call("SetEvent", finished)

    def terminate(original: Callable[[int, int], None], child: int, status: int) -> None:
        names = _event_names(_call("GetProcessId", child) & 0xFFFF_FFFF)
        events = [_call("OpenEventW", _MAY_SET_AND_WAIT, 0, name) for name in names]
        if all(events):
            _call("SetEvent", events[0])
            either = (ctypes.c_void_p * 2)(events[1], child)
            _call("WaitForMultipleObjects", 2, either, 0, 1000 * patience_seconds)
        for event in filter(None, events):
            _call("CloseHandle", event)
        original(child, status)

    if asked and finished:
        _thread.start_new_thread(wait, ())
    Wrapping({(importlib.import_module("_winapi"), "TerminateProcess"): terminate}).start()
