"""Counts the calls of the routines that have no hook, so that an exact run knows of every one that rounds."""

from __future__ import annotations

import re
from collections import Counter

from _ozblas_host.hooks import hooks

# These move numbers, compare real ones or answer questions. They round nothing.
_NO_ARITHMETIC = re.compile(r"[sdcz](copy|swap|lacpy|laset|laswp|lamch)|i[sd]amax|ila\w+|lsamen?|xerbla\w*")

_addresses: dict[int, int] = {}
_names: dict[int, str] = {}


def counted(name: str, routine: int) -> int:
    """An address to call in place of `routine`, which counts the call and goes on there."""
    if _NO_ARITHMETIC.fullmatch(name):
        return routine
    if routine not in _addresses:
        number, _addresses[routine] = hooks.bind_tally(routine)
        _names[number] = name
    return _addresses[routine]


def take() -> Counter[str]:
    """The routines that have been called since the last time, and how often."""
    called: Counter[str] = Counter()
    for number, calls in hooks.take_tallies():
        called[_names[number]] += calls
    return called
