"""Which files this process has in memory, and where."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .hooks import hooks


class Piece(NamedTuple):
    """A stretch of addresses, and its file. qemu does not show the `x` of executable ones in `permissions`."""

    span: range
    permissions: str
    path: str


def readable_memory() -> Iterator[Piece]:
    """On Windows each library is one piece. It is empty on other systems that have no /proc."""
    if hooks and os.name == "nt":
        yield from (
            Piece(range(*span), "r-xp", Path(path).as_posix()) for path, span in hooks.loaded_libraries()
        )
        return
    maps = Path("/proc/self/maps")
    for line in maps.read_bytes().splitlines() if maps.exists() else ():
        span, permissions, *_, path = line.split(maxsplit=5)
        if b"r" in permissions:
            yield Piece(
                range(*(int(end, 16) for end in span.split(b"-"))), permissions.decode(), os.fsdecode(path)
            )
