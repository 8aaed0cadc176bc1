"""What the commands share: their error, the product options, and the memory check."""

from __future__ import annotations

import argparse
import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import ozblas


class CommandError(Exception):
    """Shown to the user as one line, with exit status 2."""


def slices(text: str) -> str | int | tuple[int, int]:
    if text.lower() in ("auto", "exact"):
        return text.lower()
    with suppress(ValueError):
        first, comma, second = text.partition(",")
        return (int(first), int(second)) if comma else int(first)
    raise argparse.ArgumentTypeError(f"{text!r} is not auto, exact, a count such as 6 or a pair such as 8,4")


def count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not an integer from 0 up")
    return int(text)


def positive(text: str) -> int:
    with suppress(ValueError):
        if int(text) > 0:
            return int(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")


_OPTIONS: dict[str, dict[str, Any]] = {
    "slices": {"type": slices, "help": "auto (the default), exact, a count such as 6, or a pair such as 8,4"},
    "rtol": {"type": float, "help": "the error that auto may make, relative to |A||B|"},
    "scheme": {"help": "auto, slices, moduli or pairwise"},
    "backend": {"help": "auto, native, numpy or cupy"},
    "kernel": {"help": "one of those that ozblas info lists"},
    "threads": {"type": positive, "help": "the most threads that a product may use"},
    "workspace": {"type": positive, "metavar": "BYTES", "help": "the most scratch memory for a product"},
}


def add_options(parser: argparse.ArgumentParser, without: tuple[str, ...] = ()) -> None:
    """Add the options of `ozblas.config`."""
    group = parser.add_argument_group("product options")
    for name, details in _OPTIONS.items():
        if name not in without:
            group.add_argument(f"--{name}", **details)


def options(args: argparse.Namespace) -> dict[str, Any]:
    """The product options that were given, checked together with those from the environment."""
    given = {name: value for name in _OPTIONS if (value := getattr(args, name, None)) is not None}
    try:
        with ozblas.config(**given):
            ozblas.dgemm(1.0, [[1.0]], [[1.0]])  # finds a back end that is valid but cannot run here
    except (ValueError, TypeError, RuntimeError, ImportError) as error:
        raise CommandError(error) from error
    return given


def _memory() -> float:
    """The bytes that this process can hope for, or infinity where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # a MEMORYSTATUSEX: its own size, and then the physical memory
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            limits.append(status[1])
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(container_limit).read_text()))
    return min(limits)


def check_fits(what: str, rows: int, columns: int, copies: int) -> None:
    """Refuse a float64 matrix of which the command's `copies` would not fit in memory."""
    needed, available = 8 * rows * columns * copies, _memory()
    if needed > available:
        raise CommandError(
            f"{what} is {rows} x {columns}; as a dense matrix with its working copies it needs "
            f"{needed // 2**30} GiB of memory, and there are {available / 2**30:.0f} GiB"
        )
