"""Run an unmodified Python program with NumPy's and SciPy's BLAS and LAPACK calls on ozblas.

The program's arguments, output and exit status are its own. The report goes to standard error.
"""

from __future__ import annotations

import argparse
import builtins
import functools
import math
import os
import pkgutil
import re
import runpy
import shutil
import sys
import sysconfig
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TextIO

import ozblas
from ozblas.interposer._modes import spelled_out, wants_pinning

from . import _other_program
from ._common import CommandError, add_options, options

if TYPE_CHECKING:
    from ozblas.interposer._workers import Member

_RESTARTS_VARIABLE = "_OZBLAS_RESTARTS"
CHECK_FAILED = 90  # clear of the statuses of Python, pytest, sysexits.h and the shell


def _min_size(text: str) -> float:
    with suppress(ValueError):
        return math.inf if text.lower() in ("inf", "infinity") else int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor inf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] (SCRIPT | COMMAND | -m MODULE | -c CODE) [ARGUMENT ...]"
    parser.add_argument("program", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("-m", dest="module", action="store_true", help="run a module, as python -m does")
    kind.add_argument("-c", dest="code", action="store_true", help="run a string, as python -c does")
    parser.add_argument(
        "--exact",
        action="store_true",
        help="round every product and decomposition correctly: the same bits on any system",
    )
    parser.add_argument(
        "--pinned",
        action="store_true",
        help="emulate nothing, but hold BLAS to one kernel: the same bits on other CPUs and thread counts",
    )
    parser.add_argument(
        "--fast", action="store_true", help="take only the calls that ozblas does faster on this machine"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help=f"exit with status {CHECK_FAILED} if the program succeeds but the report's verdict is no",
    )
    parser.add_argument(
        "--min-size",
        type=_min_size,
        metavar="N",
        help="do not emulate calls whose largest dimension is smaller; inf emulates nothing "
        "(default 128; 0 with --slices exact)",
    )
    parser.add_argument(
        "--reproducible",
        action=argparse.BooleanOptionalAction,
        help="give the same bits on every thread count and x86-64 CPU with AVX2 (on with --slices exact)",
    )
    parser.add_argument(
        "--refine", action="store_true", help="refine solves and decompositions to the last bit"
    )
    parser.add_argument(
        "--audit", action="store_true", help="compare the errors with those of native BLAS and LAPACK"
    )
    parser.add_argument("--json", action="store_true", help="report in JSON, with every shape")
    parser.add_argument("--report", metavar="FILE", help="report to this file instead of standard error")
    add_options(parser)


def _execute(source: str | bytes, filename: str, **names: object) -> None:
    # Unlike runpy's, this module stays __main__ for the threads and exit handlers that outlive the script.
    main = sys.modules["__main__"] = ModuleType("__main__")
    vars(main).update(names, __builtins__=builtins)
    exec(compile(source, filename, "exec", dont_inherit=True), vars(main))


def _start(args: argparse.Namespace, target: str, arguments: list[str]) -> None:
    """Do what the interpreter does with its command line."""
    sys.argv = ["-c" if args.code else target, *arguments]
    script = not (args.module or args.code)
    if not getattr(sys.flags, "safe_path", False):
        sys.path[0] = (
            os.path.dirname(os.path.realpath(target)) if script else "" if args.code else os.getcwd()
        )
    if args.module:
        runpy.run_module(target, run_name="__main__", alter_sys=True)
    elif args.code:
        _execute(target, "<string>")
    elif pkgutil.get_importer(target) is not None or target.endswith(".pyc"):  # a folder or a zip file
        runpy.run_path(target, run_name="__main__")
    else:
        path = os.path.abspath(target)
        _execute(Path(path).read_bytes(), path, __file__=path, __loader__=SourceFileLoader("__main__", path))


def _show(error: BaseException) -> None:
    """Print an uncaught exception as the interpreter would, without our own frames."""
    trace = error.__traceback__
    while trace is not None and trace.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
        trace = trace.tb_next
    sys.excepthook(type(error), error.with_traceback(trace), trace)


def _write(member: Member, as_json: bool, stream: TextIO, terminated: bool) -> None:
    if member.first:  # a forked child inherits this call
        with suppress(AttributeError, OSError, RuntimeError, ValueError):
            sys.stdout.flush()
        member.collect(terminated)
        print(member.report.to_json() if as_json else member.report, file=stream, flush=True)
        stream.close()


def _find_program(name: str) -> tuple[str, bool]:
    """The file of this name or else the installed command, and whether it is for Python to run."""
    from ozblas.interposer._coverage._child_processes import is_python

    if re.fullmatch(r"python[\d.]*(\.exe)?", os.path.basename(name)) and not os.path.exists(name):
        raise CommandError(f"there is no script {name!r}; leave it out")
    if os.path.exists(name):
        start = b""
        if os.path.isfile(name) and os.access(name, os.X_OK | os.R_OK):
            with open(name, "rb") as file:
                start = file.read(4)
        foreign = start == b"\x7fELF" or (
            start.startswith((b"#!", b"MZ\x90")) and not is_python(os.path.abspath(name))
        )
        return name, name.endswith(".py") or not foreign
    command = shutil.which(name, path=os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]))
    if command is None:
        raise CommandError(f"there is no script {name!r}, and no command of that name")
    return command, is_python(command)


