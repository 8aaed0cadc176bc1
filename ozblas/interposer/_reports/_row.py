"""One row of a report, and how rows add up."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

ONLY_COUNTED = "only counted"
"""The reason for a routine that ozblas has no way to compute. Only an exact run counts its calls."""


@dataclass(frozen=True)
class Row:
    """The work of one routine on one shape. docs/report.md describes the fields."""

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
    operations: float = 0
    level3_operations: float = 0
    emulated_operations: float = 0
    residual: float | None = None
    native_residual: float | None = None
    rounded: int = 0
    warned: int = 0

    @property
    def passed_through(self) -> int:
        return sum(self.reasons.values())

    @property
    def calls(self) -> int:
        return self.emulated + self.passed_through

    @property
    def unrounded(self) -> int:
        """The calls that computed something, and neither rounded it correctly nor warned."""
        idle = self.reasons.get("invalid argument", 0)
        if (
            self.routine[0] not in "cz"
        ):  # an empty product still multiplies by beta, which may then be complex
            idle += self.reasons.get("empty", 0)
        return self.calls - self.rounded - self.warned - idle

    def __add__(self, other: Row) -> Row:
        # The two residuals stay a pair from one call: a hard matrix must not excuse another call's loss.
        audited = max(self, other, key=residual_ratio)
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
            self.operations + other.operations,
            self.level3_operations + other.level3_operations,
            self.emulated_operations + other.emulated_operations,
            audited.residual,
            audited.native_residual,
            self.rounded + other.rounded,
            self.warned + other.warned,
        )


def _worst(x: float | None, y: float | None) -> float | None:
    return x if y is None else y if x is None else max(x, y)


def residual_ratio(row: Row) -> float:
    """Our residual over native LAPACK's, which counts as one rounding at least. It is -1 if not measured."""
    if row.residual is None:
        return -1.0
    return row.residual / max(row.native_residual or 0.0, 2.0**-53)


def total_of(rows: Iterable[Row]) -> Row:
    return functools.reduce(Row.__add__, rows, Row("total", ()))


def share(part: float, whole: float) -> float:
    return min(part / whole, 1.0) if whole else 0.0
