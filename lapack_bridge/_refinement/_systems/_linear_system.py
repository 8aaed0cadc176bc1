"""Solutions of a regular system M y = B to any precision, with a bound on their error.

A small correction proves nothing: it may be small because the approximate solver is bad. So the error is bounded
from the residual r = B - M y instead, which is computed with as many bits as it needs:

    |error of y[i]| <= ||row i of M^-1|| ||r||.

The rows of M^-1 are measured by solving for a few random right-hand sides, the probes, and those solutions are
checked by their residuals too. Nothing rests on the quality of the approximate solver but the speed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import LinAlgError

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_sum
from ..._arithmetic._lazy import Lazy, Matrix, NoResidues
from ..._arithmetic._modular import Field, nullity
from ..._arithmetic._products import matmul
from ..._call._job import Job
from .._deciding._loop import Stalled
from ._approximate_solvers import Solver, noise, plain_solvers, preconditioned_solvers

_LEAST_GAIN = 5  # bits over two steps; a slower solver is given up for a better one
_MOST_WORDS = 8
_FEWEST_PROBES, _PROBES, _MOST_PROBES = 3, 8, 24


class Singular(LinAlgError):
    pass


class Iteration:
    """An approximation `y`, and the logarithm of a bound on the residual's norm in each column."""

    def __init__(self, matrix: Matrix, sides: Matrix) -> None:
        self._matrix, self._sides, self._columns = matrix, sides, np.arange(sides.shape[1])
        self.y = Exact.zeros(sides.shape, matrix.is_complex or sides.is_complex)
        self.top = sides.top
        self.norms = np.full(sides.shape[1], math.inf)

    def keep(self, columns: np.ndarray) -> None:
        """Go on with only these columns of B."""
        own = np.searchsorted(self._columns, columns)
        self.y, self.norms, self._columns = self.y.columns(own), self.norms[own], columns

    def sides(self, floor: float) -> Exact:
        return self._sides.to(floor).columns(self._columns)

    def start(self, solver: Solver, bits: float) -> None:
        floor = self.top - 80 - solver.margin if self.top > -math.inf else 0.0
        sides = self.sides(floor - 45)  # the residual will need that much, so it is computed only once
        self.y = solver.solve(sides, sides.floats(floor), floor, bits)

    def reach(self, solver: Solver, goal: float) -> None:
        """Bring every norm down to `goal`, or raise `LinAlgError`."""
        root = math.log2(2 * self.y.shape[0]) / 2
        # Each step adds to the error of the residual, which is updated and not computed again.
        steps = 4 + max(0.0, self.y.top + self._matrix.top - goal) / 30 + solver.margin
        floor = goal - root - 2 - math.log2(steps) - solver.margin
        residual = self.sides(floor) + matmul(self._matrix, -self.y, floor)
        sizes = [math.inf, math.inf]
        for step in itertools.count():
            if len(residual.words) > _MOST_WORDS:
                residual = residual.compact(floor)
            floats = residual.floats(floor)
            self.norms = log_sum(floats.log_norms(), floor + root + math.log2(2 * step + 4))
            if self.norms.max() <= goal:
                return
            if step > steps:  # the residual's own error may be in the way
                return self.reach(solver, goal)
            correction = solver.solve(residual, floats, floor, self.norms.max() - goal)
            if not -math.inf < correction.top < sizes[-2] - _LEAST_GAIN:
                raise LinAlgError
            sizes.append(correction.top)
            self.y += correction
            if len(self.y.words) > _MOST_WORDS and step % _MOST_WORDS == 0:
                self.y = self.y.compact()
            residual += matmul(self._matrix, -correction, floor)


