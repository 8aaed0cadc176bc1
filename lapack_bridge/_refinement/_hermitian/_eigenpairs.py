"""Eigenvalues and eigenvectors of a Hermitian matrix H to any precision, with bounds on their errors.

A step is that of Ogita and Aishima (2018, 2019). For the residual R = H X - X diag(w), the matrix S = X^H R gives the
corrections: S[j, j] to w[j], and X E to X, where E[i, j] = S[i, j] / (w[j] - w[i]). Values that the residual cannot
tell apart form a cluster. E is zero within it, and its own small eigenproblem is solved in floating point instead.

The bounds come from the residual that a step leaves. A cluster whose residual has the norm r holds as many true
eigenvalues within r of its own (Kahan), and its space is within the angle r / gap of theirs (Davis and Kahan).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum
from ..._arithmetic._integers import to_integers
from ..._arithmetic._lazy import Matrix
from ..._arithmetic._products import matmul, times
from .._systems._approximate_solvers import noise
from ._unit_vectors import from_batch, roughly_signed, to_batch

_CLUSTER_BITS = 14  # values are apart if their gap is this many bits above their residuals
_GAIN = 48  # the bits that a step is prepared to gain
_MOST_WORDS = 4


def batches(starts: np.ndarray, stops: np.ndarray) -> Iterator[np.ndarray]:
    """Ranges of indices, as the rows of one array for each length."""
    for size in np.unique(stops - starts).tolist():
        yield starts[stops - starts == size, None] + np.arange(size)


def _adjoint(a: np.ndarray) -> np.ndarray:
    return a.conj().swapaxes(-1, -2)


def _log_frobenius(a: np.ndarray) -> np.ndarray:
    return np.log2(np.linalg.norm(a, axis=(1, 2)) + 2.0**-500)


def _logs(integers: np.ndarray) -> np.ndarray:
    return np.array([math.log2(i) if i > 0 else -math.inf for i in integers.tolist()])


def _small_eigenpairs(t: np.ndarray, gram: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of matrices that are nearly Hermitian in bases with these Gram matrices, or in orthonormal ones."""
    if gram is None:
        return np.linalg.eigh((t + _adjoint(t)) / 2)
    root = _adjoint(np.linalg.cholesky(gram))
    inverse = np.linalg.inv(root)
    values, z = _small_eigenpairs(root @ t @ inverse, None)
    return values, inverse @ z


