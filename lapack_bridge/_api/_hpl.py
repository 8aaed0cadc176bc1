"""The measure by which the HPL benchmark judges a solution."""

from __future__ import annotations

import math

import numpy as np

from .._call._job import Job, columns, start
from .._call._scaling import column_sizes, largest, modulus, safe_factor
from .._panels._complex_parts import Array
from .._panels._fortran import call, typed

_EPS = 2.0**-52


def _native_product(job: Job, a: Array, x: Array) -> Array:
    if job.xp is not np:
        return a @ x
    product, a, x = np.zeros(x.shape, x.dtype, order="F"), job.working(a, overwrite=True), job.working(x)
    call(typed("gemm", a), "N", "N", *x.shape, len(x), 1.0, a, x, 0.0, product)
    return product


def hpl_residual(a: Array, x: Array, b: Array) -> float:
    """The scaled residual by which the HPL benchmark judges a solution; below 16 passes.

    It is ||A x - b|| / (eps (||A|| ||x|| + ||b||) n), in the infinity norm, with eps = 2^-52. The product is
    the native one, so the check does not rest on the arithmetic that it checks.

    Parameters
    ----------
    a : (n, n) array_like
    x, b : (n,) or (n, k) array_like

    Returns
    -------
    float
        The largest value over the columns; infinity if an entry is not finite.

    Raises
    ------
    ValueError
        If the shapes do not fit.

    Examples
    --------
    >>> hpl_residual([[2, 0], [0, 2]], [1, 1], [2, 2 + 2**-49])
    0.9999999999999996
    """
    with start(None, None, {}, a=a, x=x, b=b) as job:
        a = job.square(a, "a", check_finite=False)
        b = job.right_side(b, a, check_finite=False)
        x = job.array(x, "x", check_finite=False, ndim=(1, 2))
        if x.shape != b.shape:
            raise ValueError(f"x has shape {x.shape}; expected the shape of b, {b.shape}")
        a, x, b = job.alike(a, x, b)
        if not b.size:
            return 0.0
        # The measure does not depend on the scale, but a denominator that overflowed would pass anything.
        a_factor = safe_factor(largest(a))
        a = a if a_factor == 1.0 else a * a_factor
        x_factors = job.xp.asarray(np.array([safe_factor(size) for size in column_sizes(job, columns(x))]))
        x, b = columns(x) * x_factors, columns(b) * a_factor * x_factors
        residual = column_sizes(job, _native_product(job, a, x) - b)
        scale = float(modulus(job.xp, a).sum(axis=1).max()) * column_sizes(job, x) + column_sizes(job, b)
        worst = float(np.max(residual / scale, where=residual != 0, initial=0.0)) / (_EPS * len(a))
        return math.inf if math.isnan(worst) else worst
