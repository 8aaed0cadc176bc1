"""`pinv`."""

from __future__ import annotations

from typing import Any

import numpy as np

from _ozblas_host import tiny

from .._call._job import Progress, start
from .._call._rounding_request import result_type
from .._call._stacks import stacked
from .._panels._complex_parts import Array, adjoint, parts
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._fits._least_squares import pseudo_inverse
from ._svd import svd


def _compiled(a: np.ndarray, relative: float, absolute: float) -> np.ndarray | None:
    """The refined pseudo-inverse of a tiny matrix whose singular values are all well above the cutoff."""
    outcome = tiny.pinv(a, result_type(a)) if a.size else None
    if not (outcome and outcome.complete):
        return None
    inverse, s = outcome.results
    return inverse if float(s[-1]) > 2 * (absolute + relative * float(s[0])) else None


@stacked(a=2)
def pinv(
    a: Array,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    return_rank: bool = False,
    check_finite: bool = True,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array | tuple[Array, int]:
    """The Moore-Penrose pseudo-inverse, from the singular value decomposition, as `scipy.linalg.pinv`.

    Parameters
    ----------
    a : (..., m, n) array_like
    atol, rtol : float, optional
        Singular values up to atol + rtol times the largest count as zero. The defaults are 0 and 2^-52 max(m, n).
        Unlike in the other routines, `rtol` is therefore not the option of ozblas; set that with `ozblas.config`.
    refine : bool
        Return the true pseudo-inverse with each entry rounded once, or warn. See `lapack_bridge`.
    return_rank, check_finite
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    (..., n, m) array, and the rank if `return_rank`

    Raises
    ------
    LinAlgError
        If the iteration does not converge.
    ValueError
        If `a` is not a matrix of finite numbers, or a tolerance is negative.

    Examples
    --------
    >>> pinv([[3, 4]]).round(12).tolist()
    [[0.12], [0.16]]
    """
    if not all(tolerance is None or tolerance >= 0 for tolerance in (atol, rtol)):
        raise ValueError(f"atol and rtol values must be positive, but they are {atol!r} and {rtol!r}")
    with start(block_size, progress, options, refine, a=a) as job:
        a = job.array(a, "a", check_finite)
        relative = max(a.shape) * 2.0**-52 if rtol is None else rtol
        if refine and job.xp is np and (compiled := _compiled(a, relative, atol or 0.0)) is not None:
            return (compiled, min(a.shape)) if return_rank else compiled

        def compute(work: HostWork) -> tuple[Array, int]:
            inverse, rank = pseudo_inverse(job, work.arrays[0], float(relative), float(atol or 0), work.real)
            return work.result(inverse), rank

        if refine and a.size and (found := refined(job, compute, a)):
            return found if return_rank else found[0]
        so_far = None if progress is None else lambda done: progress(0.9 * done)
        u, s, vt = svd(a, False, check_finite=False, block_size=block_size, progress=so_far)
        job.progress, values = None, job.panels.to_host(s)
        cutoff = (atol or 0.0) + values.max(initial=0.0) * relative
        rank = int(np.count_nonzero(values > cutoff))
        for part in parts(u[:, :rank]):
            part /= s[:rank]
        inverse = job.gemm(1.0, adjoint(vt[:rank]), adjoint(u[:, :rank]))
        return (inverse, rank) if return_rank else inverse
