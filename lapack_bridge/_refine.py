"""Iterative refinement on correctly rounded residuals, and the HPL measure of a solution."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

import ozblas

from ._job import Job, columns, start
from ._panels import Array
from ._scaling import column_sizes, largest, safe_factor

_EPS = 2.0**-52

# Corrections must halve every two steps, so this many take one of the size of x below its last bit.
_MOST_STEPS = 2 * 53


def refined(job: Job, a: Array, b: Array, solve: Callable[[Array], None]) -> tuple[Array, float]:
    """Solve a x = b to the last bit of each column's norm, given an approximate `solve` in place.

    Returns x, and the largest relative correction on which a column stalled: 0 if all converged.
    """
    x = job.working(b)
    solve(x)
    stalled = 0.0
    active = np.arange(b.shape[1] if b.size else 0)
    older = old = np.full(len(active), np.inf)
    for step in range(1, _MOST_STEPS + 1):
        if not active.size:
            break
        index = job.xp.asarray(active)
        current, correction = x[:, index], job.working(b[:, index], overwrite=True)
        with ozblas.config(slices="exact"):
            job.gemm(-1.0, a, current, correction)
        solve(correction)
        size, norm = column_sizes(job, correction), column_sizes(job, current)
        converged = (size <= _EPS * norm) & np.isfinite(norm)
        shrinking = (size < older / 2) & (step < _MOST_STEPS)
        usable = converged | shrinking
        x[:, index] = job.xp.where(job.xp.asarray(usable), current + correction, current)
        stalled = float(np.max(size / norm, where=~usable, initial=stalled))
        going = shrinking & ~converged
        active, older, old = active[going], old[going], size[going]
    return x, stalled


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
        if not b.size:
            return 0.0
        # The measure does not depend on the scale, but a denominator that overflowed would pass anything.
        a_factor = safe_factor(largest(a))
        a = a if a_factor == 1.0 else a * a_factor
        x_factors = job.xp.asarray(np.array([safe_factor(size) for size in column_sizes(job, columns(x))]))
        x, b = columns(x) * x_factors, columns(b) * a_factor * x_factors
        residual = column_sizes(job, a @ x - b)
        scale = float(abs(a).sum(axis=1).max()) * column_sizes(job, x) + column_sizes(job, b)
        worst = float(np.max(residual / scale, where=residual != 0, initial=0.0)) / (_EPS * len(a))
        return math.inf if math.isnan(worst) else worst
