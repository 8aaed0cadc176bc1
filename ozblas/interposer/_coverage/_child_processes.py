"""Notices Python processes that work for the program without being covered, and says so in open reports.

Python has no audit event for the call that multiprocessing and joblib start workers with, and an audit hook
could never be removed. So the few functions that start a program are wrapped while a report is open.
"""

from __future__ import annotations

import functools
import itertools
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._capture._wrapping import Wrapping
from .._reports._report import Report

RUN_VARIABLE = "_OZBLAS_RUN"
STARTUP_FOLDER = str(Path(__file__).parents[1] / "_startup")

_PYTHON = re.compile(r"(python|pypy)[\d.]*[a-z]?(\.exe)?", re.IGNORECASE)
_LAUNCHERS = {"sh", "bash", "dash", "env", "nice", "nohup", "taskset", "timeout", "mpiexec", "mpirun", "srun"}
_LAUNCHERS |= {"cmd", "cmd.exe", "mpiexec.exe"}
_IGNORES_PYTHONPATH = re.compile(r"-[bBdOqsuvP]*[EIS]")

_OUTSIDE_BLOCK = (
    "Another Python process worked while the block was open, and ozblas does not reach it. Start the "
    "program with `ozblas run`, or call ozblas.install() in each worker."
)
_ESCAPED_RUN = (
    "A Python process was started without ozblas, because it was given -E, -I or -S, or an environment "
    f"without our PYTHONPATH and {RUN_VARIABLE}. Pass both variables on, or start it with `ozblas run`."
)

_Environment = Mapping[Any, Any] | Sequence[bytes] | None
# Each function that starts a program, and how to find the command and the environment in its arguments.
_STARTERS: dict[tuple[Any, str], Any] = {
    (sys.modules.get("_posixsubprocess"), "fork_exec"): lambda *given: (given[0], given[5]),
    (subprocess, "_fork_exec"): lambda *given: (given[0], given[5]),
    (os, "posix_spawn"): lambda _, command, environment: (command, environment),
    (os, "posix_spawnp"): lambda _, command, environment: (command, environment),
    (os, "execve"): lambda _, command, environment: (command, environment),
    (os, "execv"): lambda _, command: (command, None),
    (os, "system"): lambda line: (["sh", line], None),
    (sys.modules.get("_winapi"), "CreateProcess"): lambda *given: (_windows_words(given[1]), given[6]),
}

run_report: Report | None = None
"""The report of `ozblas run`, which covers new interpreters through their environment."""

_watching: dict[Report, dict[int, int]] = {}  # with the CPU time of the processes that were there before


def watch(report: Report) -> None:
    """Note in `report` the Python processes that start from now on."""
    _watching[report] = dict(_descendants(os.getpid()))
    _starters.start()


def unwatch(report: Report) -> None:
    """Undo `watch`. It is safe to call this again."""
    _watching.pop(report, None)
    if not _watching:
        _starters.stop()


def look(report: Report) -> None:
    """Note the work of processes that are older than the block, such as the workers that joblib reuses."""
    for process, before in _watching.get(report, {}).items():
        with suppress(OSError):
            if _cpu_time(process) > before and _computes(process):
                report._add_caveat(_OUTSIDE_BLOCK, varies=True)


def _descendants(parent: int) -> Iterator[tuple[int, int]]:
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{parent}/task"):
            with suppress(OSError):
                for child in map(int, Path(f"/proc/{parent}/task/{thread}/children").read_bytes().split()):
                    yield child, _cpu_time(child)
                    yield from _descendants(child)


def _cpu_time(process: int) -> int:
    """In clock ticks, with the time of its children that have ended."""
    return sum(map(int, Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[11:15]))


def _computes(process: int) -> bool:
    """Whether a process has loaded NumPy, or starts workers that may."""
    folder = Path(f"/proc/{process}")
    return (
        b"multiprocessing.forkserver" in (folder / "cmdline").read_bytes()
        or b"_multiarray_umath" in (folder / "maps").read_bytes()
    )


def _start(read: Callable[..., Any], original: Callable[..., Any], /, *given: Any, **named: Any) -> Any:
    with suppress(TypeError, ValueError, IndexError):  # the original has the right error for these
        _note(*read(*given))
    return original(*given, **named)


