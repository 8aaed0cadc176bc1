"""Runs programs on request, in a process that may be under `ozblas run`.

Each line of standard input is ``NAME N OFFSET``. The answer is a line of JSON.
"""

from __future__ import annotations

import hashlib
import inspect
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from ._inputs import Inputs

GROUPS = ("dense", "sparse", "small_calls", "fits")
ON_REQUEST = ("other_types",)
MODES = {
    "exact": ("--slices", "exact"),
    "reproducible": ("--reproducible",),
    "pinned": ("--reproducible", "--min-size", "inf"),
}
"""Those that promise the same bits."""
FLAGS = {
    **MODES,
    "rounded": ("--exact",),
    "refined": ("--refine",),
    "audited": ("--slices", "4", "--audit"),
    "fast": ("--fast",),
    "plain": (),
}


def names(wanted: Sequence[str]) -> list[str]:
    """The programs, as ``group.function``, whose name contains one of `wanted`; those of `GROUPS` if it is empty."""
    found = [
        f"{group}.{name}"
        for group in GROUPS + ON_REQUEST * bool(wanted)
        for name, function in vars(import_module(f".{group}", __package__)).items()
        if inspect.isfunction(function) and function.__module__.endswith(group) and name[0] != "_"
    ]
    chosen = [name for name in found if not wanted or any(part in name for part in wanted)]
    return chosen or sys.exit(f"no program matches {wanted}; they are {', '.join(found)}")


class Child:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self.process = process

    def run(self, name: str, n: int, offset: int = 0) -> dict[str, Any]:
        """The program's `seconds`, its `cpu_seconds` and a `digest` of its results."""
        assert self.process.stdin and self.process.stdout
        print(name, n, offset, file=self.process.stdin, flush=True)
        return json.loads(self.process.stdout.readline() or sys.exit(f"{name} ended {self.process.args!r}"))


@contextmanager
def child(mode: str | None, python: Sequence[str] = (sys.executable,), **variables: str) -> Iterator[Child]:
    """A process in a mode of `FLAGS`, or a native one. Only that process gets the `variables`."""
    run = ["-m", "ozblas", "run", *FLAGS[mode], "--report", os.devnull] if mode else []
    command, pipe = [*python, *run, "-m", __name__], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=os.environ | variables) as process:
        yield Child(process)


def _bytes(result: Any) -> bytes:
    return b"".join(map(_bytes, result)) if isinstance(result, tuple) else np.asarray(result).tobytes()


def _serve() -> None:
    warnings.filterwarnings("ignore", module="sklearn|statsmodels")  # some fits are cut short on purpose
    held = []
    for name, n, offset in map(str.split, sys.stdin):
        group, function = name.split(".")
        work = getattr(import_module(f".{group}", __package__), function)(Inputs(int(n), int(offset)))
        held.append(bytearray(4112 * int(offset)))  # moves the arrays that the work allocates too
        start, cpu_start = time.perf_counter(), time.process_time()
        result = work()
        times = {"seconds": time.perf_counter() - start, "cpu_seconds": time.process_time() - cpu_start}
        print(json.dumps({**times, "digest": hashlib.sha256(_bytes(result)).hexdigest()}), flush=True)


if __name__ == "__main__":
    _serve()
