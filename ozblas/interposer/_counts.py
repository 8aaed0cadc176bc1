"""Turns what has been counted, and the records of emulated products, into the rows of a report."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from _ozblas_host.hooks import hooks

from ._capture import _numpy_loops, _tallies
from ._capture._routines import DRIVERS, shape_of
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

noted: deque[tuple[str, tuple[int, ...], str, float]] = deque()
"""Calls that Python has seen: the routine, the shape, the outcome and the seconds. Adding one needs no lock."""


def clear() -> None:
    """Empties the compiled tables. For use while no block is open."""
    _numpy_loops.clear_counts()
    if hooks:
        hooks.clear_counts()


def loop_name(routine: str, dtype: np.dtype[Any]) -> str:
    """A product that was seen in NumPy's own loops, as the report names it."""
    return f"{dtype.name if dtype.char not in 'gG' else dtype.type.__name__} {routine}"


def take_rows() -> Iterator[Row]:
    """The calls since the last time."""
    times = defaultdict(list)
    for _ in range(len(noted)):
        call = noted.popleft()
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


def as_unrefined(row: Row) -> Row:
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
