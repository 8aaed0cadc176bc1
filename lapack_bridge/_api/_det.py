"""`det` and `slogdet`."""

from __future__ import annotations

import decimal
import math
from typing import Any, NamedTuple

import numpy as np

from .._blocked._lu import factor
from .._call._job import Job, Progress, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._factors import _determinant
from . import _tiny


class SlogdetResult(NamedTuple):
    sign: Any
    logabsdet: Any


def _product(numbers: np.ndarray) -> tuple[float, float, int]:
    """The parts of the product, and their exponent. It is kept apart so that nothing overflows or underflows."""
    real, imag, exponent = 1.0, 0.0, 0
    for number in numbers.tolist():
        shift = math.frexp(max(abs(number.real), abs(number.imag)))[1]
        c, d = math.ldexp(number.real, -shift), math.ldexp(number.imag, -shift)
        real, imag = (real * c - imag * d, real * d + imag * c) if imag or d else (real * c, 0.0)
        own = math.frexp(max(abs(real), abs(imag)))[1]
        real, imag, exponent = math.ldexp(real, -own), math.ldexp(imag, -own), exponent + shift + own
    return real, imag, exponent


def _square(job: Job, value: Any, check_finite: bool) -> Array:
    a = job.matrix(value, check_finite)
    if a.shape[0] != a.shape[1]:
        raise ValueError(f"Last 2 dimensions of a are {a.shape}; expected a square matrix")
    return a


def _from_pivots(job: Job, a: Array, overwrite_a: bool) -> tuple[float, float, int]:
    factors = job.working(job.unrefined(a)[0], overwrite_a)
    swaps = np.count_nonzero(factor(job, factors) != np.arange(len(factors)))
    return _product(np.append(job.panels.to_host(factors.diagonal()), -1.0 if swaps % 2 else 1.0))


def _number(job: Job, real: float, imag: float | None = None) -> Any:
    value = np.float64(real) if imag is None else np.complex128(complex(real, imag))
    return value if job.xp is np else job.xp.asarray(value)


def _refined_det(work: HostWork) -> Any:
    return work.result(_determinant.det(work.arrays[0], work.real))[()]


def _refined_slogdet(work: HostWork) -> Any:
    return tuple(work.result(x)[()] for x in _determinant.slogdet(work.arrays[0], work.real))


@stacked(_tiny.det, a=2)
def det(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Any:
    """The determinant of a (..., n, n) matrix, as `scipy.linalg.det`: the product of the pivots of `lu_factor`.

    With `refine`, it is the true determinant rounded once, or there is a warning. See `lapack_bridge`.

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
    >>> print(det([[3, 10, 21], [12, 25, 42], [21, 40, 63]], refine=True))
    0.0
    """
    with start(block_size, progress, options, refine, a=a) as job:
        a = _square(job, a, check_finite)
        if refine and (found := refined(job, _refined_det, a)) is not None:
            return found
        real, imag, exponent = _from_pivots(job, a, overwrite_a)
        real, imag = np.ldexp([real, imag], exponent) + 0.0
        return _number(job, real, imag if a.dtype.kind == "c" else None)


def _logarithm(size: float, exponent: int) -> float:
    """log(size 2^exponent), with the same bits on every system, which the C library does not promise."""
    if not 0 < size < math.inf:
        return size or -math.inf
    context = decimal.Context(40, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[])
    fraction, own = math.frexp(size)
    return float(
        context.fma(exponent + own - 1, context.ln(2), context.ln(decimal.Decimal.from_float(2 * fraction)))
    )


@stacked(_tiny.slogdet, a=2)
def _slogdet(
    a: Array, *, refine: bool, block_size: int | None = None, progress: Progress = None, **options: Any
) -> Any:
    with start(block_size, progress, options, refine, a=a) as job:
        a = _square(job, a, check_finite=False)
        if refine and (found := refined(job, _refined_slogdet, a)) is not None:
            return found
        real, imag, exponent = _from_pivots(job, a, overwrite_a=False)
        size = math.sqrt(real * real + imag * imag) if imag else abs(real)
        if a.dtype.kind == "c":
            sign = _number(job, real / (size or 1) + 0.0, imag / (size or 1) + 0.0)
        else:
            sign = _number(job, np.sign(real) + 0.0)
        return sign, _number(job, _logarithm(size, exponent))


def slogdet(a: Array, *, refine: bool = False, **options: Any) -> SlogdetResult:
    """The sign and the natural logarithm of the size of a (..., n, n) determinant, as `numpy.linalg.slogdet`.

    The sign of a complex determinant has the absolute value 1. A singular matrix gives 0 and -inf. With `refine`,
    both are the true values rounded once, or there is a warning. See `lapack_bridge` for that, and for `options`.

    Raises
    ------
    ValueError
        If `a` is not a square matrix.
    TypeError
        If `a` is an array of something other than numbers.

    Examples
    --------
    >>> print(*slogdet([[1e200, 3e200], [2e200, 4e200]], refine=True))
    -1.0 921.7271843781782
    """
    return SlogdetResult(*_slogdet(a, refine=refine, **options))
