"""Linear systems with a square matrix, and inverses: the public routines."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from .._blocked._assumed_structure import MIRRORED, meant, structure_named
from .._blocked._lu import solve_factored
from .._blocked._triangular import transposition
from .._call._job import Job, Progress, columns, start
from .._call._stacks import dimensions, is_pair, stacked
from .._panels._complex_parts import Array, conjugated
from .._refinement._deciding._host_work import HostWork, refined
from .._refinement._systems._solutions import solve_lu
from . import _tiny
from ._solve_each import Request, solve_systems

_AS_GIVEN = ("unknown", "general")

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _matrices(job: Job, value: Any, check_finite: bool) -> Array:
    a = job.array(value, "a", check_finite, ndim=(max(2, dimensions(value)),))
    if a.shape[-1] != a.shape[-2]:
        raise ValueError(f"a has shape {a.shape}; expected a square matrix")
    return a


def _solved(job: Job, a: Array, value: Any, check_finite: bool, request: Request) -> Array:
    b = job.array(value, "b", check_finite, ndim=(max(1, dimensions(value)),))
    if b.shape[-2:][0] != a.shape[-1]:
        raise ValueError(f"shapes of a {a.shape} and b {b.shape} are incompatible: their rows must agree")
    a, b = job.alike(a, b)
    return (
        solve_systems(job, a, b[:, None], request)[..., 0]
        if b.ndim == 1
        else solve_systems(job, a, b, request)
    )


def solve(
    a: Array,
    b: Array,
    lower: bool = False,
    overwrite_a: bool = False,
    overwrite_b: bool = False,
    check_finite: bool = True,
    assume_a: str | None = None,
    transposed: bool = False,
    *,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """Solve A x = b, as `scipy.linalg.solve`.

    Parameters
    ----------
    a : (..., n, n) array_like
    b : (n,) or (..., n, k) array_like
    assume_a : str, optional
        One of SciPy's names for the structure of A, which says what part of `a` is read. "pos" solves by
        Cholesky's factorization, a triangular or diagonal matrix by substitution, and any other by LU.
    refine : bool
        Return the true solution with each entry rounded once, or warn. See `lapack_bridge`.
    lower, overwrite_a, overwrite_b, check_finite, transposed
        As in SciPy.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : (..., n) or (..., n, k) array

    Raises
    ------
    LinAlgError
        If A is exactly singular, or is assumed to be positive definite and is not.
    ValueError
        If the shapes do not fit, an entry is not finite, or `assume_a` is unknown.
    NotImplementedError
        If a complex system is `transposed`, as in SciPy.

    Warns
    -----
    LinAlgWarning
        Without `refine`, if the condition number is above 2^52. With it, if x is not known to be correctly rounded.

    Examples
    --------
    >>> a = [[10**12 + 1, 10**12], [10**12, 10**12 - 1]]  # the condition number is 4e24
    >>> solve(a, [1, 1], refine=True)
    array([ 1., -1.])
    """
    structure = structure_named(assume_a)
    is_plain = refine and structure in _AS_GIVEN and not (transposed or options or block_size or progress)
    if is_plain and (x := _tiny.solve(a, b)) is not None:
        return x
    with start(block_size, progress, options, refine, a=a, b=b) as job:
        if dimensions(a) < 2:  # SciPy takes a number for a 1 x 1 matrix here
            a = job.array(a, "a", False, ndim=(0, 1)).reshape(1, -1)
        if dimensions(b) < 1:
            b = job.array(b, "b", False, ndim=(0,)).reshape(1)
        a = meant(job.xp, _matrices(job, a, check_finite), structure, lower)
        if transposed and a.dtype.kind == "c":
            raise NotImplementedError(
                "transposed=True is not supported for a complex matrix; use lu_solve with trans=1 or trans=2"
            )
        if transposed:
            a, structure = a.swapaxes(-1, -2), {"upper": "lower", "lower": "upper"}.get(structure, structure)
        request = Request(structure, overwrite_a=overwrite_a, overwrite_b=overwrite_b)
        if a.shape == (1, 1) and dimensions(b) == 1:  # and it divides a vector of any length by that number
            return _solved(job, a, job.array(b, "b", False, ndim=(1,))[None], check_finite, request)[0]
        return _solved(job, a, b, check_finite, request)


def inv(
    a: Array,
    overwrite_a: bool = False,
    check_finite: bool = True,
    *,
    assume_a: str | None = None,
    lower: bool = False,
    refine: bool = False,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """The inverse of a (..., n, n) matrix, as `scipy.linalg.inv`.

    It solves A X = I, so the other arguments, the errors and the warnings are those of `solve`.

    Examples
    --------
    >>> inv([[4, 7], [2, 6]], refine=True).tolist()
    [[0.6, -0.7], [-0.2, 0.4]]
    """
    structure = structure_named(assume_a)
    is_plain = refine and structure in _AS_GIVEN and not (options or block_size or progress)
    if is_plain and (x := _tiny.inv(a)) is not None:
        return x
    with start(block_size, progress, options, refine, a=a) as job:
        a = meant(job.xp, _matrices(job, a, check_finite), structure, lower)
        identity = job.xp.eye(a.shape[-1], dtype=float if refine else a.dtype, order="C" if refine else "F")
        x = solve_systems(job, a, identity, Request(structure, overwrite_a=overwrite_a, overwrite_b=True))
        return meant(job.xp, x, structure, lower) if structure in MIRRORED and not refine else x


def _checked_pivots(job: Job, piv: Any, n: int) -> np.ndarray:
    pivots = job.panels.to_host(job.xp.asarray(piv))
    if pivots.shape != (n,) or (
        n and (pivots.dtype.kind not in "iu" or pivots.min() < 0 or pivots.max() >= n)
    ):
        raise ValueError(f"piv is {pivots!r}; expected {n} integers from 0 to {n - 1}, as lu_factor returns")
    return pivots


@stacked(factors=2, b=2)
def _solve_factored(
    factors: tuple[Array, Array],
    b: Array,
    trans: int,
    refine: bool,
    overwrite_b: bool,
    check_finite: bool,
    block_size: int | None,
    progress: Progress,
    options: dict[str, Any],
) -> Array:
    with start(block_size, progress, options, refine, a=factors[0], b=b) as job:
        # SciPy does not check factors: those of a singular matrix need not be finite.
        lu = job.square(factors[0], "lu", check_finite=False)
        lu, b = job.alike(lu, job.right_side(b, lu, check_finite))
        pivots = _checked_pivots(job, factors[1], len(b))

        def compute(work: HostWork) -> Array:
            return work.result(solve_lu(job, work.arrays[0], work.arrays[1], pivots, trans, work.real))

        if refine and (x := refined(job, compute, lu, columns(b))) is not None:
            return x.reshape(b.shape)
        lu, b = job.unrefined(lu, b)
        job.expected = 2 * len(b) * b.size
        x = job.working(b, overwrite_b)
        solve_factored(job, lu, pivots, trans, x)
        return x


def _also_in_scipy_order(function: _Function) -> _Function:
    """Keep SciPy's call lu_solve((lu, piv), b, 1) from being read as one slice, and solved untransposed."""

    @functools.wraps(function)
    def wrapper(*args: Any, **keywords: Any) -> Any:
        if len(args) > 2 and is_pair(args[0]) and args[2] in (0, 1, 2):
            positional = dict(zip(("trans", "overwrite_b", "check_finite"), args[2:5], strict=False))
            return function(*args[:2], *args[5:], **positional, **keywords)
        return function(*args, **keywords)

    return cast(_Function, wrapper)


