"""Run an unmodified Python program with NumPy's and SciPy's BLAS and LAPACK calls on ozblas.

The program's arguments, output and exit status are its own. The report goes to standard error.
"""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import pkgutil
import runpy
import sys
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import TextIO

import ozblas
from ozblas.interposer import Report

from ._common import CommandError, add_options, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] (SCRIPT | -m MODULE | -c CODE) [ARGUMENT ...]"
    parser.add_argument("program", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("-m", dest="module", action="store_true", help="run a module, as python -m does")
    kind.add_argument("-c", dest="code", action="store_true", help="run a string, as python -c does")
    parser.add_argument(
        "--min-size",
        type=int,
        metavar="N",
        help="leave calls native whose largest dimension is smaller (default 128; 0 with --slices exact)",
    )
    parser.add_argument(
        "--audit", action="store_true", help="measure each product's error, and native BLAS's"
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


def _write(report: Report, as_json: bool, stream: TextIO, process: int) -> None:
    if os.getpid() == process:  # a forked child inherits the exit handlers
        with suppress(AttributeError, OSError, ValueError):
            sys.stdout.flush()
        print(report.to_json() if as_json else report, file=stream, flush=True)
        stream.close()


def run(args: argparse.Namespace) -> int:
    program = args.program[1:] if args.program[:1] == ["--"] else args.program
    if not program:
        raise CommandError("nothing to run; give a script, -m MODULE or -c CODE")
    if not (args.module or args.code or os.path.exists(program[0])):
        hint = "; leave it out" if program[0].startswith("python") else ""
        raise CommandError(f"there is no script {program[0]!r}{hint}")
    try:
        report = ozblas.install(args.min_size, audit=args.audit, **options(args))
        # Opened now: the program may change its folder, or redirect or close standard error.
        stream = open(args.report or os.dup(2), "w")  # noqa: SIM115
    except (RuntimeError, ValueError) as error:
        raise CommandError(error) from error
    except OSError as error:
        ozblas.uninstall()
        raise CommandError(f"cannot write the report: {error}") from error
    # Exit handlers run last to first, after the threads have ended, so the report misses nothing.
    atexit.register(_write, report, args.json, stream, os.getpid())
    try:
        _start(args, program[0], program[1:])
    except (Exception, KeyboardInterrupt) as error:
        _show(error)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0
