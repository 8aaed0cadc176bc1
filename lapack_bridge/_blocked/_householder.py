"""Products of Householder reflectors in compact WY form."""

from __future__ import annotations

import numpy as np

from .._call._job import Job
from .._panels._complex_parts import Array, adjoint, reciprocal
from ._triangular import keep_lower, substitute

# Wider blocks make more efficient products, but spend more on V^H V and leave more to the panel. Both
# grow as width / n.
_WIDEST_BLOCK = 512


class Reflectors:
    """Q = H_0 H_1 ..., where H_j = I - tau_j v_j v_j^H and v_j lies below the diagonal of a, as in LAPACK.

    A block of them is I - V T V^H with T upper triangular. T is held as its inverse, which has 1 / tau on its
    diagonal and V^H V above it: one product builds it, and a triangular solve applies it.

    V is a triangle V1 above a rectangle V2, and V1 is multiplied as part of the panel. Its ones and zeros would
    widen the range within the rows of a product's operand, and that costs up to ten more int8 products.
    """

    def __init__(self, job: Job, a: Array, tau: np.ndarray) -> None:
        self._job, self._a, self._tau = job, a, tau
        self.rows = len(a)
        width = job.block(len(tau), _WIDEST_BLOCK)
        self.blocks = [(j, min(j + width, len(tau))) for j in range(0, len(tau), width)]
        self._inverses: dict[int, Array] = {}

    def _vectors(self, j: int, k: int) -> tuple[Array, Array]:
        """V1 and V2 for the reflectors from j to k."""
        xp, live = self._job.xp, self._tau[j:k] != 0
        v1, v2 = xp.tril(self._a[j:k, j:k], -1) + xp.eye(k - j), self._a[k:, j:k]
        if live.all():
            return v1, v2
        mask = xp.asarray(live)  # tau = 0 stands for H = I, and so does v = 0 with any tau
        return xp.where(mask, v1, 0.0), xp.where(mask, v2, 0.0)

    def _inverse(self, j: int, v1: Array, v2: Array) -> Array:
        """The conjugate transpose of T^-1 for the block that starts at j."""
        if j not in self._inverses:
            job, tau = self._job, self._tau[j : j + len(v1)]
            gram = job.working(v1)
            job.panels.multiply(adjoint(v1), gram, lower=False)
            job.syrk(1.0, adjoint(v2), gram)
            diagonal = adjoint(np.diag(reciprocal(np.where(tau == 0, 1.0, tau))))
            self._inverses[j] = job.xp.tril(gram, -1) + job.xp.asarray(diagonal)
        return self._inverses[j]

    def apply_block(self, j: int, k: int, c: Array, transpose: bool, zeros: int = 0) -> None:
        """Multiply c, which stands for the rows from j on, by one block or by its conjugate transpose.

        The first `zeros` columns of c are known to be zero from row k on.
        """
        if not (c.size and self._tau[j:k].any()):
            return
        job, (v1, v2), c1, c2 = self._job, self._vectors(j, k), c[: k - j], c[k - j :]
        inverse = self._inverse(j, v1, v2)
        w = job.working(c1)
        job.panels.multiply(adjoint(v1), w, lower=False)
        job.gemm(1.0, adjoint(v2), c2[:, zeros:], w[:, zeros:])
        substitute(job, inverse if transpose else adjoint(inverse), w, lower=transpose)
        job.gemm(-1.0, v2, w, c2)
        job.panels.multiply(v1, w, lower=True)
        c1 -= w

    def apply(self, c: Array, transpose: bool = False) -> None:
        """Replace c by Q c or by Q^H c."""
        for j, k in self.blocks if transpose else reversed(self.blocks):
            self.apply_block(j, k, c[j:], transpose)

    def form(self, columns: int) -> Array:
        """The first columns of Q, at least one for each reflector."""
        q = self._job.xp.eye(self.rows, columns, dtype=self._a.dtype, order="F")
        for j, k in reversed(self.blocks):  # so far, q is diag(I, q[k:, k:])
            self.apply_block(j, k, q[j:, j:], transpose=False, zeros=k - j)
        return q


def triangularize(job: Job, a: Array) -> tuple[Reflectors, np.ndarray]:
    """Replace `a` by R and the reflectors of A = Q R; return Q and its scalars tau."""
    tau = np.zeros(min(a.shape), a.dtype)
    q = Reflectors(job, a, tau)
    for j, k in q.blocks:
        tau[j:k] = job.panels.qr(a[j:, j:k])
        q.apply_block(j, k, a[j:, k:], transpose=True)
    return q, tau


def qr_operations(m: int, n: int) -> float:
    """About what `triangularize` costs on an m x n matrix, and `form` for an m x n part of Q."""
    short, long = sorted((m, n))
    return 2 * short**2 * (long - short / 3)


def upper_part(job: Job, a: Array) -> Array:
    """A column-major copy of `a` with zeros below the diagonal."""
    r = job.working(a)
    keep_lower(job, r.T)
    return r
