"""An upper triangular X that makes the columns of A X nearly orthonormal, however ill-conditioned A is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import log_largest
from ..._arithmetic._products import matmul
from .._deciding._loop import Stalled
from ._triangular_factors import next_preconditioner, rounds, triangular_inverse

# Logarithms of the largest entry of R^-1: up to which A R^-1 is good enough, from which A may lack full rank,
# and from which R is shifted.
_GOOD, _SUSPECT, _MOST = 20, 30, 46


def _triangle(a: np.ndarray) -> np.ndarray:
    r = scipy.linalg.qr(a, mode="raw", check_finite=False)[1]
    return r * np.where(r.diagonal().real < 0, -1.0, 1.0)[:, None]


def orthogonalizer(a: Exact, is_deficient: Callable[[], bool]) -> Exact | None:
    """X, with a positive diagonal, for an A whose columns have norms near 1. None if they are dependent.

    Each round multiplies X by the inverse triangle of A X (Ogita, "Accurate matrix factorization: inverse LU and
    inverse QR factorizations", 2010). Nothing is proved here: the caller must measure what it gets.
    """
    n, x, count = a.shape[1], None, rounds(max(a.shape[1], round((a.shape[0] * a.shape[1] ** 2) ** (1 / 3))))
    while True:
        count()
        r = _triangle((a if x is None else matmul(a, x, -58)).floats(-58).plain())
        inverse = triangular_inverse(r.copy(order="F"), _MOST)
        size = _MOST if inverse is None else log_largest(inverse)
        if x is None and size > _SUSPECT and is_deficient():
            return None
        if inverse is None:
            inverse = triangular_inverse(_triangle(np.vstack([r, np.eye(n) * 2.0**-_MOST])), 2 * _MOST)
        if inverse is None:
            raise Stalled
        x = next_preconditioner(x, inverse)
        if size <= _GOOD:
            return x
