"""Turns what the hooks have counted, and the records of emulated products, into the rows of a report."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from _ozblas_host.hooks import hooks

from ._capture._routines import DRIVERS, shape_of
from ._reports._row import Row

# `enum class Outcome` of csrc/hooks/counts.h. All but the first and the last are a report's reasons.
OUTCOMES = (
    "emulated",
    "under min_size",
    "not covered",
    "no large product",
    "empty",
    "invalid argument",
    "failed",
    "interrupted",
    "uncounted",
)
UNCOUNTED = OUTCOMES.index("uncounted")


def take_rows() -> Iterator[Row]:
    """The calls since the last time."""
    for name, dimensions, outcome, calls, (operations, level3, emulated, nanoseconds) in hooks.take_counts():
        shape = shape_of(name, dimensions)
        if name in DRIVERS and shape and not operations:
            operations = calls * DRIVERS[name].operations(shape)
        yield Row(
            name,
            shape,
            {OUTCOMES[outcome]: calls} if outcome else {},
            0 if outcome else calls,
            nanoseconds * 1e-9,
            operations=operations,
            level3_operations=level3,
            emulated_operations=emulated,
        )


def products_row(routine: str, shape: tuple[int, ...], seconds: float, products: list[Any]) -> Row:
    """What the records of `ozblas.record` add to a row. The hooks count the call itself."""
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
