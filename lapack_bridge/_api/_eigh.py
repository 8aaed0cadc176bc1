"""Eigenvalues and eigenvectors of symmetric and Hermitian matrices: the public routines."""

from __future__ import annotations

from typing import Any

from .._blocked._assumed_structure import meant
from .._blocked._hermitian_eigen import decompose, lower_triangle
from .._call._job import Progress, start
from .._call._stacks import stacked
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._hermitian._hermitian_eigen import eigenpairs
from . import _tiny

_DRIVERS = ("ev", "evd", "evr", "evx"), ("gv", "gvd", "gvx")


def _selection(by_index: Any, by_value: Any, n: int) -> tuple[str, Any]:
    if by_index is not None and by_value is not None:
        raise ValueError(
            "Either index or value subset can be requested: give subset_by_index or subset_by_value"
        )
    if by_index is not None:
        first, last = (int(index) for index in by_index)
        if not 0 <= first <= last < n:
            raise ValueError(
                f"Requested eigenvalue indices are not valid: subset_by_index is {by_index!r}; "
                f"expected 0 <= start <= end <= {n - 1}"
            )
        return "i", (first, last)
    if by_value is not None:
        low, high = (float(value) for value in by_value)
        if not low < high:
            raise ValueError(
                f"Requested eigenvalue bounds are not valid: subset_by_value is {by_value!r}; "
                "expected low < high"
            )
        return "v", (low, high)
    return "a", None


def _method(driver: str | None, generalized: bool, subset: bool) -> str | None:
    """What follows "ev" or "gv" in the name of the driver, if one is named."""
    if driver is None:
        return None
    if driver not in _DRIVERS[generalized]:
        problem = "with b" if generalized else "without b"
        raise ValueError(f"driver is {driver!r}; {problem}, expected None or one of {_DRIVERS[generalized]}")
    if subset and driver[2:] in ("", "d"):
        raise ValueError(f'"{driver}" cannot compute subsets of eigenvalues; leave driver out')
    return driver[2:]


@stacked(_tiny.eigh, a=2, b=2)
def eigh(
    a: Array,
    b: Array | None = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    subset_by_value: Any = None,
    driver: str | None = None,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array | tuple[Array, Array]:
    """Solve A v = w v for a symmetric or Hermitian A, or a generalized problem, as `scipy.linalg.eigh`.

    Parameters
    ----------
    a : (..., n, n) array_like
        Holds A in its lower triangle, or in its upper one if not `lower`.
    b : (..., n, n) array_like, optional
        A positive definite B, for A v = w B v (`type` 1), A B v = w v (2) or B A v = w v (3).
    driver : str, optional
        Chooses the tridiagonal solver that SciPy's driver of this name uses. The default is divide and
        conquer, as in "evd", for subsets too. A definite matrix with unevenly scaled rows gets that of "evr".
    refine : bool
        Return the true eigenvalues and eigenvectors with each entry rounded once, or warn. See `lapack_bridge`.
        All eigenvalues are computed, also for a subset, and `driver` makes no difference.
    lower, eigvals_only, overwrite_a, overwrite_b, type, check_finite, subset_by_index, subset_by_value
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    w : (k,) array
        The selected eigenvalues, ascending.
    v : (n, k) array
        Unless `eigvals_only`: their eigenvectors, normalized as in SciPy.

    Raises
    ------
    LinAlgError
        If B is not positive definite or the iteration does not converge.
    ValueError
        If the shapes do not fit, an entry is not finite, or the subset or driver is not valid.

    Warns
    -----
    LinAlgWarning
        With `refine`, if a result is not known to be correctly rounded.

    Examples
    --------
    >>> w, v = eigh([[2, 1], [1, 2]])
    >>> w.round(12)
    array([1., 3.])
    """
    method = _method(driver, b is not None, subset_by_index is not None or subset_by_value is not None)
    if type not in (1, 2, 3):
        raise ValueError(f'"type" keyword only accepts 1, 2, and 3, not {type!r}')
    with start(block_size, progress, options, refine, a=a, b=b) as job:
        a = job.square(a, "a", check_finite)
        if b is not None and (b := job.square(b, "b", check_finite)).shape != a.shape:
            raise ValueError(f"wrong b dimensions {b.shape}, should be {a.shape}")
        if b is not None:
            a, b = job.alike(a, b)
        n, vectors = len(a), not eigvals_only
        if not n:
            return (job.xp.zeros(0), job.working(a)) if vectors else job.xp.zeros(0)
        select, bounds = _selection(subset_by_index, subset_by_value, n)

        def compute(work: HostWork) -> tuple[Array, ...]:
            found = eigenpairs(work.arrays[0], work.arrays[1], type, vectors, (select, bounds), work.real)
            return tuple(map(work.result, found))

        if refine:
            whole = (x if x is None else meant(job.xp, x, "hermitian", lower) for x in (a, b))
            if results := refined(job, compute, *whole):
                return results if vectors else results[0]
            a, b = (*job.unrefined(a), None) if b is None else job.unrefined(a, b)
        a = lower_triangle(job, a, lower, overwrite_a)
        if b is not None:
            b = lower_triangle(job, b, lower, overwrite_b)
        w, v = decompose(job, a, b, type, vectors, method, select, bounds)
        return (w, v) if vectors else w


def eigvalsh(
    a: Array,
    b: Array | None = None,
    *,
    lower: bool = True,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    type: int = 1,
    check_finite: bool = True,
    subset_by_index: Any = None,
    subset_by_value: Any = None,
    driver: str | None = None,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """The eigenvalues alone, ascending, as `scipy.linalg.eigvalsh`. Arguments and errors are those of `eigh`.

    Examples
    --------
    >>> eigvalsh([[2, 1], [1, 2]], refine=True).tolist()
    [1.0, 3.0]
    """
    is_plain = (
        b is None and subset_by_index is None and subset_by_value is None and driver is None and type == 1
    )
    if is_plain and refine and not (options or block_size or progress):
        return eigh(a, lower=lower, eigvals_only=True, check_finite=check_finite, refine=True)
    return eigh(
        a,
        b,
        lower=lower,
        eigvals_only=True,
        overwrite_a=overwrite_a,
        overwrite_b=overwrite_b,
        type=type,
        check_finite=check_finite,
        subset_by_index=subset_by_index,
        subset_by_value=subset_by_value,
        driver=driver,
        refine=refine,
        block_size=block_size,
        progress=progress,
        **options,
    )
