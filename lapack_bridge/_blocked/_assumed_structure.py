"""What `assume_a` says of a square matrix: which entries count, and which factorization solves with it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from .._call._job import Job
from .._call._scaling import largest, modulus
from .._panels._complex_parts import Array, adjoint, parts
from ._cholesky import factor_lower
from ._lu import factor, solve_factored
from ._triangular import first_zero, solve

InPlace = Callable[[Array, bool], None]
"""Takes b and a flag. Replaces b by A^-1 b, or by A^-H b if the flag is set."""

_NAMES: dict[Any, str] = {
    None: "unknown",
    **dict.fromkeys(("general", "gen", "banded"), "general"),
    **dict.fromkeys(("symmetric", "sym"), "symmetric"),
    **dict.fromkeys(("hermitian", "her"), "hermitian"),
    **dict.fromkeys(("positive definite", "pos"), "definite"),
    "diagonal": "diagonal",
    "tridiagonal": "tridiagonal",
    "upper triangular": "upper",
    "lower triangular": "lower",
}
MIRRORED = ("symmetric", "hermitian", "definite")
TRIANGULAR = ("upper", "lower", "diagonal")

# The diagonals that count: the lowest and the highest.
_BANDS = {"diagonal": (0, 0), "tridiagonal": (-1, 1), "upper": (0, None), "lower": (None, 0)}


def structure_named(assume_a: Any) -> str:
    if not isinstance(assume_a, str | None) or assume_a not in _NAMES:
        raise ValueError(f"{assume_a} is not a recognized matrix structure; assume_a may be {list(_NAMES)}")
    return _NAMES[assume_a]


def meant(xp: Any, a: Array, structure: str, lower: bool) -> Array:
    """The whole matrix, or stack, that `a` stands for."""
    if structure in _BANDS:
        lowest, highest = _BANDS[structure]
        a = a if lowest is None else xp.triu(a, lowest)
        return a if highest is None else xp.tril(a, highest)
    if structure not in MIRRORED:
        return a
    triangle = xp.tril(a, -1) if lower else xp.triu(a, 1)
    mirror, diagonal = triangle.swapaxes(-1, -2), xp.triu(xp.tril(a))
    if structure == "symmetric" or a.dtype.kind != "c":
        return triangle + mirror + diagonal
    return triangle + mirror.conj() + diagonal.real


def detected(xp: Any, a: Array) -> str:
    """The structure of one matrix, as far as it matters here. Pivoting would cost a triangular one accuracy."""
    for structure, matrix in ("upper", a), ("lower", a.T):
        if not (matrix[1:, 0].any() or xp.tril(matrix, -1).any()):
            return structure
    return "general"


def singular(zero: int) -> LinAlgError:
    return LinAlgError(f"A singular matrix detected: diagonal number {zero + 1} of U is exactly zero.")


def factored(job: Job, a: Array, structure: str, overwrite: bool = False) -> InPlace:
    """Factor the whole matrix `a` as its structure allows. Raises `LinAlgError` if that fails."""
    if structure == "definite":
        root = job.working(a, overwrite)
        if failed := factor_lower(job, root):
            raise LinAlgError(
                f"A singular matrix detected, or an indefinite one: its leading minor of order {failed} "
                "is not positive definite."
            )
        upper = adjoint(root)

        def by_cholesky(b: Array, _: bool) -> None:
            solve(job, root, b, lower=True)
            solve(job, upper, b, lower=False)

        return by_cholesky
    if structure not in TRIANGULAR:
        a = job.working(a, overwrite)
        pivots = factor(job, a)
    if (zero := first_zero(job, a)) is not None:
        raise singular(zero)
    if structure in TRIANGULAR:
        lower = structure == "lower"
        return lambda b, flip: solve(job, adjoint(a) if flip else a, b, lower=lower != flip)
    return lambda b, flip: solve_factored(job, a, pivots, 2 * flip, b)


def one_norm(xp: Any, a: Array) -> tuple[float, float]:
    """Two factors of the 1-norm, which itself might overflow.

    The first is the root of the largest entry. Solving for numbers of that size keeps far from both ends of the range.
    """
    size, sizes = math.sqrt(largest(a) or 1.0), modulus(xp, a)
    sizes /= size
    return size, float(sizes.sum(axis=0).max())


def inverse_norm(job: Job, solver: InPlace, like: Array, size: float) -> float:
    """An estimate of `size` times the 1-norm of A^-1, by Hager's method, which LAPACK uses too."""
    xp, n = job.xp, len(like)
    x = np.stack([np.full(n, 1 / n), np.linspace(1, 2, n) * (1 - np.arange(n) % 2 * 2) / (1.5 * n)], axis=1)
    estimate, is_small = 0.0, n < 16
    x = np.eye(n) if is_small else x  # the whole inverse is then cheaper than the search
    for last in (is_small, False, True):
        y = job.working(xp.asarray(x * size).astype(like.dtype))
        solver(y, False)
        lengths = modulus(xp, y)
        found = float(lengths.sum(axis=0).max())
        if last or not found > 1.5 * estimate:
            return max(found, estimate)  # NaN stays NaN
        for part in parts(y):
            part[...] = xp.where(lengths > 0, part / lengths, 1.0) * size
        solver(y[:, :1], True)
        x, estimate = np.zeros((n, 1)), found
        x[job.panels.to_host(modulus(xp, y[:, 0])).argmax()] = 1.0
    return estimate
