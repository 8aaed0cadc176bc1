"""Square systems and stacks of them, refined or not: the work behind `solve`, `inv` and `lu_solve`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from _ozblas_host import tiny

from .._blocked._assumed_structure import detected, factored, inverse_norm, one_norm
from .._call._job import Job
from .._call._rounding_request import current, fall_short, result_type, with_parts
from .._call._stacks import common_stack, in_member
from .._call._warnings import warn
from .._panels._complex_parts import Array
from .._refinement._deciding._host_work import on_host
from .._refinement._deciding._loop import Stalled
from .._refinement._factors._inverse_cholesky import require_definite
from .._refinement._systems import _solutions
from .._refinement._systems._linear_system import Singular

_EPS = 2.0**-52


@dataclass
class Request:
    structure: str
    check_condition: bool = True
    overwrite_a: bool = False
    overwrite_b: bool = False


def _refined(job: Job, a: Array, b: Array, structure: str) -> tuple[Array | None, str | None]:
    """The correctly rounded solution if there is one, and what kept it from being that."""
    if not (job.is_finite(a) and job.is_finite(b)):
        return None, "the system holds infs or NaNs."
    with on_host(job, a, b) as work:
        if structure == "definite":
            require_definite(work.arrays[0])
        try:
            x, shortfall = _solutions.solve(job, work.arrays[0], work.arrays[1], work.real)
        except (Singular, Stalled) as reason:
            if isinstance(reason, Singular) and current.get():
                raise
            # A matrix that rounding errors make regular is no error without refinement, so it is none with it.
            return None, f"no digit of the result is certain. {reason}"
        return work.result(x), shortfall


def _solve_one(job: Job, a: Array, b: Array, request: Request) -> tuple[Array, str | None]:
    """The solution, and the text of a warning if one is due."""
    shortfall = None
    if job.refines:
        x, shortfall = _refined(job, a, b, request.structure)
        if x is not None:
            return x, shortfall
        job = replace(job)
        a, b = job.unrefined(a, b)
    structure = detected(job.xp, a) if request.structure == "unknown" else request.structure
    job.expected += 2 * len(a) * b.size
    size, norm = one_norm(job.xp, a) if request.check_condition else (1.0, 1.0)
    solver, x = factored(job, a, structure, request.overwrite_a), job.working(b, request.overwrite_b)
    solver(x, False)
    if shortfall:
        return x, shortfall
    if request.check_condition and not (condition := norm * inverse_norm(job, solver, x, size)) * _EPS <= 1:
        return (
            x,
            f"An ill-conditioned matrix detected: rcond = {1 / condition:.6g}. The result may be inaccurate.",
        )
    return x, None


def _part_of(job: Job, index: int, count: int) -> Job:
    """A job for one of `count` equal parts of the work."""
    progress = job.progress
    return replace(job, progress=progress and (lambda done: progress((index + done) / count)))


def _type_of(job: Job, a: Array, b: Array) -> np.dtype:
    return with_parts(result_type(a, b), a, b) if job.refines else b.dtype


def _compiled(job: Job, a: Array, b: Array, request: Request) -> tiny.Outcome | None:
    """What the compiled solver for tiny matrices decides."""
    if not job.refines or job.is_trial or job.xp is not np:
        return None
    real = result_type(a, b)
    if request.structure == "definite" and not getattr(tiny.cholesky(a, real, True), "complete", False):
        return None
    return tiny.solve(a, b, real)


def _solve_columns(job: Job, a: Array, b: Array, request: Request) -> tuple[Array, str | None]:
    """`_solve_one`, for those columns only that the compiled solver leaves."""
    if not (outcome := _compiled(job, a, b, request)):
        return _solve_one(job, a, b, request)
    x, warning = outcome.results[0], None
    if not outcome.complete:
        x[:, ~outcome.decided], warning = _solve_one(job, a, b[:, ~outcome.decided], request)
    return x, warning


def _solve_each(job: Job, a: Array, b: Array, request: Request) -> Array:
    """`a` and `b` are stacks of the same shape."""
    if outcome := _compiled(job, a, b, request):
        x, solved = outcome.results[0], outcome.decided.all(axis=-1)
    else:
        x, solved = job.xp.zeros(b.shape, _type_of(job, a, b)), np.zeros(b.shape[:-2], bool)
    doubtful, unsolved = [], np.argwhere(~solved).tolist()
    for i, index in enumerate(map(tuple, unsolved)):
        try:
            x[index], warning = _solve_one(_part_of(job, i, len(unsolved)), a[index], b[index], request)
        except LinAlgError as error:
            raise in_member(error, index) from None
        if warning:
            doubtful.append(f"{warning} (matrix {list(index)} of the stack")
    if doubtful:
        more = f", and {len(doubtful) - 1} more)" if len(doubtful) > 1 else ")"
        (fall_short if job.refines else warn)(doubtful[0] + more)
    return x


def solve_systems(job: Job, a: Array, b: Array, request: Request) -> Array:
    """Solve (..., n, n) matrices with (..., n, k) right-hand sides. Warns where that is due."""
    xp, (n, k) = job.xp, b.shape[-2:]
    stack = common_stack(a=a.shape[:-2], b=b.shape[:-2])
    if not math.prod((*stack, n, k)):
        if a.ndim == 2 and n and not job.refines:  # a singular matrix is an error all the same
            factored(job, a, "general")
        return xp.zeros((*stack, n, k), _type_of(job, a, b))
    if a.ndim > 2:
        request.overwrite_a = request.overwrite_b = False
        a, b = xp.broadcast_to(a, (*stack, n, n)), xp.broadcast_to(b, (*stack, n, k))
        return _solve_each(job, a, b, request)
    # One matrix is factored once, for all the right-hand sides side by side.
    x, warning = _solve_columns(
        job, a, b.reshape(-1, n, k).swapaxes(0, 1).reshape(n, -1) if stack else b, request
    )
    if warning:
        (fall_short if job.refines else warn)(warning)
    return x.reshape(n, -1, k).swapaxes(0, 1).reshape(b.shape) if stack else x
