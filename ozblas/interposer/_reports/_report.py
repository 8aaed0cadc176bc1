"""What the interposer did, by routine and shape."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from types import MappingProxyType
from typing import Any

from ._format import as_json
from ._row import Row, share, total_of
from ._summary import Summary


class Report:
    """The calls made while an `interpose` block was open. It can be read at any time.

    ``str(report)`` is a summary with a table, and `to_json` has every row.
    """

    # A report that an older version pickled has none of these.
    _pinned = _refine = _fast = _float64_loses = False
    _device = ""  # the kernel, or the back end if that has none
    _caveats: Mapping[str, bool] = MappingProxyType({})
    _limits: tuple[str, ...] = ()  # the caveats that hold for every program on this system
    _unseen = False  # whether some caveat is about calls that are missing from the rows
    _look: Callable[[], object] = tuple  # while the block is open, it adds the caveats that have arisen

    def __init__(
        self,
        slices: str,
        min_size: float,
        audit: bool,
        lock: AbstractContextManager[Any],
        refresh: Callable[[], object],
        *,
        reproducible: bool = False,
        refine: bool = False,
        fast: bool = False,
    ) -> None:
        self._slices, self._min_size, self._audit = slices, min_size, audit
        self._pinned, self._refine, self._fast = reproducible, refine, fast
        self._lock, self._refresh = lock, refresh
        self._rows: dict[tuple[str, tuple[int, ...]], Row] = {}
        self._caveats = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle is a snapshot: it has no lock, and `tuple` stands for a refresh that does nothing."""
        with self._lock:
            self._current_caveats()
            idle = {"_lock": nullcontext(), "_refresh": tuple, "_look": tuple}
            return {**vars(self), **idle, "_rows": dict(self._rows)}

    def _add(self, row: Row) -> None:
        key = row.routine, row.shape
        self._rows[key] = self._rows[key] + row if key in self._rows else row

    def _add_caveat(self, sentence: str, varies: bool, unseen: bool | None = None) -> None:
        """Note something that was not covered.

        `varies` says that it may have changed the results' bits, which spoils `reproducible`. `unseen` says that
        calls are missing from the rows, which spoils `exact`. Left out, it is the same as `varies`.
        """
        with self._lock:
            self._unseen |= varies if unseen is None else unseen
            self._caveats = {**self._caveats, sentence: varies or self._caveats.get(sentence, False)}

    def _add_limit(self, sentence: str, varies: bool, unseen: bool = False) -> None:
        """Note a caveat that comes from this system, and not from what the program did."""
        self._add_caveat(sentence, varies, unseen)
        self._limits = tuple(dict.fromkeys((*self._limits, sentence)))

    def _merge(self, other: Report) -> None:
        """Count the work of a child process, and take over its caveats."""
        rows = other.rows
        with self._lock:
            for row in rows:
                self._add(row)
            for sentence, varies in other._caveats.items():
                self._add_caveat(sentence, varies, unseen=other._unseen)
            if self._pinned and not other._pinned:
                self._add_caveat(
                    "A child process could not pin its BLAS to one kernel.", varies=True, unseen=False
                )

    def _current_caveats(self) -> Mapping[str, bool]:
        with self._lock:
            self._refresh()
            self._look()
            return self._caveats

    @property
    def _is_open(self) -> bool:
        return self._look is not tuple

    @property
    def rows(self) -> list[Row]:
        """One row for each routine and shape, by routine and then with the longest time first."""
        with self._lock:
            self._refresh()
            rows = list(self._rows.values())
        return sorted(rows, key=lambda row: (row.routine, -row.seconds, -row.passed_through, row.shape))

    @property
    def emulated(self) -> int:
        """The number of calls that ozblas computed."""
        return sum(row.emulated for row in self.rows)

    @property
    def passed_through(self) -> int:
        """The number of calls that were left to BLAS or LAPACK."""
        return sum(row.passed_through for row in self.rows)

    @property
    def emulated_share(self) -> float:
        """The fraction of the BLAS operations seen that ozblas computed, those inside LAPACK included."""
        total = total_of(self.rows)
        return share(total.emulated_operations, total.operations)

    @property
    def reproducible(self) -> bool:
        """True only if nothing that we know of could have made the results depend on this machine."""
        return not any(self._current_caveats().values()) and self._pinned

    @property
    def _wants_exact(self) -> bool:
        return self._slices == "exact" and self._refine

    @property
    def exact(self) -> bool:
        """True only in the exact mode, and only if every call seen was correctly rounded, with no warning."""
        self._current_caveats()
        spoiled = self._unseen or any(row.unrounded or row.warned or row.failure for row in self.rows)
        return self._wants_exact and not spoiled

    @property
    def _passes_check(self) -> bool:
        """The verdict that the run asked for."""
        return self.exact if self._wants_exact else self.reproducible

    @property
    def caveats(self) -> list[str]:
        """What was not covered, and what to do about it. Those that spoil `reproducible` come first."""
        caveats = self._current_caveats()
        return sorted(caveats, key=lambda sentence: not caveats[sentence])

    def to_json(self) -> str:
        """The settings, the totals and every row, as standard JSON."""
        rows = self.rows
        total = total_of(rows)
        totals = _fields(total)
        del totals["routine"], totals["shape"]
        level3_emulated = sum(min(row.emulated_operations, row.level3_operations) for row in rows)
        summary = {
            "slices": self._slices,
            "min_size": self._min_size,
            "audit": self._audit,
            "refine": self._refine,
            "fast": self._fast,
            "exact": self.exact,
            "reproducible": self.reproducible,
            "caveats": self.caveats,
            "emulated_share": share(total.emulated_operations, total.operations),
            "level3_emulated_share": share(level3_emulated, total.level3_operations),
        }
        return as_json({**summary, **totals, "rows": [_fields(row) for row in rows]})

    def _summary(self) -> Summary:
        settings = f"slices={self._slices}, min_size={self._min_size}" + (", refine=True" * self._refine)
        rows = self.rows
        return Summary(
            settings,
            rows,
            self.caveats,
            audit=self._audit,
            pinned=self._pinned,
            only_pinned=self._pinned and self._min_size == math.inf and not any(row.emulated for row in rows),
            fast=self._fast,
            device=self._device,
            float64_loses=self._float64_loses,
            reproducible=self.reproducible,
            exact=self.exact if self._wants_exact else None,
        )

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def _fields(row: Row) -> dict[str, Any]:
    return {**dataclasses.asdict(row), "passed_through": row.passed_through}
