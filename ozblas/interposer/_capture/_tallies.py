"""Counts the calls of the routines that have no hook, so that an exact run knows of every one that rounds."""

from __future__ import annotations

import re
from collections import Counter

from _ozblas_host.hooks import hooks

# These move numbers, compare real ones or answer questions. They round nothing.
_NO_ARITHMETIC = re.compile(r"[sdcz](copy|swap|lacpy|laset|laswp|lamch)|i[sd]amax|ila\w+|lsamen?|xerbla\w*")

_addresses: dict[tuple[int, str], int] = {}
_tallies: dict[int, tuple[str, str]] = {}

caveats: Counter[str] = Counter()
"""How often each cause of a caveat has arisen in this process. `take` brings it up to date."""


def counted(name: str, routine: int, caveat: str = "") -> int:
    """An address to call in place of `routine`, which counts the call and goes on there."""
    if _NO_ARITHMETIC.fullmatch(name):
        return routine
    if (routine, caveat) not in _addresses:
        number, _addresses[routine, caveat] = hooks.bind_tally(routine)
        _tallies[number] = name, caveat
    return _addresses[routine, caveat]


def take() -> Counter[str]:
    """The routines that have been called since the last time, and how often."""
    called: Counter[str] = Counter()
    for number, calls in hooks.take_tallies():
        name, caveat = _tallies[number]
        called[name] += calls
        if caveat:
            caveats[caveat] += calls
    return called
