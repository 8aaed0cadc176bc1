"""Orthonormal columns that complete given ones, and depend on nothing else."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import LinAlgError

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_sum
from ..._arithmetic._products import matmul
from ..._call._job import Job
from ..._panels._host_panels import Panels
from .._systems._linear_system import Iteration, System
from ._reflector_signs import Elimination

# Added to each cosine before its sign is taken, so that no simple matrix ties. Results depend on it for ever.
_OFFSET = 0.0012839127405128317


def _signs(u: Exact, radius: float) -> np.ndarray:
    r = u.shape[1]
    top, fixed = u[:r], np.zeros(r)
    while True:
        found = Elimination(top.floats(-60).plain(), log_sum(radius, -50), _OFFSET, fixed)
        chosen = np.flatnonzero(~(abs(found.cosines.real + _OFFSET) > found.radii + 2.0**-19) & (fixed == 0))
        if not chosen.size:
            return found.signs
        columns, error = found.columns(lambda _: (top, radius), chosen[:1], max(radius, -200))
        side = (columns[chosen[0]].real + Exact.of([_OFFSET])).floats()
        if not side.logs()[0] > error + 1:
            raise LinAlgError
        fixed[chosen[0]] = -np.sign(side.mantissas[0])


def complement(
    u: Exact,
    radius: float,
    count: int,
    floor: float,
    signs: np.ndarray | None = None,
    chosen: np.ndarray | None = None,
) -> tuple[Exact, float]:
    """`count` columns that are orthonormal to each other and to U, and their radius, which aims at a floor.

    U has orthonormal columns, and each of its parts is within 2^radius of u's. The result is the next columns of
    the product of the Householder reflectors that take U to the first columns E1 of the identity, times `signs` S:

        E2 + (U - E1 S) (U1^H S - I)^-1 U2^H,

    where U1 and U2 are the rows of U that belong to E1 and E2. The radius is infinite if u is too rough.
    With `chosen`, only the columns with those rising indices are computed.
    """
    m, r = u.shape
    places = r + (np.arange(count) if chosen is None else chosen)
    identity = Exact.of(np.arange(m)[:, None] == places)
    if not (r and count):
        return identity, -math.inf
    root, below = math.log2(2 * r) / 2, u[places].H
    try:
        signs = _signs(u, radius) if signs is None else signs
        system = System(
            Job(Panels(), None, None), u[:r].H.map(lambda a: a * signs) - Exact.of(np.eye(r)), len(places)
        )
        inverse_norm = float(np.logaddexp2.reduce(2 * system.row_norms.ravel())) / 2
        iteration = Iteration(system.matrix, below)
        error = (
            system.improve(iteration, max(floor, radius) - root - 4).max() + root
            if below.words
            else -math.inf
        )
    except LinAlgError:
        return identity, math.inf
    # The matrix of the system is off by at most 2^change in norm, and each right-hand side by less.
    z, change = iteration.y, radius + 2 * root
    size = log_sum(z.floats(-60).log_norms().max(), error, 0.0)
    error = log_sum(error, inverse_norm + 1 + change + size) if inverse_norm + change < -1 else math.inf
    floor = max(floor, radius) - 2
    # A row of U - E1 S has a norm of at most 2.
    result = identity + matmul(u - Exact.of(np.eye(m, r) * signs), z, floor)
    return result, float(log_sum(error + 1, radius + root + size, floor))
