"""What the interposer did, by routine and shape."""

from __future__ import annotations

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from ._format import as_json, as_table, scientific

_SHAPES_SHOWN = 8
_AUDIT_LEGEND = "Errors are max |computed - exact| / (|A||B|), entry by entry; normwise is over max |A||B|."


@dataclass(frozen=True)
class Row:
    """The calls of one routine on one shape. docs/interposer.md describes the fields."""

    routine: str
    shape: tuple[int, ...]
    reasons: dict[str, int] = field(default_factory=dict)
    emulated: int = 0
    seconds: float = 0.0
    products: int = 0
    repaired: int = 0
    kappa: float | None = None
    error: float | None = None
    native_error: float | None = None
    normwise_error: float | None = None
    failure: str | None = None

    @property
    def passed_through(self) -> int:
        return sum(self.reasons.values())

    def __add__(self, other: Row) -> Row:
        return Row(
            self.routine,
            self.shape if self.shape == other.shape else (),
            dict(Counter(self.reasons) + Counter(other.reasons)) if other.reasons else self.reasons,
            self.emulated + other.emulated,
            self.seconds + other.seconds,
            self.products + other.products,
            self.repaired + other.repaired,
            _worst(self.kappa, other.kappa),
            _worst(self.error, other.error),
            _worst(self.native_error, other.native_error),
            _worst(self.normwise_error, other.normwise_error),
            self.failure or other.failure,
        )


def _worst(x: float | None, y: float | None) -> float | None:
    return x if y is None else y if x is None else max(x, y)


def _total(rows: Iterable[Row]) -> Row:
    return functools.reduce(Row.__add__, rows, Row("total", ()))


class Report:
    """The calls made while an `interpose` block was open. It can be read at any time.

    ``str(report)`` is a table and `to_json` has every row. `emulated` and `passed_through` count the calls.
    """

    def __init__(
        self,
        slices: str,
        min_size: int,
        audit: bool,
        lock: AbstractContextManager[Any],
        refresh: Callable[[], None],
    ) -> None:
        self._slices, self._min_size, self._audit = slices, min_size, audit
        self._lock, self._refresh = lock, refresh
        self._rows: dict[tuple[str, tuple[int, ...]], Row] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle is a snapshot: it has no lock, and `tuple` stands for a refresh that does nothing."""
        rows = {(row.routine, row.shape): row for row in self.rows}
        return {**vars(self), "_lock": nullcontext(), "_refresh": tuple, "_rows": rows}

    def _add(self, row: Row) -> None:
        key = row.routine, row.shape
        self._rows[key] = self._rows[key] + row if key in self._rows else row

    @property
    def rows(self) -> list[Row]:
        """One row for each routine and shape, by routine and then with the longest time first."""
        with self._lock:
            self._refresh()
            rows = list(self._rows.values())
        return sorted(rows, key=lambda row: (row.routine, -row.seconds, -row.passed_through, row.shape))

    @property
    def emulated(self) -> int:
        return sum(row.emulated for row in self.rows)

    @property
    def passed_through(self) -> int:
        return sum(row.passed_through for row in self.rows)

    def to_json(self) -> str:
        rows = self.rows
        total = _fields(_total(rows))
        del total["routine"], total["shape"]
        settings = {"slices": self._slices, "min_size": self._min_size, "audit": self._audit}
        return as_json({**settings, **total, "rows": [_fields(row) for row in rows]})

    def __repr__(self) -> str:
        rows = self.rows
        total = _total(rows)
        title = (
            f"ozblas (slices={self._slices}, min_size={self._min_size}): "
            f"{total.emulated} calls emulated, {total.passed_through} passed through"
        )
        if not rows:
            return f"{title}. No BLAS or LAPACK routine that the interposer knows was called."
        table = as_table(
            [self._cells(row) for row in _abridged(rows)], left=("routine", "shape", "why passed")
        )
        failures = sorted({f"{row.routine} failed: {row.failure}" for row in rows if row.failure})
        legend = [_AUDIT_LEGEND] if self._audit else []
        return "\n".join([title, table, *failures, *legend])

    def _cells(self, row: Row) -> dict[str, str]:
        errors = {
            "error": scientific(row.error),
            "native error": scientific(row.native_error),
            "normwise": scientific(row.normwise_error),
        }
        return {
            "routine": row.routine,
            "shape": " x ".join(map(str, row.shape)) or "others",
            "emulated": str(row.emulated),
            "passed": str(row.passed_through),
            "seconds": f"{row.seconds:.3f}" if row.emulated else "-",
            "worst kappa": scientific(row.kappa),
            "products": str(row.products),
            "repaired": str(row.repaired),
            **(errors if self._audit else {}),
            "why passed": ", ".join(row.reasons),
        }


def _fields(row: Row) -> dict[str, Any]:
    return {**dataclasses.asdict(row), "passed_through": row.passed_through}


def _abridged(rows: list[Row]) -> Iterable[Row]:
    """The first shapes of each routine, and one row for all its others."""
    for routine in dict.fromkeys(row.routine for row in rows):
        shaped = [row for row in rows if row.routine == routine and row.shape]
        others = [row for row in rows if row.routine == routine and not row.shape] + shaped[_SHAPES_SHOWN:]
        yield from shaped[:_SHAPES_SHOWN]
        if others:
            yield functools.reduce(Row.__add__, others)
