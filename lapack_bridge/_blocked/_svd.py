"""The singular value decomposition."""

from __future__ import annotations

from .._call._job import Job
from .._panels._complex_parts import Array, conjugate
from ._band_solvers import singular_triplets
from ._bidiagonal_reduction import Bidiagonal


def _tall_svd(job: Job, a: Array, full: bool, vectors: bool, divide: bool) -> tuple[Array, Array, Array]:
    xp, (m, n) = job.xp, a.shape
    width = (m if full else n) if vectors else 0
    if not n:
        return xp.eye(m, width, dtype=a.dtype), xp.zeros(0), xp.eye(0, dtype=a.dtype)
    job.expected = 2 * n * (width * (2 * m - n) + vectors * n**2)
    reduced = Bidiagonal(job, a)
    small_u, s, vt = singular_triplets(reduced.d, reduced.e, vectors, divide, reduced.graded)
    u, vt = xp.eye(m, width, dtype=a.dtype, order="F"), xp.asarray(vt).astype(a.dtype, copy=False)
    if vectors:
        u[:n, :n] = xp.asarray(small_u)
        reduced.expand_left(u)
        reduced.apply_p(vt.T)
        conjugate(vt)
    return u, xp.asarray(s / reduced.factor), vt


def decompose(
    job: Job, a: Array, full: bool, vectors: bool, divide: bool = True, overwrite: bool = False
) -> tuple[Array, Array, Array]:
    """U, the singular values and V^H. Without `vectors`, only the values mean anything."""
    wide = a.shape[0] < a.shape[1]
    u, s, vt = _tall_svd(job, job.working(a.T if wide else a, overwrite), full, vectors, divide)
    return (vt.T, s, u.T) if wide else (u, s, vt)
