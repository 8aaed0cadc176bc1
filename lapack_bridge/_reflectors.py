"""Products of Householder reflectors in compact WY form."""

from __future__ import annotations

import numpy as np

from ._job import Job
from ._panels import Array
from ._triangular import keep_lower, substitute

# Wider blocks make more efficient products, but multiply more of the zeros above the reflectors and spend
# more on V^T V. Both grow as width / n.
_WIDEST_BLOCK = 512


class Reflectors:
    """Q = H_0 H_1 ..., where H_j = I - tau_j v_j v_j^T and v_j lies below the diagonal of a, as in LAPACK.

    A block of them is I - V T V^T with T upper triangular. T is held as its inverse, which has 1 / tau on its
    diagonal and V^T V above it: one product builds it, and a triangular solve applies it.
    """

    def __init__(self, job: Job, a: Array, tau: np.ndarray) -> None:
        self._job, self._a, self._tau = job, a, tau
        self.rows = len(a)
        width = job.block(len(tau), _WIDEST_BLOCK)
        self.blocks = [(j, min(j + width, len(tau))) for j in range(0, len(tau), width)]
        self._inverses: dict[int, Array] = {}

    def _block(self, j: int, k: int) -> tuple[Array, Array]:
        """V and the transpose of T^-1, for the reflectors from j to k."""
        job, xp, tau = self._job, self._job.xp, self._tau[j:k]
        v = job.working(self._a[j:, j:k])
        v[: k - j] = xp.tril(v[: k - j], -1) + xp.eye(k - j)
        if not tau.all():  # tau = 0 stands for H = I, and so does v = 0 with any tau
            v[:, xp.asarray(np.flatnonzero(tau == 0))] = 0.0
        if j not in self._inverses:
            gram = xp.zeros((k - j, k - j), order="F")
            job.syrk(1.0, v.T, gram)
            self._inverses[j] = xp.tril(gram, -1) + xp.asarray(np.diag(1.0 / np.where(tau == 0, 1.0, tau)))
        return v, self._inverses[j]

    def apply_block(self, j: int, k: int, c: Array, transpose: bool) -> None:
        """Multiply c, which stands for the rows from j on, by one block or by its transpose."""
        if c.size and self._tau[j:k].any():
            v, inverse = self._block(j, k)
            w = self._job.gemm(1.0, v.T, c)
            substitute(self._job, inverse if transpose else inverse.T, w, lower=transpose)
            self._job.gemm(-1.0, v, w, c)

    def apply(self, c: Array, transpose: bool = False) -> None:
        """Replace c by Q c or by Q^T c."""
        for j, k in self.blocks if transpose else reversed(self.blocks):
            self.apply_block(j, k, c[j:], transpose)

    def form(self, columns: int) -> Array:
        """The first columns of Q, at least one for each reflector."""
        job = self._job
        q = job.xp.eye(self.rows, columns, order="F")
        for j, k in reversed(self.blocks):
            # So far q[j:, j:] is diag(I, q[k:, k:]), which spares part of V^T q.
            v, inverse = self._block(j, k)
            w = job.xp.zeros((k - j, columns - j), order="F")
            w[:, : k - j] = v[: k - j].T
            job.gemm(1.0, v[k - j :].T, q[k:, k:], w[:, k - j :])
            substitute(job, inverse.T, w, lower=False)
            job.gemm(-1.0, v, w, q[j:, j:])
        return q


def triangularize(job: Job, a: Array) -> tuple[Reflectors, np.ndarray]:
    """Replace `a` by R and the reflectors of A = Q R; return Q and its scalars tau."""
    tau = np.zeros(min(a.shape))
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
