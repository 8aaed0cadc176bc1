"""Extends `ozblas run` to the program's child processes, and brings their reports back.

A new interpreter finds `_startup/sitecustomize.py` on its PYTHONPATH, and the settings in a variable. A
forked child inherits everything. Each child leaves its report in a private temporary folder.
"""

from __future__ import annotations

import json
import os
import pickle
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from . import install
from ._coverage import _child_processes, _process_exit
from ._reports._report import Report

_GRACE_SECONDS = 1.0  # for children that received the same SIGTERM to save their reports


class Member:
    """One process of the run. Until it ends, its file has the suffix ``.running``."""

    def __init__(self, report: Report, folder: str, *, first: bool) -> None:
        self.report, self.folder, self.name = report, Path(folder), _unique_name()
        self._process = os.getpid()
        self._first_process = self._process if first else None
        _child_processes.run_report = report
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork, after_in_child=self._after_fork)
        _process_exit.at_end(lambda _: self._save(".done"))
        self._save(".running")

    @property
    def first(self) -> bool:
        """Whether this is the process that `ozblas run` started."""
        return os.getpid() == self._first_process

    def _save(self, suffix: str) -> None:
        # SIGTERM can reach a forked child before _after_fork, while it still has its parent's name and counts.
        if self.first or os.getpid() != self._process:
            return
        path = self.folder / self.name
        with suppress(OSError):  # the run may have ended before this process
            path.write_bytes(pickle.dumps(self.report))
            path.replace(path.with_suffix(suffix))
            if suffix == ".done":
                path.with_suffix(".running").unlink()

    def _before_fork(self) -> None:
        # A fork server outlives the run, and has done all its own work before it forks.
        if _forked_by() == "multiprocessing.forkserver" and not (self.folder / f"{self.name}.done").exists():
            self._save(".done")

    def _after_fork(self) -> None:
        self.report._refresh()
        self.report._rows.clear()  # the parent reports those
        self.name, self._process = _unique_name(), os.getpid()
        if _forked_by() not in (
            "subprocess",
            _child_processes.__name__,
        ):  # which are about to replace this process
            self._save(".running")

    def collect(self, terminated: bool) -> None:
        """Add the children's reports to this one, and remove their folder."""
        deadline = time.monotonic() + _GRACE_SECONDS * terminated
        while time.monotonic() < deadline and any(self.folder.glob("*.running")):
            time.sleep(0.02)
        files = {path.stem: path for kind in ("running", "done") for path in self.folder.glob(f"*.{kind}")}
        for path in files.values():
            with suppress(FileNotFoundError):  # it has ended just now, and counts as unfinished
                self.report._merge(pickle.loads(path.read_bytes()))
        if unfinished := sum(path.suffix == ".running" for path in files.values()):
            self.report._add_caveat(
                f"The counts leave out {unfinished} child process{'es' * (unfinished > 1)} that had been killed "
                "or had not ended. The work there was covered all the same.",
                varies=False,
                unseen=True,
            )
        for path in self.folder.glob("*.failed"):
            self.report._add_caveat(path.read_text(errors="replace"), varies=True)
        if not self.folder.is_dir():
            self.report._add_caveat(
                f"Child processes could not report, because there was no folder {self.folder}. Set TMPDIR to "
                "a folder that can be written and that the program leaves alone.",
                varies=False,
                unseen=True,
            )
        shutil.rmtree(self.folder, ignore_errors=True)


def _unique_name() -> str:
    return f"{os.getpid()}-{time.monotonic_ns()}"  # process numbers alone are reused


def _forked_by() -> str | None:
    """The module that called fork, as seen from a fork handler."""
    caller = sys._getframe(1).f_back
    return caller.f_globals.get("__name__") if caller else None


def lead(report: Report, arguments: dict[str, Any]) -> Member:
    """Have this process's children call ``install(**arguments)``, and report here."""
    try:
        folder = tempfile.mkdtemp(prefix="ozblas-run-")
    except OSError:
        folder = os.path.join(os.devnull, "ozblas-run")
    paths = filter(None, [_child_processes.STARTUP_FOLDER, os.environ.get("PYTHONPATH")])
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)
    os.environ[_child_processes.RUN_VARIABLE] = json.dumps({"folder": folder, "arguments": arguments})
    return Member(report, folder, first=True)


@contextmanager
def leading(report: Report, arguments: dict[str, Any]) -> Iterator[Member]:
    """`lead`, for a run that ends before its process does."""
    variables = {name: os.environ.get(name) for name in ("PYTHONPATH", _child_processes.RUN_VARIABLE)}
    outer_report = _child_processes.run_report
    member = lead(report, arguments)

    def clear_away(terminated: bool = False) -> None:
        if member.first:
            shutil.rmtree(member.folder, ignore_errors=True)

    _process_exit.at_end(clear_away)
    try:
        yield member
    finally:
        clear_away()
        _child_processes.run_report = outer_report
        for name, value in variables.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def join(folder: str, arguments: dict[str, Any]) -> None:
    """Cover this new interpreter. Our sitecustomize calls this once NumPy has been imported."""
    arguments = {
        name: tuple(value) if isinstance(value, list) else value for name, value in arguments.items()
    }
    Member(install(**arguments), folder, first=False)
