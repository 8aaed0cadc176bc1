"""Refined solutions of square systems: the scaling, and a ladder of approximate solvers, cheapest first."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from .._blocked._assumed_structure import InPlace, factored
from .._blocked._householder import triangularize
from .._blocked._triangular import solve
from .._call._job import Job
from .._call._multiword import (
    NO_EXPONENT,
    exactly,
    exponents,
    relative_powers,
    shifted,
    sizes,
    subtract_exactly,
)
from .._call._scaling import largest
from .._panels._complex_parts import Array, adjoint
from ._loop import TOLERANCE, System, inverse_rows, noise, refined, scaled_side, shortfall

Solver = Callable[[Array], Array]

_NOISE = 2.0**-52  # the size of a rounding error

# Most of an inverse with no correct digit lies in its last bit or two, so rounding can make a small one singular
# by chance. A second try with more noise leaves it more bits.
_MOST_ROWS_RETRIED = 64


class Scaled:
    """The system with rows and columns scaled by powers of two, so that the largest entry of each is near 1."""

    def __init__(self, xp: Any, a: Array, b: Array) -> None:
        self.xp, self.a = xp, a
        rows, columns = (exponents(xp, sizes(xp, a, axis)) for axis in (-1, -2))
        least, most = min(int(rows.min()), int(columns.min())), int(rows.max())
        if most - least <= 8 and abs(most) <= 64:  # not worth a copy
            self.rows, self.columns = rows * 0, columns * 0
        else:
            self.rows = xp.where(rows == NO_EXPONENT, 0, -rows)
            columns = (exponents(xp, a) + self.rows).max(axis=-2, keepdims=True)
            self.columns = xp.where(columns < NO_EXPONENT // 2, 0, -columns)
            self.a = shifted(xp, a, self.rows + self.columns)
        self.columns = self.columns.swapaxes(-1, -2)
        self.b, self._sides = scaled_side(xp, b, self.rows)
        self.weights = relative_powers(xp, self.columns)

    def solution(self, y: Array) -> Array:
        """The solution of the original system, from that of the scaled one."""
        return shifted(self.xp, y, self.columns - self._sides)

    def solver(self, original: Solver) -> Solver:
        """A solver for the scaled system, from one for the original."""
        return lambda r: shifted(self.xp, original(shifted(self.xp, r, -self.rows)), -self.columns)


def _copying(job: Job, in_place: InPlace) -> Solver:
    def solver(b: Array) -> Array:
        x = job.working(b)
        in_place(x, False)
        return x

    return solver


def _qr_solver(job: Job, a: Array) -> Solver:
    """Householder's QR, which no growth of pivots can spoil. `a` is overwritten."""
    least, index = largest(a) * 2.0**-56, job.xp.asarray(np.arange(len(a)))
    q, _ = triangularize(job, a)
    # Rounding can leave a zero on the diagonal. Anything of the size of a rounding error is as accurate.
    a[index, index] = job.xp.where(abs(a.diagonal().real) < least, least, a.diagonal())

    def solver(b: Array) -> Array:
        x = job.working(b)
        with exactly():
            q.apply(x, transpose=True)
            solve(job, a, x, lower=False)
        return x

    return solver


def _perturbed_solver(job: Job, a: Array, level: float) -> Solver:
    """A solver for `a` plus noise of this relative size, which lifts the least singular values to that level."""
    copy = job.working(a)
    copy += job.xp.asarray(noise(*a.shape)) * ((largest(a) or 1.0) * level)
    with exactly():
        return _qr_solver(job, copy)


def _preconditioned_solver(job: Job, a: Array, level: float) -> Solver:
    """Rump's method. An inverse R that has no correct digit still makes R A better conditioned than A.

    The gain is about 1 / `level`. It needs each row of R to be a stable solution, and R A to be rounded only once.
    """
    inverse = adjoint(_perturbed_solver(job, adjoint(a), level)(job.xp.eye(len(a), dtype=a.dtype)))
    with exactly():
        solver = _qr_solver(job, job.gemm(1.0, inverse, a))

    def preconditioned(r: Array) -> Array:
        with exactly():
            return solver(job.gemm(1.0, inverse, r))

    return preconditioned


class _Attempt(NamedTuple):
    bound: float
    backward_error: float
    y: Array


def _attempt(job: Job, scaled: Scaled, solver: Solver) -> _Attempt:
    xp, a, b = job.xp, scaled.a, scaled.b
    system = System(xp, lambda c, words: subtract_exactly(job, c, [a] * len(words), words), solver)
    inverse = inverse_rows(system, b)
    if xp.isfinite(inverse).all():
        y, bounds = refined(system, b, inverse, scaled.weights)
        bound = float(bounds.max())
    else:
        y, bound = solver(b), math.inf
    if bound <= TOLERANCE:
        return _Attempt(bound, 0.0, y)
    residual = sizes(xp, system.residual(b, [y]))
    error = float(xp.where(residual == 0, 0.0, residual / (largest(a) * sizes(xp, y) + sizes(xp, b))).max())
    return _Attempt(bound, math.inf if math.isnan(error) else error, y)


def solve_refined(job: Job, a: Array, b: Array, first: InPlace | None) -> tuple[Array, str | None]:
    """The solution of a finite system, and the text of a warning unless it is right.

    `first` is a solver that the caller has at hand. It is tried before any other.
    """
    scaled = Scaled(job.xp, a, b)

    def solvers() -> Iterator[Solver]:
        if first is not None:
            yield scaled.solver(_copying(job, first))
        with suppress(LinAlgError):  # rounding can give a zero pivot to a matrix that is only ill-conditioned
            yield _copying(job, factored(job, scaled.a, "general"))
        yield _perturbed_solver(job, scaled.a, _NOISE)
        yield _preconditioned_solver(job, scaled.a, _NOISE)
        if len(a) <= _MOST_ROWS_RETRIED:
            yield _preconditioned_solver(job, scaled.a, _NOISE * 2**7)

    best = None
    for solver in solvers():
        attempt = _attempt(job, scaled, solver)
        del solver  # its factors make room for the next
        # Where nothing is certain, the first solution stays unless its residual is poor.
        if best is None or (attempt.bound, attempt.backward_error * 1024) < best[:2]:
            best = attempt
        if best.bound <= TOLERANCE:
            break
    assert best is not None
    if first is None and best.bound == math.inf:
        factored(job, a, "general")  # a program may count on the error that it would get without refinement
    x = scaled.solution(best.y)
    if not job.xp.isfinite(x).all():
        return x, "Refinement did not converge: the solution overflows, or the matrix is singular."
    if best.bound <= TOLERANCE:
        return x, None
    return x, (
        f"Refinement did not converge: {shortfall(best.bound)}, and the relative residual is "
        f"{best.backward_error:.1e}. The matrix is singular, or too ill-conditioned or badly scaled to refine."
    )
