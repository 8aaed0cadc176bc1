"""The planner's decision, as users see it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from . import _state
from ._bounds import cheapest_slices, exact_count
from ._device import follows_arrays
from ._operand import Operand, as_factors
from ._options import Settings, default_rtol, resolve
from ._planner import Strategy, choose_strategy
from ._scan import Kappa
from ._slices import Slices, product_count
from .backends._protocol import Backend, Update


@dataclass(frozen=True, repr=False)
class Plan:
    """How a product runs. Its ``repr`` explains the choice.

    Attributes
    ----------
    kappa_a, kappa_b : float
        The paper's measures of bad scaling, over the rows without Inf or NaN. Infinite beyond float64's range.
    slices : tuple of int
        The fixed counts, or those that the paper's rule asks for and the planner starts from.
    bits : tuple of int
        The most bits that a row of A and a column of B keep.
    scheme : {"slices", "moduli", "direct"}
        "direct" stands for correctly rounded dot products.
    products : int
        The int8 products that run, the bound's own included.
    """

    kappa_a: float
    kappa_b: float
    slices: tuple[int, int]
    bits: tuple[int, int]
    scheme: str
    products: int
    _explanation: tuple[str, ...] = field(default=(), compare=False)

    def __repr__(self) -> str:
        return "\n  ".join((f"Plan(scheme={self.scheme!r}, products={self.products})", *self._explanation))


def _power(kappa: Kappa) -> str:
    return f"2^{math.log2(kappa.fraction) + kappa.exponent:.1f}"


def _products(count: int) -> str:
    return f"{count} int8 product{'s' * (count != 1)}"


def describe(
    backend: Backend, a: Operand, b: Operand, strategy: Strategy, settings: Settings, single: bool
) -> Plan:
    """The plan that `strategy` is for the caller's operands."""
    rows, columns = a.statistics(backend), b.statistics(backend)
    if settings.slices == "exact":
        asked, aim = (max(exact_count(rows), 1), max(exact_count(columns), 1)), "to hold the operands exactly"
    else:
        rtol = settings.rtol or default_rtol(a.x.shape[1], single)
        asked, aim = cheapest_slices(rows, columns, rtol), f"for rtol {rtol:.2g}"

    recipe = strategy.recipe
    bits = strategy.bits or (int(rows.span.max(initial=0)), int(columns.span.max(initial=0)))
    if recipe is None:
        scheme, products, runs = "direct", 0, "correctly rounded dot products"
    else:
        scheme, products = "moduli" if recipe.a.moduli else "slices", len(recipe.terms) + strategy.magnitudes
        planes = recipe.a.moduli or f"{recipe.a.digits} x {recipe.b.digits}"
        runs = f"{planes} {scheme} on {bits[0]} bits of A and {bits[1]} of B, {_products(products)}"
    explanation = (
        f"kappa: {_power(rows.kappa)} for A, {_power(columns.kappa)} for B",
        f"the paper's rule: {asked[0]} x {asked[1]} slices {aim}, {_products(product_count(*asked))}",
        f"runs: {runs}",
        f"why: {strategy.reason}",
    )
    slices = (settings.slices.a, settings.slices.b) if isinstance(settings.slices, Slices) else asked
    return Plan(rows.kappa.over(0), columns.kappa.over(0), slices, bits, scheme, products, explanation)


@follows_arrays
def plan(a: Any, b: Any, **options: Any) -> Plan:
    """How ``dgemm(1.0, a, b, **options)`` would run, without running it.

    Examples
    --------
    >>> import numpy as np, ozblas
    >>> a = np.arange(40_000.0).reshape(200, 200) % 100
    >>> ozblas.plan(a, a)
    Plan(scheme='slices', products=1)
      kappa: 2^7.6 for A, 2^1.0 for B
      the paper's rule: 9 x 8 slices for rtol 8.9e-16, 44 int8 products
      runs: 1 x 1 slices on 7 bits of A and 7 of B, 1 int8 product
      why: the rows' norms and lowest bits certify it
    """
    settings = resolve(options)
    backend, left, right = as_factors(a, b, settings)
    with _state.own_arithmetic():
        strategy = choose_strategy(backend, left, right, Update(1.0, 0.0, None), settings)
        return describe(backend, left, right, strategy, settings, single=False)