def _run_command(member: Member, path: str, arguments: list[str]) -> None:
    """Run a command such as `make`, whose Python processes are covered as any child is."""
    status = _other_program.run_to_end(path, arguments)
    if not any(member.folder.glob("*")):
        member.report._add_caveat(
            f"{arguments[0]} started no Python process that used NumPy, so ozblas saw none of its work.",
            varies=True,
        )
    sys.exit(status)


def _cap_numpy() -> None:
    """Start this command again if NumPy, which ozblas has already loaded, is not held at AVX2."""
    from ozblas.interposer._coverage import _numpy_dispatch

    restarts = int(os.environ.pop(_RESTARTS_VARIABLE, "0"))
    environment = _numpy_dispatch.capped(os.environ)
    if environment is not None and restarts < 2:
        with suppress(OSError):  # the report then says that NumPy was not held
            os.execve(sys.executable, sys.orig_argv, {**environment, _RESTARTS_VARIABLE: str(restarts + 1)})


def _install_arguments(args: argparse.Namespace) -> dict[str, Any]:
    names = "min_size", "exact", "pinned", "fast", "audit", "refine", "reproducible"
    try:
        arguments = spelled_out(**{name: getattr(args, name) for name in names}, **options(args))
    except ValueError as error:
        raise CommandError(error) from error
    if args.check and not (args.exact or wants_pinning(arguments)):
        raise CommandError("--check has no verdict to check; add --exact, --pinned or --reproducible")
    return arguments


def run(args: argparse.Namespace) -> int:
    program = args.program[1:] if args.program[:1] == ["--"] else args.program
    if not program:
        raise CommandError("nothing to run; give a script, -m MODULE or -c CODE")
    target, in_python = (program[0], True) if args.module or args.code else _find_program(program[0])
    arguments = _install_arguments(args)
    # On Windows a process cannot replace itself.
    if args.owns_process and os.name == "posix" and wants_pinning(arguments):
        _cap_numpy()
    try:
        report = ozblas.install(**arguments)
        # Opened now: the program may change its folder, or redirect or close standard error.
        stream = open(args.report or os.dup(2), "w")  # noqa: SIM115
    except (RuntimeError, ValueError) as error:
        raise CommandError(error) from error
    except OSError as error:
        ozblas.uninstall()
        raise CommandError(f"cannot write the report: {error}") from error
    from ozblas.interposer import _workers
    from ozblas.interposer._coverage import _process_exit

    member = _workers.lead(report, arguments)
    # Exit handlers run last to first, after the threads have ended, so the report misses nothing.
    _process_exit.at_end(functools.partial(_write, member, args.json, stream))
    if args.check:
        _process_exit.on_success(lambda: CHECK_FAILED if member.first and not report._passes_check else 0)
    _other_program.outlast_exec()
    try:
        if in_python:
            _start(args, target, program[1:])
        else:
            _run_command(member, target, program)
    except SystemExit as request:
        if not (args.check and request.code in (None, 0)):
            raise
    except (Exception, KeyboardInterrupt) as error:
        _show(error)
        if isinstance(error, KeyboardInterrupt):
            raise
        return 1
    return _process_exit.status_after_success()