@_also_in_scipy_order
def lu_solve(
    a: Array | tuple[Array, Array],
    b: Array,
    slices: Any = None,
    refine: bool = False,
    *,
    trans: int | str = 0,
    overwrite_b: bool = False,
    check_finite: bool = True,
    block_size: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Array:
    """Solve A x = b, A^T x = b or A^H x = b by LU factorization.

    Parameters
    ----------
    a : (..., n, n) array_like, or (lu, piv)
        The matrix, or its factors from `lu_factor` or SciPy's. With factors, SciPy's positional order
        (trans, overwrite_b, check_finite) is understood too.
    b : (n,) or (..., n, k) array_like
        From 16 right-hand sides, the triangular solves go through ozblas as well.
    slices
        As in `ozblas.dgemm`: "auto" unless `ozblas.config` says otherwise.
    refine : bool
        As in `solve`. With factors, the matrix is their exact product, and not the one that was factored.
    trans, overwrite_b, check_finite
        As in `scipy.linalg.lu_solve`.
    block_size, progress, **options
        See `lapack_bridge`.

    Returns
    -------
    x : (..., n) or (..., n, k) array

    Raises
    ------
    LinAlgError
        If `a` is a matrix and is exactly singular, as `scipy.linalg.solve` does.
    ValueError
        If the shapes do not fit or an entry is not finite.

    Warns
    -----
    LinAlgWarning
        With `refine`, if x is not known to be correctly rounded.

    Examples
    --------
    >>> lu_solve([[1, 3], [2, 4]], [7, 10], refine=True)
    array([1., 2.])
    """
    trans, options = transposition(trans), {"slices": slices, **options}
    if is_pair(a):
        return _solve_factored(a, b, trans, refine, overwrite_b, check_finite, block_size, progress, options)
    with start(block_size, progress, options, refine, a=a, b=b) as job:
        matrix = _matrices(job, a, check_finite)
        if trans:
            matrix = (conjugated(matrix) if trans == 2 else matrix).swapaxes(-1, -2)
        request = Request("general", check_condition=False, overwrite_b=overwrite_b)
        return _solved(job, matrix, b, check_finite, request)
