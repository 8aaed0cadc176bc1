"""Rough inverses of triangular factors, which serve as preconditioners."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_largest, shifted
from ..._arithmetic._products import matmul
from .._deciding._loop import Stalled

# Columns are taken in up to this many groups, each of which needs only a leading block.
_GROUPS, _LEAST_GROUP = 5, 128

# Each round of preconditioning gains about 40 bits of the condition number, at a rising cost.
_MOST_PRECONDITIONING_WORK = 3e13


def on_grid(array: np.ndarray, exponent: int, unit: int) -> Exact:
    return Exact.of_digits(np.rint(shifted(array, exponent - unit))[None], 55, unit)


def groups(n: int) -> list[slice]:
    """Ranges of the columns of a triangular matrix, within which its zeros are not worth skipping."""
    count = min(_GROUPS, max(1, n // _LEAST_GROUP))
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def next_preconditioner(x: Exact | None, inverse: np.ndarray) -> Exact:
    """X times a triangular matrix, without the bits that cannot matter beside a B whose entries are near 1."""
    if x is None:
        return on_grid(inverse, 0, -56)
    floor = -58 - len(inverse).bit_length()
    return matmul(x, on_grid(inverse, 0, -56), floor).compact(floor)


def triangular_inverse(upper: np.ndarray, most: float) -> np.ndarray | None:
    """The inverse in floating point, unless an entry is above 2^most."""
    inverse, failed = get_lapack_funcs("trtri", (upper,))(upper, overwrite_c=True)
    return inverse if not failed and np.isfinite(inverse).all() and log_largest(inverse) <= most else None


def rounds(n: int) -> Callable[[], None]:
    """A function to call before each round of preconditioning. It raises `Stalled` when they have cost too much."""
    counter = itertools.count(1)

    def count() -> None:
        done = next(counter)
        if done > 400 or (done > 4 and 10.0 * done**2 * n**3 > _MOST_PRECONDITIONING_WORK):
            raise Stalled

    return count
