"""Correctly rounded least-squares fits and pseudo-inverses. T is the matrix or its adjoint, whichever is tall."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_sum
from ..._arithmetic._lazy import Matrix, mapped, product
from ..._arithmetic._modular import Field
from ..._arithmetic._products import dots
from ..._call._job import Job
from ..._call._rounding_request import current
from .._deciding._loop import Decision, Estimate, decide, deeper, first_depth, modular_oracle
from .._hermitian._singular import adjoint_of_result, tall_form
from .._systems._linear_system import System
from .._systems._solutions import even_columns
from ._normal_equations import EPS, NormalEquations, column_shifts


class Fit(NamedTuple):
    x: Decision
    residues: Decision
    """The squared norms of the residuals, or NaNs unless the matrix is tall and has full rank."""
    rank: int
    singular_values: Decision
    noise: list[int]
    """The columns, or rows of a wide matrix, that were kept although they may be rounding noise."""


def _residues(system: System, c: Matrix, squares: Exact, shift: Any, real: np.dtype[Any]) -> Decision:
    """The diagonal of b^H b - c^H G^-1 c."""
    y, (n, k), depth = system.solution(c), c.shape, 0

    def residues(field: Field) -> np.ndarray:
        return field.reduced(
            squares.modulo(field) - field.reduced(c.modulo(field).conj() * y.modulo(field)).sum(axis=0)
        )

    def better(live: np.ndarray) -> Estimate:
        nonlocal depth
        depth = deeper(depth) if depth else first_depth(real, k)
        floor = squares.top - depth if squares.words else -depth
        value = squares
        if c.top > -math.inf:
            near = y.to(floor - c.top - math.log2(2 * n) - 1)
            value -= dots(c.to(floor - log_sum(near.top, floor - c.top) - math.log2(2 * n)), near, floor).real
        oracle = modular_oracle(c.seed, lambda field: residues(field)[:, live])
        return Estimate(
            value.columns(live), floor + 2, np.broadcast_to(2 * shift, (1, k))[:, live], equals=oracle
        )

    row, shortfall = decide(better, (1, k), real, False)
    return Decision(row[0], shortfall)


def fit_normal(
    normal: NormalEquations,
    sides: Matrix,
    shift: Any,
    cond: float | None,
    real: np.dtype[Any],
    squares: Exact | None = None,
    after: Matrix | None = None,
) -> Fit:
    """The fit for the arguments of `NormalEquations.solve`. A tall problem gives the squared norms of its scaled b."""
    (n, k), cutoff, request = sides.shape, EPS if cond is None or cond < 0 else cond, current.get()
    values, residues = normal.singular_values.rounded(real), Decision(np.full(k, np.nan).astype(real), None)
    drops = request is not None and request.as_numpy
    limit = EPS * normal.height if cond is None and not drops else cutoff
    small = (
        normal.small_columns(limit)
        if normal.scales_columns(cutoff) and normal.gram.top > -math.inf
        else np.zeros(0, int)
    )
    if drops and len(small):
        kept = np.delete(np.arange(n), small)
        normal, sides = normal.without(small), mapped(sides, lambda c: c[kept])
        after = None if after is None else mapped(after, lambda t: t[:, kept])
        x, shortfall = normal.solve(rank := normal.rank(cutoff), sides, shift, after, real)
        if after is None:
            x, part = np.zeros((n, k), x.dtype), x
            x[kept] = part
        return Fit(Decision(x, shortfall), residues, rank, values, [])
    rank = normal.rank(cutoff)
    solution = normal.solve(rank, sides, shift, after, real)
    if squares is not None and rank == n < normal.height and k:
        residues = _residues(normal.system(k), sides, squares, shift, real)
    is_kept = len(small) and rank > normal.singular_values.rank(limit)
    return Fit(solution, residues, rank, values, small.tolist() if is_kept else [])


def _normal_equations(job: Job, a: np.ndarray) -> tuple[Exact, NormalEquations]:
    """The scaled T, and its equations."""
    tall = tall_form(a)
    shift = column_shifts(tall.sizes(0))
    tall = tall.scaled(shift).tight()
    return tall, NormalEquations(job, product(tall.H, tall), shift, tall.shape[0])


def fit(job: Job, a: np.ndarray, b: np.ndarray, cond: float | None, real: np.dtype[Any]) -> Fit:
    """The shortest least-squares solution, for a finite matrix that is not empty."""
    tall, normal = _normal_equations(job, a)
    if a.shape[0] < a.shape[1]:
        sides, shift = even_columns(Exact.of(b).scaled(normal.shift.T))
        return fit_normal(normal, sides, -shift, cond, real, after=tall)
    sides, shift = even_columns(Exact.of(b))
    return fit_normal(normal, product(tall.H, sides), -shift, cond, real, dots(sides, sides).real)


def pseudo_inverse(
    job: Job, a: np.ndarray, relative: float, absolute: float, real: np.dtype[Any]
) -> tuple[Decision, int]:
    """The pseudo-inverse of a finite matrix that is not empty, and its rank."""
    tall, normal = _normal_equations(job, a)
    rank, (sides, shift) = normal.singular_values.rank(relative, absolute), even_columns(tall.H)
    x, shortfall = normal.solve(rank, sides, -shift, None, real)
    return Decision(x if a.shape[0] >= a.shape[1] else adjoint_of_result(x), shortfall), rank