def _row_norms(matrix: Matrix, solver: Solver, count: int) -> np.ndarray:
    """The logarithms of bounds on the 2-norms of the rows of M^-1, as a column, from `count` probes."""
    # Let w be a row of M^-1, and g a probe with entries uniform in [-1, 1]. Then |w g| < 2 t ||w|| has a
    # probability of at most 4 t, which is 2^-27 for all the probes together. If y solves M y = g with a residual
    # below t, then y[i] is within t ||w|| of w g, so ||w|| <= |y[i]| / t for one of the probes.
    # A singular M has a w with w M = 0, and by the same argument no such y exists.
    probes = noise(matrix.shape[0], count).astype(complex if matrix.is_complex else float)
    iteration = Iteration(matrix, Exact.of(probes))
    iteration.start(solver, 0)
    # More probes give a closer bound. But those of an ill-conditioned matrix need exact residuals, which are dear.
    if count == _PROBES and iteration.y.top + matrix.top + 2.5 * math.log2(len(probes)) > 43:
        iteration.keep(np.arange(count := _FEWEST_PROBES))
    slack = -2 - 27 / count
    iteration.reach(solver, slack)
    return iteration.y.floats().logs().max(axis=1, keepdims=True) + 1e-6 - slack


def is_singular(matrix: Matrix) -> bool:
    try:
        return nullity(matrix.seed, matrix.modulo) > 0
    except NoResidues:
        return False


class System:
    """A square matrix, with the cheapest solver that converges for it. It raises `Singular` or `Stalled`."""

    def __init__(self, job: Job, matrix: Matrix, sides: int) -> None:
        self.matrix, self._probes = matrix, min(_MOST_PROBES, max(_PROBES, sides // 4))
        self._solvers, self._inverses = self._ladder(job, sides), dict[int, "np.ndarray | None"]()
        self._next_solver()

    def _ladder(self, job: Job, sides: int) -> Iterator[Solver]:
        if self.matrix.top > -math.inf:
            yield from plain_solvers(job, self.matrix, sides)
        if is_singular(self.matrix):
            raise Singular("A singular matrix detected: its determinant is exactly zero.")
        yield from preconditioned_solvers(self.matrix, sides)

    def _next_solver(self) -> None:
        self._solver = Solver(NotImplemented)  # the old factors make room for the next
        for solver in self._solvers:
            try:
                self.row_norms = _row_norms(self.matrix, solver, self._probes)
            except LinAlgError:
                del solver
                continue
            self._solver = solver
            return
        raise Stalled

    def improve(self, iteration: Iteration, floor: float | None = None, depth: float = 0.0) -> np.ndarray:
        """Bring the error to a floor, or `depth` bits below the largest entry. Returns the radius of each entry."""
        while True:
            before = iteration.y
            try:
                if not before.words:
                    iteration.start(self._solver, math.inf)
                wanted = iteration.y.top - depth if floor is None else floor
                if wanted == -math.inf:  # the solution is zero, or far smaller than was thought
                    wanted = iteration.top - self.matrix.top - depth
                    wanted = wanted if wanted > -math.inf else -2 * depth - self.matrix.top
                iteration.reach(self._solver, wanted - self.row_norms.max())
            except LinAlgError:
                iteration.y = before
                self._next_solver()
            else:
                return self.row_norms + iteration.norms

    def inverse_modulo(self, field: Field) -> np.ndarray:
        if field.prime not in self._inverses:
            self._inverses[field.prime] = field.eliminate(self.matrix.modulo(field)).inverse
        if (inverse := self._inverses[field.prime]) is None:
            raise NoResidues
        return inverse

    def solution(self, sides: Matrix) -> Lazy:
        """M^-1 B as a matrix that is computed as precisely as it is asked for."""
        iteration = Iteration(self.matrix, sides)

        def compute(floor: float) -> Exact:
            self.improve(iteration, floor)
            return iteration.y

        top = float(self.row_norms.max()) + sides.top + math.log2(2 * sides.shape[0]) / 2
        return Lazy(
            sides.shape,
            top,
            (self.matrix, sides),
            compute,
            lambda field: field.matmul(self.inverse_modulo(field), sides.modulo(field)),
        )
