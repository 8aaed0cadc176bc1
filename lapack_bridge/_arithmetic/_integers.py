"""Exact arrays as Python's integers and back, for the few numbers that need roots or quotients."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._exact import Exact

_BITS = 44


def to_integers(x: Exact, floor: float | None = None) -> tuple[list[int], int]:
    """A real array to a floor, flattened, as integers and the exponent of their unit."""
    unit = x.unit_for(floor)
    total = np.zeros(x.shape, object)
    for digit in x.digits(_BITS, unit)[::-1]:
        total = (total << _BITS) + digit.astype(np.int64).astype(object)
    return total.ravel().tolist(), unit


def from_integers(integers: object, exponent: object = 0) -> Exact:
    """The real array integers 2^exponent. The exponent may be an array too."""
    rest: Any = np.array(integers, object)
    count = max((abs(i).bit_length() for i in rest.flat), default=0) // _BITS + 1
    signs, rest = np.where(rest < 0, -1.0, 1.0), abs(rest)
    digits = [((rest >> (i * _BITS)) & (2**_BITS - 1)).astype(float) * signs for i in range(count)]
    return Exact.of_digits(np.array(digits), _BITS, 0).scaled(exponent)