_starters = Wrapping({place: functools.partial(_start, read) for place, read in _STARTERS.items()})


def _note(command: Sequence[Any], environment: _Environment) -> None:
    launcher, words = _split([os.fsdecode(word) for word in command])
    # Pools start a resource tracker beside their workers, and it computes nothing.
    if not words or any("resource_tracker" in word for word in words):
        return
    for report in list(_watching):
        if report is not run_report:
            report._add_caveat(_OUTSIDE_BLOCK, varies=True)
        elif not _covered(words, _as_left_by(launcher, _variables(environment))):
            report._add_caveat(_ESCAPED_RUN, varies=True)


def _windows_words(line: str) -> list[str]:
    """Windows passes a command as one line."""
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """A command's words before it starts Python, and from there on. The latter are none if it does not."""
    if os.path.basename(words[0]) in _LAUNCHERS:
        words = re.findall(r"[^\s;&|()]+", re.sub("['\"]", "", " ".join(words)))
    elif not is_python(words[0]):
        return [], []
    start = next((i for i, word in enumerate(words) if "=" not in word and is_python(word)), len(words))
    # A script's first line may have a launcher and options of its own.
    line = _first_line(words[start]) if start < len(words) else []
    for i, word in enumerate(line):
        if _PYTHON.fullmatch(os.path.basename(word)):
            return words[:start] + line[:i], [*line[i:], "-c", *words[start:]]
    return words[:start], words[start:]


def is_python(program: str) -> bool:
    """Whether `program` is the interpreter, or a script that names it at its top."""
    return bool(_PYTHON.fullmatch(os.path.basename(program)) or _first_line(program))


def _first_line(program: str) -> list[str]:
    """The command with which a script has itself run, if that names Python."""
    with suppress(OSError), open(shutil.which(program) or "", "rb") as file:
        # On Windows pip makes a program, which ends in that line and a zip file of the script.
        if file.name.lower().endswith(".exe"):
            lines = re.findall(rb"#!([^\n\0]*python[^\n\0]*)\s+PK\x03\x04", file.read(1 << 18))
            return _windows_words(os.fsdecode(lines[-1])) if lines else []
        # pip hands over through sh, in a second line, where the interpreter's path is long or has a space.
        if line := re.match(rb"#!(?:.*\n'''exec')?(.*python.*)", file.read(1024)):
            return re.sub("['\"]", "", os.fsdecode(line[1])).split()
    return []


def _variables(environment: _Environment) -> Mapping[str, str]:
    if environment is None:
        return os.environ
    if isinstance(environment, Mapping):
        return {os.fsdecode(name): os.fsdecode(value) for name, value in environment.items()}
    return dict(os.fsdecode(entry).partition("=")[::2] for entry in environment)


def _as_left_by(launcher: list[str], variables: Mapping[str, str]) -> Mapping[str, str]:
    """The variables that are left after a shell or `env` has set or removed some, as in ``PYTHONPATH=. python``."""
    variables = dict(variables)
    for before, word in itertools.pairwise(launcher):
        name, assigns, value = word.partition("=")
        if assigns:
            variables[name] = value.replace("${PYTHONPATH}", "$PYTHONPATH").replace(
                "$PYTHONPATH", variables.get("PYTHONPATH", "")
            )
        elif before in ("unset", "-u"):
            variables.pop(word, None)
        elif word == "-i" and os.path.basename(before) == "env":
            variables.clear()
    return variables


def _covered(words: list[str], variables: Mapping[str, str]) -> bool:
    """Whether the new interpreter will find our sitecustomize first, and the settings."""
    for word in words[1:] if _PYTHON.fullmatch(os.path.basename(words[0])) else ():
        if _IGNORES_PYTHONPATH.match(word):
            return False
        if word in ("-c", "-m") or word.endswith(".py"):
            break
    for folder in variables.get("PYTHONPATH", "").split(os.pathsep):
        if os.path.exists(os.path.join(folder, "sitecustomize.py")):
            return folder == STARTUP_FOLDER and RUN_VARIABLE in variables
    return False
