"""Turns what has been counted, and the records of emulated products, into the rows of the open reports."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from _ozblas_host.hooks import hooks, lock

from ._capture import _numpy_loops, _tallies
from ._capture._routines import DRIVERS, shape_of
from ._reports._report import Report
from ._reports._row import ONLY_COUNTED, Row

# `enum class Outcome` of csrc/hooks/counts.h. All but the first and the last two are a report's reasons.
OUTCOMES = (
    "emulated",
    "under min_size",
    "not covered",
    "no large product",
    "empty",
    "invalid argument",
    "failed",
    "interrupted",
    "rounded",
    "uncounted",
)
UNCOUNTED = OUTCOMES.index("uncounted")

_MOST_NOTED = 4096

open_reports: list[Report] = []
_noted: deque[tuple[str, tuple[int, ...], str, float]] = deque()
"""Calls that Python has seen: the routine, the shape, the outcome and the seconds. Adding one needs no lock."""


def add_row(row: Row) -> None:
    with lock:
        for report in open_reports:
            report._add(_as_unrefined(row) if report._refine else row)


def collect() -> None:
    """Move the counts into the open reports."""
    for row in _take_rows():
        add_row(row)


def count(routine: str, shape: tuple[int, ...], outcome: str, seconds: float = 0.0) -> None:
    """Count a call that Python has seen. This is quick enough for the smallest."""
    _noted.append((routine, shape, outcome, seconds))
    if len(_noted) > _MOST_NOTED:
        with lock:
            collect()


def note_refined(
    routine: str,
    shape: tuple[int, ...],
    seconds: float,
    products: list[Any],
    warned: bool = False,
    reason: str | None = None,
) -> None:
    """Count a call of `numpy.linalg` or `scipy.linalg`. With a `reason` it was not refined."""
    count(routine, shape, reason or ("warned" if warned else "rounded"), seconds)
    if products:
        operations = operations_of(products)
        row = products_row(routine, shape, 0.0, products)
        add_row(dataclasses.replace(row, operations=operations, emulated_operations=operations))


def clear() -> None:
    """Empties the compiled tables. For use while no block is open."""
    _numpy_loops.clear_counts()
    if hooks:
        hooks.clear_counts()


def loop_name(routine: str, dtype: np.dtype[Any]) -> str:
    """A product that was seen in NumPy's own loops, as the report names it."""
    return f"{dtype.name if dtype.char not in 'gG' else dtype.type.__name__} {routine}"


def _take_rows() -> Iterator[Row]:
    """The calls since the last time."""
    times = defaultdict(list)
    for _ in range(len(_noted)):
        call = _noted.popleft()
        times[call[:3]].append(call[3])
    for kind, seconds in times.items():
        yield _row(*kind, len(seconds), seconds=sum(seconds))
    for routine, dtype, shape, outcome, calls, work in _numpy_loops.take_counts():
        # All that the loops compute themselves is correctly rounded.
        ending = "rounded" if OUTCOMES[outcome] == "emulated" else OUTCOMES[outcome]
        yield _row(loop_name(routine, dtype), shape or (), ending, calls, **_work(*work))
    if hooks:
        tallied = _tallies.take()
        yield from (_row(name, (), ONLY_COUNTED, calls) for name, calls in tallied.items())
        yield from _hooks_rows(tallied)


def _row(routine: str, shape: tuple[int, ...], outcome: str, calls: int, **work: Any) -> Row:
    """`outcome` is "emulated", "rounded", "warned", or the reason for which the calls were passed through."""
    if outcome in ("emulated", "rounded", "warned"):
        return Row(routine, shape, **{"emulated": calls, outcome: calls, **work})
    return Row(routine, shape, {outcome: calls} if calls else {}, **work)


def _hooks_rows(tallied: Counter[str]) -> Iterator[Row]:
    for name, dimensions, outcome, calls, (operations, *work) in hooks.take_counts():
        shape = shape_of(name, dimensions)
        if name in DRIVERS and shape and not operations:
            operations = calls * DRIVERS[name].operations(shape)
        # The pinned copy counts a routine such as dsymv a second time, as it enters.
        twice = min(calls, tallied[name])
        tallied[name] -= twice
        yield _row(name, shape, OUTCOMES[outcome], calls - twice, **_work(operations, *work))


def _work(operations: float, level3: int, emulated: int, nanoseconds: int) -> dict[str, float]:
    return {
        "seconds": nanoseconds * 1e-9,
        "operations": operations,
        "level3_operations": level3,
        "emulated_operations": emulated,
    }


def _as_unrefined(row: Row) -> Row:
    """The row for a report under `refine`, where a LAPACK call that is seen was not refined, whatever its size."""
    if row.routine not in DRIVERS or "under min_size" not in row.reasons:
        return row
    reasons = {
        "not refined" if reason == "under min_size" else reason: n for reason, n in row.reasons.items()
    }
    return dataclasses.replace(row, reasons=reasons)


def products_row(routine: str, shape: tuple[int, ...], seconds: float, products: list[Any]) -> Row:
    """What the records of `ozblas.record` add to a row. The call itself is counted apart."""
    return Row(
        routine,
        shape,
        seconds=seconds,
        products=sum(product.plan.products for product in products),
        repaired=sum(product.repaired for product in products),
        kappa=max((max(p.plan.kappa_a, p.plan.kappa_b) for p in products), default=None),
    )


def operations_of(products: list[Any]) -> int:
    return sum((1 if p.triangle else 2) * p.m * p.n * p.k for p in products)
