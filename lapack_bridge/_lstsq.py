"""Linear least squares through the singular values, as LAPACK's dgelsd."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._bidiagonal import Bidiagonal
from ._condensed import least_squares
from ._job import Job, Progress, columns, start
from ._panels import Array
from ._scaling import largest, make_safe


def _solve(
    job: Job, a: Array, b: Array, cond: float | None, overwrite_a: bool
) -> tuple[Array, Array, int, Array]:
    """x, the part of b that no x can reach (in another basis), the rank and the singular values."""
    (m, n), count = a.shape, b.shape[1]
    wide, short = m < n, min(m, n)
    job.expected = 4 * m * n * count
    reduced = Bidiagonal(job, job.working(a.T if wide else a, overwrite_a))
    # LAPACK finds the rank only with a right-hand side.
    y = job.xp.zeros((max(m, n), max(1, count)), order="F")
    y[:m, :count] = b
    b_factor = make_safe(y, largest(y))
    if wide:  # A = P [B^T 0] Q^T
        reduced.apply_p(y[:m], transpose=True)
    else:
        reduced.apply_q(y, transpose=True)
    with job.panels.visit(y[:short]) as top:
        rank, s = least_squares(reduced.d, reduced.e, wide, top, cond)
    if wide:
        reduced.apply_q(y)
    else:
        reduced.apply_p(y[:n])
    y = y[:, :count]
    # Either factor alone could take x out of range.
    x = job.xp.ldexp(y[:n], round(np.log2(reduced.factor) - np.log2(b_factor)))
    return x, y[n:] / b_factor, rank, job.xp.asarray(s / reduced.factor)


def lstsq(
    a: Array,
    b: Array,
    cond: float | None = None,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    lapack_driver: str | None = None,
    *,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Array, Array, int, Array]:
    """The shortest x that minimizes ||b - A x||_2, as `scipy.linalg.lstsq`.

    Parameters
    ----------
    a : (m, n) array_like
    b : (m,) or (m, k) array_like
    cond : float, optional
        Singular values up to `cond` times the largest count as zero. The default is SciPy's, 2^-52. It
        rises to 2^-46 (2^-50 for up to 25 values) if a wide gap above that level marks those below it as
        rounding errors.
    overwrite_a, overwrite_b, check_finite
        As in SciPy.
    lapack_driver : {None, "gelsd"}
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : (n,) or (n, k) array
    residues : float or (k,) array
        ||b - A x||_2^2 for each column if m > n and the rank is n; otherwise of shape (0,).
    rank : int
    s : (min(m, n),) array
        The singular values of A.

    Raises
    ------
    LinAlgError
        If the iteration does not converge.
    ValueError
        If the shapes do not fit or an entry is not finite.
    NotImplementedError
        For the drivers "gelsy" and "gelss".

    Examples
    --------
    >>> x, residues, rank, s = lstsq([[1, 1], [1, 1], [1, 1]], [1, 2, 3], cond=1e-12)
    >>> x.round(12), rank
    (array([1., 1.]), 1)
    """
    if lapack_driver not in (None, "gelsd"):
        error = NotImplementedError if lapack_driver in ("gelsy", "gelss") else ValueError
        raise error(f"lapack_driver={lapack_driver!r} is not supported; expected None or 'gelsd'")
    cond = None if cond is None else float(cond)
    with start(block_size, progress, options, a=a, b=b) as job:
        xp = job.xp
        a = job.array(a, "a", check_finite)
        b = job.right_side(b, a, check_finite)
        (m, n), rest = a.shape, b.shape[1:]
        if a.size:
            x, unreached, rank, s = _solve(job, a, columns(b), cond, overwrite_a)
        else:
            x, unreached, rank, s = xp.zeros((n, *rest)), b, 0, xp.zeros(0)
        has_residues = rank == n and (m > n or n == 0)
        residues = (unreached.reshape((m - n, *rest)) ** 2).sum(axis=0) if has_residues else xp.zeros(0)
        return x.reshape((n, *rest)), residues, rank, s
