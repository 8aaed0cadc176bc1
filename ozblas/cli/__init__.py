"""The ``ozblas`` command.

A command is a module with a docstring, whose first line is its summary, and two functions:
``add_arguments(parser)`` and ``run(args)``, which returns the exit status. It raises `CommandError` for what
the user can put right.

May import every other package of ozblas but `dask`, and `lapack_bridge`.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

import ozblas

from ._common import CommandError

__all__ = ["main"]

_COMMANDS = {
    "info": "._info",
    "hpl": "._hpl",
    "run": "._run",
    "inspect": "._inspect",
    "selftest": "._selftest",
}


class _Version(argparse.Action):
    """Unlike argparse's own, this looks the version up only when asked, which keeps every start quick."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("ozblas", ozblas.__version__)
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    # Abbreviations are off because they would claim the options of the program given to `run`.
    description = "Certified float64 matrix products from exact int8 products, under NumPy and SciPy."
    parser = argparse.ArgumentParser("ozblas", description=description, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module_name in _COMMANDS.items():
        module = import_module(module_name, __name__)
        text = module.__doc__ or ""
        command = commands.add_parser(
            name, help=text.partition("\n")[0], description=text, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default the process's own, and return the exit status."""
    args = _parser().parse_args(argv)
    args.owns_process = argv is None  # only then may a command start the process again
    try:
        status = args.run(args)
        if args.command != "run":  # whose output is the program's
            sys.stdout.flush()
        return status
    except BrokenPipeError:  # the reader has seen enough, as `head` has; Python would flush again at its end
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141  # what a shell shows for a program that SIGPIPE has ended
    except (CommandError, MemoryError) as error:
        print(f"ozblas {args.command}: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        if not args.owns_process:
            return 130
        # Python then ends by SIGINT. After a plain exit, a shell would go on with the next command of its loop.
        sys.excepthook = lambda *_: None
        raise
