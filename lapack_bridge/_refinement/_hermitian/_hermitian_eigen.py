"""Correctly rounded eigenvalues and eigenvectors of Hermitian matrices, and of generalized problems."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_sum
from ..._arithmetic._lazy import Matrix, adjoint, product
from ..._arithmetic._products import matmul
from .._deciding._loop import Decision, Estimate, decide, unit_grid
from .._factors._inverse_cholesky import inverse_factor
from ._diagonal import diagonal_eigenpairs, is_real_diagonal
from ._spectrum import Pencil, Spaces, Spectrum
from ._unit_vectors import normalized


class _Standard(NamedTuple):
    """A problem in standard form. Its unit eigenvectors y give those that were asked for as 2^shift (back y)."""

    matrix: Matrix
    pencil: Pencil | None = None
    back: Matrix | None = None
    shift: Any = 0


def _standard(a: Exact, b: Exact, kind: int) -> _Standard:
    """With B = L L^H and C = L^-H, the matrix is C^H A C for type 1, and L^H A L for the others."""
    binades = b.map(lambda word: word.diagonal()[:, None]).floats().binades()
    shift = np.where(binades < -(2**27), 0, -(binades // 2))
    a, b = a.scaled((shift + shift.T) * (1 if kind == 1 else -1)).tight(), b.scaled(shift + shift.T).tight()
    c = inverse_factor(b)
    if kind == 1:
        return _Standard(product(adjoint(c), product(a, c)), lambda f: (a.modulo(f), b.modulo(f)), c, shift)
    root, both = product(b, c), product(a, b)
    back, shift = (c, shift) if kind == 2 else (root, -shift)
    return _Standard(product(adjoint(root), product(a, root)), lambda f: (both.modulo(f), None), back, shift)


def _vectors(problem: _Standard, spaces: Spaces, wanted: np.ndarray, real: np.dtype[Any]) -> Decision:
    n, back = problem.matrix.shape[0], problem.back
    gain = 0.0 if back is None else max(0.0, back.top + math.log2(2 * n))

    def better(live: np.ndarray) -> Estimate | None:
        if not spaces.descend():
            return None
        floor = -spaces.depth - gain - 8
        v, error = normalized(spaces.directions(wanted[live], gain), floor)
        if back is not None:
            v, error = matmul(back, v, floor + gain), log_sum(error, floor) + gain
        return Estimate(v, error[None], problem.shift, unit_grid(real) + problem.shift)

    return decide(better, (n, len(wanted)), real, problem.matrix.is_complex)


def _selected(w: np.ndarray, select: str, bounds: Any) -> np.ndarray:
    if select == "v":
        return np.flatnonzero((w > bounds[0]) & (w <= bounds[1]))
    return np.arange(bounds[0], bounds[1] + 1) if select == "i" else np.arange(len(w))


def eigenpairs(
    a: np.ndarray,
    b: np.ndarray | None,
    kind: int,
    vectors: bool,
    selection: tuple[str, Any],
    real: np.dtype[Any],
) -> tuple[Decision, ...]:
    """The selected eigenvalues and, if wanted, their vectors. `a` and `b` are whole, finite and not empty."""
    if b is None and is_real_diagonal(a):
        w, v = diagonal_eigenpairs(a, real)
        wanted = _selected(w, *selection)
        return (Decision(w[wanted], None), Decision(v[:, wanted], None))[: 1 + vectors]
    problem = _Standard(Exact.of(a)) if b is None else _standard(Exact.of(a), Exact.of(b), kind)
    spectrum = Spectrum(problem.matrix, problem.pencil)
    w, shortfall = spectrum.values(real)
    wanted = _selected(w, *selection)
    values = Decision(w[wanted], shortfall)
    return (
        (values, _vectors(problem, Spaces(spectrum.pairs, w, real), wanted, real)) if vectors else (values,)
    )
