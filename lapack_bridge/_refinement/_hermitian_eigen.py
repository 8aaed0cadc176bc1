"""Refined eigenvalues and eigenvectors, by the iteration of Ogita and Aishima (2018, and 2019 for clusters).

Let the columns of X be approximate eigenvectors, and W the diagonal matrix of their eigenvalues. One pass takes

    F = A X - X W       and       R = I - X^H X,       both to full relative accuracy,
    G = X^H F.

Up to terms of second order, A has the eigenvalues of W + G. So the diagonal of G corrects the eigenvalues, and
G[i, j] / (w[j] - w[i]) is the part of vector i that vector j lacks. R / 2 restores orthogonality. Eigenvalues too
close for that division form a cluster. Its block of W + G is shifted to zero and solved as a small problem, which
gains as many digits as the cluster is narrow.
"""

from __future__ import annotations

import itertools
import math
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

import ozblas

from .._blocked._hermitian_eigen import decompose, lower_triangle
from .._call._job import Job
from .._call._multiword import exactly, exponents, magnitude, shifted, strips, subtract_exactly, two_product
from .._call._scaling import largest
from .._panels._complex_parts import Array, adjoint, parts

FLOOR = 1e-14
"""Eigenvalues above this fraction of the largest are refined to their own last bits."""

_TOLERANCE = 2.0**-52  # relative: at most two ulps, to which rounding adds a half
_LINEAR = 2.0**-27  # a correction up to this size has a square that rounding hides
_MOST_PASSES = 8


class _Problem(NamedTuple):
    a: Array
    b: Array | None
    kind: int


