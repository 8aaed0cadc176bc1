"""The paper's formulas, in terms of kappa. Section numbers refer to arXiv:2506.11277."""

from __future__ import annotations

import itertools
import math
from fractions import Fraction

from ._options import UNIT_ROUNDOFF
from ._scan import Kappa, RowStatistics
from ._slices import Slices, product_count


def _gamma(n: int) -> float:
    return n * UNIT_ROUNDOFF / (1 - n * UNIT_ROUNDOFF)


def _both(a: Kappa, b: Kappa) -> Kappa:
    return Kappa(a.fraction * b.fraction, a.exponent + b.exponent)


def _zeta(a: Kappa, b: Kappa, bits_a: int, bits_b: int) -> float:
    """The error of cutting the operands off (section 4.2)."""
    return a.over(bits_a) + b.over(bits_b) + _both(a, b).over(bits_a + bits_b)


def a_priori_bound(a: Kappa, b: Kappa, slices: Slices) -> float:
    """The factor on |A||B| that bounds the error of a fixed variant (sections 4.2 and 4.3)."""
    bits, reduced = slices.bits, slices.products == "reduced"
    cut = _zeta(a, b, slices.a * bits, slices.b * bits)
    if reduced:
        cut += min(slices.a, slices.b) * _both(a, b).over(max(slices.a, slices.b) * bits)
    if slices.accumulate == "integer":
        rounding = _gamma(1)  # the levels' total is rounded once
    else:
        rounding = _gamma(product_count(slices.a, slices.b, slices.products) - (not reduced))
        if slices.rounding == "nearest":
            # Slices of both signs: their magnitudes add up to this multiple of the entry's, at most.
            rounding *= (2 + 1 / (1 - 2.0**-bits)) ** 2
    return cut + rounding * (1 + cut) if cut < math.inf else cut


def exact_count(rows: RowStatistics, bits: int = 7) -> int:
    """The fewest truncated slices that hold every row exactly (section 4.1)."""
    return -(-int(rows.span.max(initial=0)) // bits)


def cheapest_slices(a: RowStatistics, b: RowStatistics, rtol: float, bits: int = 7) -> tuple[int, int]:
    """The pair with the least chi among those whose full bound meets `rtol` (section 4.5).

    No bound meets an rtol of u. Slices that hold both operands exactly do, and are the answer then.
    """
    rounding = Fraction(_gamma(1))
    budget = float((Fraction(rtol) - rounding) / (1 + rounding))
    if budget <= 0:
        return max(exact_count(a, bits), 1), max(exact_count(b, bits), 1)

    def fewest(kappa: Kappa) -> int:
        start = max((kappa.exponent - math.frexp(budget)[1]) // bits, 1)
        return next(s for s in itertools.count(start) if kappa.over(s * bits) < budget)

    # This many more slices take an operand's share below what float64 can tell from none.
    more = range(56 // bits + 2)
    first_a, first_b = fewest(a.kappa), fewest(b.kappa)
    pairs = sorted(
        ((first_a + i, first_b + j) for i in more for j in more), key=lambda pair: product_count(*pair)
    )
    return next(pair for pair in pairs if _zeta(a.kappa, b.kappa, pair[0] * bits, pair[1] * bits) <= budget)