def start(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Any approximate eigenvalues, ascending, and eigenvectors. No result depends on which."""
    return np.linalg.eigh(array)


class Eigenpairs:
    """`w` is a row of ascending values. Each is within 2^`radius` of the true one, and `x` has their vectors.

    `radius` bounds the residuals of ideal vectors, from which those in `x` differ by 2^`stray`.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, n = matrix, matrix.shape[0]
        floor = matrix.top - 125 if matrix.top > -math.inf else 0.0
        while -math.inf < matrix.top < floor + 100 or (
            matrix.to(floor) and -math.inf < matrix.top < floor + 100
        ):
            floor = matrix.top - 125  # a cancellation has shown that the matrix is smaller than was thought
        array, exponent = matrix.to(floor).rough
        values, vectors = start(array)
        self.w, self.x = Exact.of(values[None], exponent), Exact.shortened(roughly_signed(vectors), 0)
        self.scale = self.w.top if self.w.words else 0.0
        self.radius, self.stray = np.full(n, self.scale - 50), np.full(n, -math.inf)
        self._root = math.log2(2 * n) / 2
        self.step(np.arange(n))

    def _integers(self) -> tuple[np.ndarray, int]:
        """The values, in a unit that is far below every radius."""
        floor = math.floor(self.radius.min()) - 20
        integers, unit = to_integers(self.w, floor)
        return np.array(integers, object) << max(0, unit - floor), min(unit, floor)

    def _clusters(self, bits: float) -> tuple[np.ndarray, np.ndarray]:
        """Where the runs of values start and stop whose intervals, this many bits wider than `radius`, overlap."""
        values, unit = self._integers()
        widths = np.array([1 << max(0, math.ceil(r + bits - unit)) for r in self.radius.tolist()], object)
        highest = np.maximum.accumulate(values + widths)
        lowest = np.minimum.accumulate((values - widths)[::-1])[::-1]
        cuts = np.flatnonzero(highest[:-1] < lowest[1:]) + 1
        return np.append(0, cuts), np.append(cuts, len(values))

    def _with_neighbours(self, live: np.ndarray, bits: float) -> np.ndarray:
        starts, stops = self._clusters(bits)
        return np.flatnonzero(
            np.repeat(np.searchsorted(live, stops) > np.searchsorted(live, starts), stops - starts)
        )

    def _disturbing(self, live: np.ndarray) -> np.ndarray:
        """`live`, and the columns that are so near to those that their residuals would hold them back."""
        values, unit = self._integers()
        places = np.searchsorted(live, np.arange(len(values)))
        sides = (live[np.clip(places - i, 0, len(live) - 1)] for i in (0, 1))
        distances = _logs(np.minimum(*(abs(values - values[side]) for side in sides))) + unit
        return self._with_neighbours(np.flatnonzero(distances < self.radius + _GAIN - 4), _CLUSTER_BITS)

    def _looseness(self, rough: np.ndarray) -> float:
        """The logarithm of how much of a vector X X^H misses, as measured with random vectors and then doubled."""
        probes = noise(len(rough), 2).astype(rough.dtype) if len(rough) > 32 else np.eye(len(rough))
        missed = probes - rough @ _adjoint(_adjoint(probes) @ rough)
        return math.log2(2.5 * np.linalg.norm(missed) + 2.0**-48)

    def _residual(self, live: np.ndarray, floor: float) -> tuple[np.ndarray, Floats]:
        """These columns with the rest of their clusters, and their residual, which `radius` then bounds."""
        while True:
            x, w = self.x.columns(live), self.w.columns(live)
            residual = (matmul(self._matrix, x, floor) + times(x, -w, floor)).floats(floor)
            self.radius[live] = log_sum(residual.log_norms(), floor + 2 + self._root)
            if len(wider := self._with_neighbours(live, _CLUSTER_BITS)) == len(live):
                return live, residual
            live = wider

    def step(self, live: np.ndarray) -> None:
        """Improve at least these columns."""
        n = self.x.shape[0]
        floor = float(np.median(log_sum(self.radius, self.stray + self.scale)[live])) - _GAIN - self._root
        live, residual = self._residual(self._disturbing(live) if len(live) < n else live, floor)
        starts, stops = self._clusters(_CLUSTER_BITS)
        starts, stops = (ends[np.isin(starts, live)] for ends in (starts, stops))
        clusters = [(rows, np.searchsorted(live, rows)) for rows in batches(starts, stops)]

        rough, (array, exponent) = Floats(*self.x.rough).plain(), residual.common()
        s = (_adjoint(rough) if self.x.is_complex else rough.T) @ array
        del residual, array
        e = self._quotients(Floats(s, exponent), live, clusters)
        sizes, before = e.log_norms(), self.radius[live]
        # What the step leaves of each residual, outside its own cluster.
        left = log_sum(
            before + self._looseness(rough), before + sizes, self._passed_on(e), floor + 3 + self._root
        )
        if e.mantissas.any() and sizes.max() + self.scale <= before.max() + 26:
            # This product's rounding errors stray in all directions alike, so no small gap magnifies them.
            array, unit = e.common()
            change, stray = Exact.of(rough @ array, unit), sizes - 49
        else:
            change = matmul(self.x, Exact.of_floats(e), floor - self.scale)
            stray = np.full(len(live), floor - self.scale + self._root)
        self.x += change if len(live) == n else change.placed((..., live), (n, n))
        del e, change, rough

        for rows, own in clusters:
            block = Floats(s[rows[:, :, None], own[:, None, :]], exponent)
            # In a cluster, each column's correction meets the whole block.
            rest = log_sum(
                left[own].max(axis=1),
                before[own].max(axis=1) + sizes[own].max(axis=1) + math.log2(own.shape[1]) / 2,
            )
            self.stray[rows] = stray[own].max(axis=1, keepdims=True) + math.log2(own.shape[1]) / 2
            if own.shape[1] == 1 and sizes[own].max() < -26:
                self.w += Exact.of(block.mantissas.real.ravel(), exponent).placed((0, rows[:, 0]), (1, n))
                self.radius[rows] = rest[:, None]
            else:
                self._resolve(rows, block, rest + math.log2(own.shape[1]) / 2, floor)
        self.w = self.w.compact() if len(self.w.words) > 2 else self.w
        self.x = self.x.compact() if len(self.x.words) > _MOST_WORDS else self.x

    def _quotients(
        self, s: Floats, live: np.ndarray, clusters: list[tuple[np.ndarray, np.ndarray]]
    ) -> Floats:
        """E, for the live columns."""
        if len(self.w.words) == 1:
            values, exponent = self.w.rough
            gaps = Floats(values[:, live] - values.T, exponent)
        else:
            gaps = (self.w.columns(live) - self.w.H).floats(self.radius[live].min() + _CLUSTER_BITS - 52)
        if self.scale - self.radius[live].min() > 500:
            mantissas, binades = np.frexp(gaps.mantissas)
            gaps = Floats(mantissas, binades + gaps.exponents)
        e = s.mantissas / gaps.mantissas
        for rows, own in clusters:
            e[rows[:, :, None], own[:, None, :]] = 0
        return Floats(e, s.exponents - gaps.exponents)

    def _passed_on(self, e: Floats) -> np.ndarray:
        """The logarithm of sum(|E[i, j]| ||r_i||): the other columns' residuals that a correction brings along."""
        radius = log_sum(self.radius, self.stray + self.scale)
        if not isinstance(e.exponents, int):
            return (e.logs() + radius[:, None]).max(axis=0) + 2 * self._root
        array, exponent = e.common()
        weights = np.exp2(np.maximum(radius - radius.max(), -600))
        return np.log2(weights @ abs(array) + 2.0**-900) + exponent + radius.max()

    def _resolve(self, rows: np.ndarray, block: Floats, rest: np.ndarray, floor: float) -> None:
        """Solve the eigenproblems of a batch of clusters. `rest` bounds the residuals that lie outside their spaces."""
        n, size = self.x.shape[0], rows.shape[1]
        w = self.w[0][rows]
        offsets = (w - w[:, :1]).floats(floor)
        exponent = int(max(offsets.binades().max(), block.binades().max(), floor))
        t = block.plain(exponent) + offsets.plain(exponent)[:, None, :] * np.eye(size)
        x = to_batch(self.x, rows)
        rough = Floats(*x.rough).plain()
        gram = _adjoint(rough) @ rough
        values = np.repeat(np.trace(t, axis1=1, axis2=2).real[:, None] / size, size, axis=1)
        inner = _log_frobenius(t - values[:, None, :] * np.eye(size)) + exponent
        # The vectors of a multiple value can stay as they are.
        is_skew = abs(gram - np.eye(size)).max(axis=(1, 2)) > 2.0**-46
        if (turned := (inner > rest + 3) | is_skew).any():
            t_own = t[turned]
            values[turned], z = _small_eigenpairs(t_own, gram[turned] if is_skew.any() else None)
            rotation = Exact.shortened(z, 0)
            z = Floats(*rotation.rough).plain()
            inner[turned] = _log_frobenius(t_own @ z - z * values[turned][:, None, :]) + exponent
            new = from_batch(matmul(x[turned], rotation, floor - self.scale - math.log2(size)))
            stays = np.ones(n)
            stays[rows[turned]] = 0
            kept = self.x.map(lambda word: word * stays) if stays.any() else Exact.zeros((n, n))
            self.x = kept + new.compact(floor - self.scale - math.log2(size)).placed(
                (..., rows[turned].ravel()), (n, n)
            )
            self.stray[rows] = log_sum(self.stray[rows], floor - self.scale + self._root + 1)
        new_w = w[:, :1] + Exact.of(values, exponent)
        self.w += (new_w - w).placed((0, rows), (1, n))
        self.radius[rows] = log_sum(rest + 1, inner + 1, _log_frobenius(t) + exponent - 49)[:, None]

    def errors(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """For these ranges of columns, the logarithm of the distance of each column from the true space."""
        values, unit = self._integers()
        widths = np.array([2 << max(0, math.ceil(r - unit)) for r in self.radius.tolist()], object)
        gaps = _logs((values - widths)[1:] - (values + widths)[:-1]) + unit
        gaps = np.concatenate([[math.inf], gaps, [math.inf]])
        radius, stray = (
            np.array([a[i:j].max() for i, j in zip(starts, stops, strict=True)])
            for a in (self.radius, self.stray)
        )
        return log_sum(radius + 0.1 - np.minimum(gaps[starts], gaps[stops]), stray)

    def reach(self, starts: np.ndarray, stops: np.ndarray, goal: float | np.ndarray) -> np.ndarray:
        """Step until those `errors` are below the goal, or no longer fall, and return them."""
        last, idle = math.inf, 0
        while (is_open := (errors := self.errors(starts, stops)) > goal).any() and idle < 4:
            live = np.concatenate([rows.ravel() for rows in batches(starts[is_open], stops[is_open])])
            self.step(np.sort(live))
            worst = self.radius[live].max()
            last, idle = min(last, worst), 0 if worst < last - 1 else idle + 1
        return errors
