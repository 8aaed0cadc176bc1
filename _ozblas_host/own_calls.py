"""Marks the BLAS and LAPACK calls that ozblas and lapack_bridge make for themselves, which are never redirected."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

#: True inside `own_calls`.
is_own: ContextVar[bool] = ContextVar("ozblas.own_calls", default=False)

#: While an `interpose` block is open: each tells compiled code the same as `is_own`, and returns what that had.
listeners: list[Callable[[bool], bool]] = []


@contextmanager
def own_calls() -> Iterator[None]:
    """Keeps this thread's NumPy and SciPy calls from the interposer, and from the caller's `numpy.seterr`."""
    token = is_own.set(True)
    before = [(tell, tell(True)) for tell in listeners]
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        is_own.reset(token)
        for tell, value in before:
            tell(value)
