"""`det`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._blocked._lu import factor
from .._call._job import Progress, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array


def _product(numbers: np.ndarray) -> Any:
    """The product, with its exponent kept apart so that only the result can overflow or underflow."""
    real, imag, exponent = 1.0, 0.0, 0
    for number in numbers.tolist():
        shift = math.frexp(max(abs(number.real), abs(number.imag)))[1]
        c, d = math.ldexp(number.real, -shift), math.ldexp(number.imag, -shift)
        real, imag = (real * c - imag * d, real * d + imag * c) if imag or d else (real * c, 0.0)
        own = math.frexp(max(abs(real), abs(imag)))[1]
        real, imag, exponent = math.ldexp(real, -own), math.ldexp(imag, -own), exponent + shift + own
    real, imag = np.ldexp([real, imag], exponent) + 0.0
    return np.complex128(complex(real, imag)) if numbers.dtype.kind == "c" else real


@stacked(a=2)
def det(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Any:
    """The determinant of a (..., n, n) matrix, as `scipy.linalg.det`: the product of the pivots of `lu_factor`.

    Raises
    ------
    ValueError
        If `a` is not a square matrix of finite numbers.
    TypeError
        If `a` is an array of something other than numbers.

    Examples
    --------
    >>> print(det([[1, 3], [2, 4]]))
    -2.0
    """
    with start(block_size, progress, options, a=a) as job:
        a = job.matrix(a, check_finite)
        if a.shape[0] != a.shape[1]:
            raise ValueError(f"Last 2 dimensions of a are {a.shape}; expected a square matrix")
        factors = job.working(a, overwrite_a)
        swaps = np.count_nonzero(factor(job, factors) != np.arange(len(factors)))
        value = _product(np.append(job.panels.to_host(factors.diagonal()), -1.0 if swaps % 2 else 1.0))
        return value if job.xp is np else job.xp.asarray(value)
