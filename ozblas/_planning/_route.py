"""The choices that need only the shape and the options, so that no operand is scanned for them."""

from __future__ import annotations

from typing import Literal

from .._model._pairwise import LONGEST, least_rtol
from .._model._settings import Settings
from .._model._slices import Slices

#: A way to multiply without int8 products: pairwise sums, or correctly rounded dot products.
Route = Literal["pairwise", "direct"]

# Scanning, encoding and decoding cost in proportion to the faces mk, kn and mn, and the int8 products to the
# volume mnk. So what decides is the harmonic mean of the sides, 3mnk / (mk + kn + mn). Below this mean,
# the route is faster than int8 products, even on the CPU whose int8 products are fastest.
_SIDES: dict[Route, int] = {"pairwise": 512, "direct": 128}
# Up to this volume, correctly rounded dot products take about as long as it takes to plan int8 products for them.
_DIRECT_VOLUME = 200**3


def allows_pairwise(k: int, single: bool, settings: Settings) -> bool:
    """Whether pairwise sums of k terms are accurate enough for these options."""
    if settings.slices != "auto" or k > LONGEST:
        return False
    return settings.rtol is None or settings.rtol >= least_rtol(k, single)


def route_by_shape(m: int, n: int, k: int, single: bool, settings: Settings) -> Route | None:
    """The route of an m x k by k x n product, or None if it needs a scan and a plan."""
    volume = m * n * k
    if not volume:
        return "direct"
    if settings.scheme == "pairwise":
        if not allows_pairwise(k, single, settings):
            raise ValueError(_why_not_pairwise(k, single, settings.rtol))
        return "pairwise"
    if settings.scheme != "auto" or isinstance(settings.slices, Slices):
        return None
    route: Route = "pairwise" if allows_pairwise(k, single, settings) else "direct"
    if route == "direct" and volume <= _DIRECT_VOLUME:
        return route
    return route if 3 * volume < _SIDES[route] * (m * k + k * n + m * n) else None


def _why_not_pairwise(k: int, single: bool, rtol: float | None) -> str:
    if k > LONGEST:
        return f"scheme='pairwise' adds at most {LONGEST} terms, but k is {k}; use scheme='auto'"
    return (
        f"scheme='pairwise' cannot meet rtol={rtol!r}: with k = {k} it needs rtol of at least "
        f"{least_rtol(k, single)!r}. Leave rtol out, or use scheme='auto'"
    )
