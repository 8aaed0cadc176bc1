"""Square systems and stacks of them, refined or not: the work behind `solve`, `inv` and `lu_solve`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError

from .._blocked._assumed_structure import TRIANGULAR, detected, factored, inverse_norm, one_norm
from .._call._job import Job
from .._call._scaling import largest
from .._call._stacks import common_stack, in_member
from .._call._warnings import warn
from .._panels._complex_parts import Array
from .._refinement._small_stacks import MOST_ROWS, solve_together
from .._refinement._square_system import solve_refined

_EPS = 2.0**-52


@dataclass
class Request:
    structure: str
    refine: bool
    check_condition: bool = True
    overwrite_a: bool = False
    overwrite_b: bool = False


def _solve_one(job: Job, a: Array, b: Array, request: Request) -> tuple[Array, str | None]:
    """The solution, and the text of a warning if one is due."""
    structure = detected(job.xp, a) if request.structure == "unknown" else request.structure
    job.expected += 2 * len(a) * b.size * (5 if request.refine else 1)
    if request.refine and math.isfinite(largest(a)) and math.isfinite(largest(b)):
        has_own_factors = structure == "definite" or structure in TRIANGULAR
        return solve_refined(job, a, b, factored(job, a, structure) if has_own_factors else None)
    size, norm = one_norm(job.xp, a) if request.check_condition else (1.0, 1.0)
    solver, x = factored(job, a, structure, request.overwrite_a), job.working(b, request.overwrite_b)
    solver(x, False)
    if request.refine:
        return x, "Refinement did not converge: the system holds infs or NaNs."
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


def _solve_each(job: Job, a: Array, b: Array, request: Request) -> Array:
    """`a` and `b` are stacks of the same shape."""
    stack, (n, k) = b.shape[:-2], b.shape[-2:]
    if request.refine and job.xp is np and n <= MOST_ROWS:
        x, solved = solve_together(a.reshape(-1, n, n), b.reshape(-1, n, k), request.structure == "definite")
        x, solved = x.reshape(b.shape), solved.reshape(stack)
    else:
        x, solved = job.xp.zeros(b.shape, b.dtype), np.zeros(stack, bool)
    doubtful, unsolved = [], np.argwhere(~solved).tolist()
    for i, index in enumerate(map(tuple, unsolved)):
        try:
            x[index], warning = _solve_one(_part_of(job, i, len(unsolved)), a[index], b[index], request)
        except LinAlgError as error:
            raise in_member(error, index) from None
        if warning:
            doubtful.append(f"{warning} (matrix {list(index)} of the stack")
    if doubtful:
        warn(doubtful[0] + (f", and {len(doubtful) - 1} more)" if len(doubtful) > 1 else ")"))
    return x


def solve_systems(job: Job, a: Array, b: Array, request: Request) -> Array:
    """Solve (..., n, n) matrices with (..., n, k) right-hand sides of the same type. Warns where that is due."""
    xp, (n, k) = job.xp, b.shape[-2:]
    stack = common_stack(a=a.shape[:-2], b=b.shape[:-2])
    if not math.prod((*stack, n, k)):
        if a.ndim == 2 and n and not request.refine:  # a singular matrix is an error all the same
            factored(job, a, "general")
        return xp.zeros((*stack, n, k), b.dtype)
    if a.ndim > 2:
        request.overwrite_a = request.overwrite_b = False
        a, b = xp.broadcast_to(a, (*stack, n, n)), xp.broadcast_to(b, (*stack, n, k))
        return _solve_each(job, a, b, request)
    # One matrix is factored once, for all the right-hand sides side by side.
    x, warning = _solve_one(
        job, a, b.reshape(-1, n, k).swapaxes(0, 1).reshape(n, -1) if stack else b, request
    )
    if warning:
        warn(warning)
    return x.reshape(n, -1, k).swapaxes(0, 1).reshape(b.shape) if stack else x
