"""Runs another program as a child that stands in for this process, so that the report can follow its end."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ozblas.interposer._capture._wrapping import Wrapping


def run_to_end(path: str, arguments: Sequence[Any], environment: Mapping[Any, Any] | None = None) -> int:
    """The program's exit status, as a shell would give it."""
    child = subprocess.Popen(arguments, executable=os.path.abspath(path), env=environment, close_fds=False)
    # The terminal sends Ctrl-C to the child too, which decides what it means.
    handlers: dict[int, Any] = {signal.SIGINT: lambda *_: None, signal.SIGTERM: lambda *_: child.terminate()}
    if threading.current_thread() is not threading.main_thread():
        handlers.clear()
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        status = child.wait()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    return status if status >= 0 else 128 - status


def outlast_exec() -> None:
    """Have this process wait for a program that it replaces itself with, as the `jupyter` command does."""
    process = os.getpid()

    def replace(original: Callable[..., Any], path: Any, argv: Any, env: Any = None) -> None:
        if os.getpid() != process or isinstance(path, int):  # a forked child, or an open file
            original(path, argv, *([] if env is None else [env]))
        os._exit(run_to_end(path, argv, env))

    Wrapping({(os, "execv"): replace, (os, "execve"): replace}).start()
