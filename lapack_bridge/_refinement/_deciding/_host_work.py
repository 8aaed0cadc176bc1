"""Where refinement runs: on the host, out of the interposer's sight, and reporting its progress."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from _ozblas_host.own_calls import own_calls

from ..._arithmetic._products import meter
from ..._call._job import Job
from ..._call._rounding_request import fall_short, result_type, with_parts
from ..._panels._complex_parts import Array
from ._loop import Decision, Stalled


class HostWork:
    def __init__(self, job: Job, arrays: tuple[Array | None, ...]) -> None:
        self._job, self.real = job, result_type(*arrays)
        self.dtype = with_parts(self.real, *arrays)
        self.arrays: list[Any] = [None if a is None else job.panels.to_host(a) for a in arrays]
        self.shortfalls: list[str] = []

    def result(self, found: Decision | np.ndarray) -> Array:
        """An array where the arguments were. Its shortfall, if it has one, is warned of at the end."""
        if isinstance(found, Decision):
            self.shortfalls += filter(None, [found.shortfall])
            found = found.array
        return self._job.xp.asarray(found)


@contextmanager
def on_host(job: Job, *arrays: Array | None) -> Iterator[HostWork]:
    work, token = HostWork(job, arrays), meter.set(job.advance)
    job.expected += 12 * max(a.size * min(a.shape[-2:]) for a in work.arrays if a is not None)
    try:
        with own_calls():
            yield work
    finally:
        meter.reset(token)
    if work.shortfalls:
        fall_short(work.shortfalls[0])


def can_refine(job: Job, *arrays: Array | None) -> bool:
    """Whether there is an exact result to round. Otherwise it warns, and the caller goes on without refinement."""
    if all(a is None or job.is_finite(a) for a in arrays):
        return True
    fall_short("the problem holds infs or NaNs.")
    return False


def refined(job: Job, compute: Callable[[HostWork], Any], *arrays: Array | None) -> Any:
    """What `compute` returns on the host. Where it cannot begin, this warns and returns None."""
    if not can_refine(job, *arrays):
        return None
    try:
        with on_host(job, *arrays) as work:
            return compute(work)
    except Stalled as reason:
        fall_short(f"no digit of the result is certain. {reason}")
        return None
