"""QR factorization by Householder reflectors."""

from __future__ import annotations

from typing import Any

from .._blocked._householder import Reflectors, qr_operations, triangularize, upper_part
from .._call._job import Job, Progress, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._factors import _qr
from . import _tiny


def _refined(job: Job, a: Array, inner: int, with_q: bool) -> tuple[Array, ...] | None:
    def factor(work: HostWork) -> tuple[Array, ...]:
        return tuple(
            work.result(x) for x in _qr.qr(work.arrays[0], work.real, inner, with_q) if x is not None
        )

    return refined(job, factor, a)


@stacked(_tiny.qr, a=2)
def qr(
    a: Array,
    overwrite_a: bool = False,
    lwork: int | None = None,
    mode: str = "full",
    pivoting: bool = False,
    check_finite: bool = True,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Factor A = Q R, with Q orthogonal or unitary and R upper triangular, as `scipy.linalg.qr`.

    Parameters
    ----------
    a : (m, n) array_like
    mode : {"full", "economic", "r", "raw"}
    refine : bool
        Return the true factors with each entry rounded once, or warn. See `lapack_bridge`. Not for "raw".
    overwrite_a, check_finite
        As in SciPy.
    lwork, pivoting
        Only SciPy's defaults are supported.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    tuple
        With k = min(m, n): for "full", Q (m, m) and R (m, n); for "economic", Q (m, k) and R (k, n); for "r",
        R (m, n) alone; for "raw", LAPACK's pair (reflectors (m, n), tau (k,)) and R (k, n).

    Raises
    ------
    ValueError
        If `a` is not a matrix of finite numbers or `mode` is unknown.
    NotImplementedError
        If `pivoting` or `lwork` is given.

    Examples
    --------
    >>> q, r = qr([[3, 1], [4, 3]])
    >>> r.round(12)
    array([[-5., -3.],
           [ 0.,  1.]])
    """
    if mode not in ("full", "qr", "r", "economic", "raw"):
        raise ValueError(f"mode is {mode!r}; expected 'full', 'r', 'economic' or 'raw'")
    if refine and mode == "raw":
        raise ValueError(
            "mode is 'raw', which has no refined form; use 'full', 'economic' or 'r', or refine=False"
        )
    if pivoting:
        raise NotImplementedError("pivoting=True is not supported; use scipy.linalg.qr, or svd for the rank")
    if lwork not in (None, -1):
        raise NotImplementedError(f"lwork={lwork!r} is not supported; use block_size and workspace instead")
    with start(block_size, progress, options, refine, a=a) as job:
        a = job.array(a, "a", check_finite)
        m, n = a.shape
        inner = min(m, n) if mode in ("economic", "raw") else m
        if refine and (found := _refined(job, a, inner, mode != "r")) is not None:
            return found
        a = job.working(job.unrefined(a)[0], overwrite_a)
        job.expected = qr_operations(m, n)
        if mode not in ("r", "raw"):
            job.expected += qr_operations(m, min(m, n)) * inner / max(1, min(m, n))
        q, tau = triangularize(job, a)
        r = upper_part(job, a[:inner])
        if mode == "r":
            return (r,)
        return ((a, job.xp.asarray(tau)) if mode == "raw" else q.form(inner)), r


def orgqr(
    a: Array,
    tau: Array,
    check_finite: bool = True,
    *,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """The first n columns of Q = H_0 ... H_(k-1), where H_j = I - tau_j v_j v_j^H, as LAPACK's dorgqr.

    Parameters
    ----------
    a : (m, n) array_like, m >= n
        Holds v_j below the diagonal of column j, as from ``qr(mode="raw")``. It is not changed.
    tau : (k,) array_like, k <= n
    check_finite : bool
        Whether to check tau and the first k columns of `a`.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    q : (m, n) array

    Raises
    ------
    ValueError
        If the shapes do not fit or an entry is not finite.

    Examples
    --------
    >>> (reflectors, tau), r = qr([[3], [4]], mode="raw")
    >>> orgqr(reflectors, tau).round(12)
    array([[-0.6],
           [-0.8]])
    """
    with start(block_size, progress, options, a=a, tau=tau) as job:
        a, tau = job.array(a, "a", check_finite=False), job.array(tau, "tau", check_finite, ndim=(1,))
        a, tau = job.alike(a, tau)
        m, n = a.shape
        if not m >= n >= len(tau):
            raise ValueError(
                f"a has shape {a.shape} and tau {tau.shape}; expected (m, n) and (k,), m >= n >= k"
            )
        job.expected = qr_operations(m, n)
        vectors = job.array(a[:, : len(tau)], "a", check_finite)
        return Reflectors(job, vectors, job.panels.to_host(tau)).form(n)