def _make_whole(job: Job, a: Array, sides: Array) -> int:
    """Fill in A from its lower triangle, and replace it by 2^shift D A D, where D has the diagonal 2^sides.

    Returns the even shift, which brings the largest entry near 1.
    """
    xp, shift = job.xp, 0
    a += adjoint(xp.tril(a, -1))
    if largest(a):
        shift = -(int((exponents(xp, a) + sides + sides[:, None]).max()) // 2 * 2)
    a[...] = shifted(xp, a, sides + sides[:, None] + shift)
    return shift


def _closely() -> AbstractContextManager[object]:
    """Make the products in the block accurate to float64, whatever mode the caller chose."""
    return ozblas.config(slices="auto", rtol=2.0**-50)


def _product(job: Job, a: Array, b: Array) -> Array:
    with _closely():
        return job.gemm(1.0, a, b)


def _defects(job: Job, problem: _Problem, w: Array, x: Array, y: Array, own: slice) -> tuple[Array, ...]:
    """The columns `own` of G and of R, and a bound on the error of their entries on the diagonal of G.

    `y` is B X, correctly rounded. Without a B it is X.
    """
    xp, (a, b, kind) = job.xp, problem
    # Type 1 has F = A X - (B X) W. The others have F = A (B X) - X W.
    operand, other = (x, y) if kind == 1 else (y, x)
    high, low = two_product(other[:, own], w[own])
    f = subtract_exactly(job, high, [a], [operand[:, own]])
    f += low
    f *= -1.0
    identity = xp.eye(len(x), own.stop - own.start, -own.start, x.dtype)
    r = subtract_exactly(job, identity, [adjoint(x)], [y[:, own]])
    if b is not None:
        y_low = -subtract_exactly(job, y[:, own], [b], [x[:, own]])
        r -= _product(job, adjoint(x), y_low)
        f += -y_low * w[own] if kind == 1 else _product(job, a, y_low)
    g = _product(job, adjoint(operand), f)
    rounding = (magnitude(xp, operand[:, own]) * magnitude(xp, f)).sum(axis=0) * 2.0**-50
    # The second term is there because X^H is not quite the inverse of X.
    return g, r, rounding + (magnitude(xp, r) * magnitude(xp, g)).sum(axis=0)


class _Pass:
    """What one pass learns about eigenpairs that are in ascending order."""

    def __init__(self, job: Job, problem: _Problem, w: Array, x: Array) -> None:
        xp, n, self._job, self._w = job.xp, len(w), job, w
        self._strips = strips(n, n)
        with exactly():
            self.y = x if problem.b is None else job.gemm(1.0, problem.b, x)
        self._g, self._r = (xp.zeros((n, n), x.dtype, order="F") for _ in range(2))
        error = xp.zeros(n)
        for own in self._strips:
            self._g[:, own], self._r[:, own], error[own] = _defects(job, problem, w, x, self.y, own)
        self._steps = self._g.diagonal().real.copy()
        self.values = w + self._steps
        # The square of a complex number is at most twice that of its larger part.
        error = (error + self._second_order()) * len(parts(x))
        size, skew = abs(self.values), largest(self._r)
        floor = FLOOR * float(size.max())
        relative = xp.where((size + error < floor) | (error == 0), 0.0, error / xp.maximum(size, floor))
        self.error = float(relative.max()) if skew < 2.0**-10 else math.inf
        self.is_orthogonal = skew <= _LINEAR
        self._labels = self._clusters()
        self.has_clusters = self._labels[-1] + 1 < n

    def _coupling(self, own: slice) -> Array:
        """The sizes of the entries of G off its diagonal, in these columns. Each is the larger of a mirrored pair."""
        xp, index = self._job.xp, self._job.xp.asarray(np.arange(len(self._w)))
        sizes = xp.maximum(magnitude(xp, self._g[:, own]), magnitude(xp, self._g[own].T))
        return xp.where(index[own] == index[:, None], 0.0, sizes)

    def _gaps(self, own: slice) -> Array:
        """The eigenvalue of each of these columns, less that of each row."""
        return (self._w[own] - self._w[:, None]) + (self._steps[own] - self._steps[:, None])

    def _second_order(self) -> Array:
        """How far the entries off the diagonal can move each eigenvalue.

        An entry c moves it by about c^2 / gap, and by at most c. Each gap is first narrowed by Gershgorin's radii.
        """
        xp, moves = self._job.xp, []
        radii = xp.concatenate([self._coupling(own).sum(axis=0) for own in self._strips])
        for own in self._strips:
            coupling, safe = self._coupling(own), abs(self._gaps(own)) - radii[own] - radii[:, None]
            moves.append(xp.where(safe > coupling, coupling * (coupling / safe), coupling).sum(axis=0))
        return xp.concatenate(moves)

    def _clusters(self) -> np.ndarray:
        """The cluster of each eigenvalue, counted from 0. A cluster takes in all that lies between a close pair."""
        job, index = self._job, np.arange(len(self._w))
        reach, rows = index.copy(), job.xp.asarray(index)[:, None]
        for own in self._strips:
            close = self._coupling(own) > _LINEAR * abs(self._gaps(own))
            reach[own] = job.panels.to_host(job.xp.where(close, rows, 0).max(axis=0))
        reach = np.maximum.accumulate(np.maximum(reach, index))
        return np.concatenate([[0], np.cumsum(reach == index)[:-1]])

    def _hermitian_part(self, rows: slice, columns: slice) -> Array:
        return (self._g[rows, columns] + adjoint(self._g[columns, rows])) * 0.5

    def release(self) -> None:
        """Make room for the next pass."""
        del self.y, self._g, self._r

    def corrected(self, x: Array) -> Array:
        """The vectors, made orthogonal and cleared of what belongs to other clusters."""
        job, labels = self._job, self._job.xp.asarray(self._labels)
        result = job.working(x)
        for own in self._strips:
            change, gaps = self._r[:, own] * 0.5, self._gaps(own)
            apart = (labels[own] != labels[:, None]) & (gaps != 0)
            for total, part in zip(parts(change), parts(self._hermitian_part(slice(None), own)), strict=True):
                total += job.xp.where(apart, part / gaps, 0.0)
            result[:, own] += _product(job, x, change)
        return result

    def separate_clusters(self, x: Array) -> Array:
        """Rotate the `corrected` vectors of each cluster in place. Returns the new eigenvalues."""
        job, w = self._job, self.values.copy()
        edges = np.flatnonzero(np.diff(self._labels, prepend=-1, append=-1)).tolist()
        for first, end in itertools.pairwise(edges):
            if end - first > 1:
                own = slice(first, end)
                low, high = float(w[first]), float(w[end - 1])
                center = 0.0 if low <= high / 2 and high >= low / 2 else float(self._w[(first + end) // 2])
                block = self._hermitian_part(own, own)
                block += job.xp.eye(end - first) * (self._w[own] - center)
                block = lower_triangle(job, block, lower=True, overwrite=True)
                with _closely():
                    values, rotation = decompose(job, block, None, 1, True, "d", "a", None)
                w[own], x[:, own] = values + center, _product(job, x[:, own], rotation)
        return w


def _ascending(job: Job, w: Array, x: Array) -> tuple[Array, Array]:
    host = job.panels.to_host(w)
    if (host[1:] >= host[:-1]).all():
        return w, x
    order = job.xp.asarray(np.argsort(host, kind="stable"))
    return w[order], job.working(x[:, order], overwrite=True)


def eigenpairs_refined(
    job: Job, a: Array, b: Array | None, kind: int, vectors: bool, method: str | None
) -> tuple[Array, Array, str | None]:
    """All eigenvalues, their vectors, and the text of a warning unless they are right.

    The arguments are those of `decompose`. Unless `vectors`, the vectors miss their last correction.
    """
    kind, sides = 1 if b is None else kind, np.zeros(len(a), np.int32)
    if b is not None:  # its diagonal is brought near 1, so that no entry that matters can underflow
        sides -= np.frexp(job.panels.to_host(b.diagonal()).real)[1] // 2
    b_shift = 0 if b is None else _make_whole(job, b, job.xp.asarray(sides))
    a_shift = _make_whole(job, a, job.xp.asarray(sides if kind == 1 else -sides))
    problem = _Problem(a, b, kind)
    job.expected += len(a) ** 3 * (6 + 2 * vectors + (0 if b is None else 6))
    triangles = [None if m is None else lower_triangle(job, m, True, False) for m in (a, b)]
    # Type 3 has the eigenvalues of type 2, and B times its vectors.
    w, x = decompose(job, triangles.pop(0), triangles.pop(), min(kind, 2), True, method or "d", "a", None)
    for count in range(1, _MOST_PASSES + 1):
        found = _Pass(job, problem, w, x)
        error = found.error if found.is_orthogonal else max(found.error, _LINEAR)
        # Eigenvalues can be right before the vectors of a cluster have been separated even once.
        is_right = error <= _TOLERANCE and not (vectors and found.has_clusters and count == 1)
        if is_right or count == _MOST_PASSES or not job.xp.isfinite(found.values).all():
            break
        x = found.corrected(x)
        w, x = _ascending(job, found.separate_clusters(x), x)
        found.release()
    w, x = _ascending(job, found.values, found.corrected(found.y if kind == 3 else x) if vectors else x)
    w = job.xp.ldexp(w, -a_shift + (b_shift if kind == 1 else -b_shift))
    if b is not None:
        x = shifted(job.xp, x, job.xp.asarray((sides[:, None] + b_shift // 2) * (-1 if kind == 3 else 1)))
    if not job.xp.isfinite(w).all():
        return w, x, "Refinement did not converge: an eigenvalue overflows."
    if is_right:
        return w, x, None
    reached = f"have relative errors of up to {error:.1e}" if error < 1 else "may have no correct digit"
    return w, x, f"Refinement did not converge: the eigenvalues above {FLOOR:g} of the largest {reached}."
