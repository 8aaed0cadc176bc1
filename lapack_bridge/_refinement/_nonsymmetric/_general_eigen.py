"""Correctly rounded eigenvalues and eigenvectors of general matrices, and the rules for their order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from _ozblas_host import wide_types

from ..._arithmetic._exact import Exact
from ..._arithmetic._integers import from_integers, to_integers
from ..._arithmetic._lazy import Matrix
from ..._arithmetic._modular import nullity
from ..._arithmetic._multiplicities import distinct_eigenvalues, zero_multiplicity
from ..._call._job import Job
from ..._call._rounding_request import with_parts
from ..._panels._complex_parts import adjoint
from .._deciding._loop import (
    Decision,
    Estimate,
    Stalled,
    decide,
    deeper,
    first_depth,
    precision_of,
    unit_grid,
)
from .._hermitian._hermitian_eigen import eigenpairs
from .._hermitian._unit_vectors import Vectors, normalized
from ._budget import Budget
from ._discs import Discs, Point
from ._eigenspaces import conventional_directions, eigenspace
from ._pieces import diagonal
from ._single_values import Singles

# Only a number that lies exactly on a tie of its grid is still open at this depth.
_DEEPEST = 5000

# Below this order a Newton step costs less than a second round of deciding.
_SMALL = 100

_BATCH = 32  # eigenspaces that are decided together


def _binade(point: Point, radius: float) -> int | None:
    """The exponent of the larger part times 1 + 2^-20, if the whole disc has the same one.

    Parts are often powers of two, where no disc could tell the binade. But an eigenvalue's rational parts are dyadic,
    so with that factor they never are.
    """
    real, imag, unit = point
    larger = max(abs(real), abs(imag)) * (2**20 + 1)
    slack = 0 if radius == -math.inf else 1 << max(0, math.ceil(radius) - unit + 21)
    bits = (larger + slack).bit_length()
    return bits - 21 + unit if max(0, larger - slack).bit_length() == bits else None


def _estimate(points: list[Point], radius: np.ndarray, real: np.dtype[Any]) -> Estimate:
    binades = [_binade(point, own) for point, own in zip(points, radius.tolist(), strict=True)]
    units = np.array([point[2] for point in points])
    lengths = np.array([max(abs(x), abs(y)).bit_length() for x, y, _ in points])
    most = int(lengths.max())
    integers = [
        [x << own, y << own] for (x, y, _), own in zip(points, (most - lengths).tolist(), strict=True)
    ]
    value, shift = from_integers([integers], -most).map(lambda a: a[..., 0] + 1j * a[..., 1]), units + lengths
    radius = np.where([binade is None for binade in binades], math.inf, radius - shift)
    grid = np.array([own if binade is None else binade for binade, own in zip(binades, shift, strict=True)])
    return Estimate(value, radius[None], shift[None], grid[None] + unit_grid(real))


def _snapped(point: Point, radius: float) -> Point:
    """The nearest point with far fewer bits."""
    real, imag, unit = point
    drop = max(1, math.ceil(radius) + 32 - unit)
    return (real + (1 << drop - 1)) >> drop, (imag + (1 << drop - 1)) >> drop, unit + drop


def _balancing(a: np.ndarray, matrix: Exact) -> np.ndarray:
    """A column of exponents s for which the rows and columns of a[i, j] 2^(s[j] - s[i]) have similar sizes."""
    b = matrix.floats().common()[0] if wide_types.is_wide(a.dtype) else a
    (gebal,) = get_lapack_funcs(("gebal",), (b,))
    return np.frexp(gebal(b, scale=1, permute=0)[3])[1].astype(int)[:, None] - 1


class _Problem:
    def __init__(self, job: Job, a: np.ndarray, real: np.dtype[Any]) -> None:
        self._job, self._real, self._matrix, self._budget = job, real, Exact.of(a), Budget(len(a))
        self._shift = _balancing(a, self._matrix)
        self._shift -= self._shift.max()
        balanced = (
            self._matrix.scaled(self._shift.T - self._shift).tight() if self._shift.any() else self._matrix
        )
        self._discs = Discs(balanced, self._budget, self._multiplicity, self._distinct)

    def _multiplicity(self, point: Point) -> int:
        value = from_integers([point[:2]], point[2])
        value = value.map(lambda a: a[:, :1] + 1j * a[:, 1:] if point[1] else a[:, :1])
        return zero_multiplicity(self._matrix - diagonal(value, len(self._shift)), self._matrix.seed)

    def _distinct(self) -> int:
        return distinct_eigenvalues(self._matrix, self._matrix.seed)

    def values(self, for_vectors: bool) -> Decision:
        """The eigenvalues in the order of their slots. It raises `Stalled` if it has no estimate at all."""
        discs, n, depth, fine = self._discs, len(self._shift), 0, 8 - unit_grid(self._real)

        def better(live: np.ndarray) -> Estimate | None:
            nonlocal depth
            is_first = not depth
            first = fine if n < _SMALL else first_depth(self._real, n if for_vectors else 1)
            depth = first if is_first else fine if depth < fine else deeper(depth)
            is_live = np.isin(np.arange(n), live)
            try:
                discs.narrow(lambda: np.where(is_live, discs.size - depth, math.inf))
            except Stalled:
                if is_first:
                    raise
                return None
            for slot in live.tolist() if depth > 2 * fine else ():
                if discs.radius[slot] > -math.inf:
                    discs.recognise(_snapped(discs.centres[slot], discs.radius[slot]))
            points = [discs.centres[slot] for slot in live.tolist()]
            return _estimate(points, discs.radius[live], self._real) if depth < _DEEPEST else None

        w, shortfall = decide(better, (1, n), self._real, True)
        return Decision(w[0], shortfall)

    def _unit(
        self, directions: Callable[[np.ndarray, int], Vectors], count: int, is_complex: bool, is_few: bool
    ) -> Decision:
        n, depth, fine = len(self._shift), 0, 16 - unit_grid(self._real)

        def better(live: np.ndarray) -> Estimate | None:
            nonlocal depth
            is_first = not depth
            first = fine if is_few else first_depth(self._real, n) + 4
            depth = first if is_first else fine if depth < fine else deeper(depth)
            try:
                v, error = normalized(directions(live, depth), -depth - 16)
            except Stalled:
                if is_first:
                    raise
                return None
            return Estimate(v, error[None], grid=unit_grid(self._real)) if depth < _DEEPEST else None

        return decide(better, (n, count), self._real, is_complex)

    def _of_singles(self, leaf: Singles, chosen: np.ndarray) -> Decision:
        _, firsts, places = np.unique(leaf.originals[chosen], return_index=True, return_inverse=True)
        own = chosen[firsts]
        v, shortfall = self._unit(
            lambda live, depth: leaf.vectors(own[live], depth, self._shift),
            len(own),
            leaf.is_complex,
            len(own) < _SMALL,
        )
        v = v[:, places]
        if leaf.is_complex:
            np.subtract(
                0, v.imag, out=v.imag, where=leaf.is_mirrored[chosen] != leaf.is_mirrored[own][places]
            )
        return Decision(v, shortfall)

    def _eigenspace(self, is_member: np.ndarray, value: Any) -> Matrix:
        discs, size = self._discs, max(abs(value.real), abs(value.imag))
        least = wide_types.format_of(self._real)[1] + 1
        last_place = (max(int(np.frexp(size)[1]), least) if size else least) - precision_of(self._real)
        is_zero = np.isneginf([discs.size[is_member], discs.radius[is_member]]).all()
        zeros = nullity(self._matrix.seed, self._matrix.modulo, 1) if is_zero else 0
        pieces, cutoff = list(discs.root.pieces(is_member)), last_place + math.log2(math.pi)
        return eigenspace(self._job, pieces, self._shift, cutoff, zeros, self._budget)

    def _of_spaces(self, spaces: list[Matrix]) -> Decision:
        n, count = spaces[0].shape

        def directions(live: np.ndarray, depth: int) -> Vectors:
            needed, places = np.unique(live // count, return_inverse=True)
            v, error = conventional_directions([spaces[i] for i in needed], -depth - 3 * n.bit_length() - 8)
            own = places * count + live % count
            return Vectors(v.columns(own), error[own])

        return self._unit(directions, count * len(spaces), spaces[0].is_complex, is_few=True)

    def vectors(self, w: np.ndarray, places: np.ndarray, dtype: np.dtype[Any]) -> Decision:
        """The vectors of the rounded values `w`. `places` has the column of each slot, and rises among equal values."""
        _, groups, counts = np.unique(w, return_inverse=True, return_counts=True)
        result, shortfalls = np.empty((len(w), len(w)), dtype, order="F"), list[str]()

        def put(slots: np.ndarray, found: Decision) -> None:
            result[:, places[slots]] = found.array if dtype.kind == "c" else found.array.real
            shortfalls.extend(filter(None, [found.shortfall]))

        is_left = np.ones(len(w), bool)
        for leaf in self._discs.leaves:
            if isinstance(leaf, Singles) and (chosen := np.flatnonzero(counts[groups[leaf.slots]] == 1)).size:
                put(leaf.slots[chosen], self._of_singles(leaf, chosen))
                is_left[leaf.slots[chosen]] = False
        batches = defaultdict(list)
        for group in np.unique(groups[is_left]).tolist():
            slots = np.flatnonzero(groups == group)
            space = self._eigenspace(groups == group, w[slots[0]])
            batches[space.shape[1], space.is_complex].append((slots, space))
        for (count, _), members in batches.items():
            for batch in (members[i : i + _BATCH] for i in range(0, len(members), _BATCH)):
                v, shortfall = self._of_spaces([space for _, space in batch])
                for i, (slots, _) in enumerate(batch):
                    put(slots, Decision(v[:, i * count + np.arange(len(slots)) % count], shortfall))
        return Decision(result, next(iter(shortfalls), None))


def _places(w: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each value stands in a rearrangement of them. Equal values keep their order."""
    places = np.empty(len(w), int)
    places[np.argsort(w, kind="stable")] = np.argsort(wanted, kind="stable")
    return places


def _in_order(w: np.ndarray) -> np.ndarray:
    """By falling real part, then by falling size of the imaginary part. Conjugates alternate, the upper one first."""
    w = np.sort(w)
    repeats = np.arange(len(w)) - np.searchsorted(w, w)
    return w[np.lexsort((-w.imag, repeats, -abs(w.imag), -w.real))]


def _diagonal_values(a: np.ndarray, real: np.dtype[Any]) -> np.ndarray:
    """The diagonal, rounded as eigenvalues are."""
    integers, unit = to_integers(Exact.of(np.stack([a.diagonal().real, a.diagonal().imag], axis=1)))
    points = [(x, y, unit) for x, y in zip(integers[::2], integers[1::2], strict=True)]
    estimate = _estimate(points, np.full(len(a), -math.inf), real)
    return decide(lambda _: estimate, (1, len(a)), real, True).array[0]


def general_eigenpairs(
    job: Job, a: np.ndarray, left: bool, right: bool, real: np.dtype[Any]
) -> list[Decision]:
    """The eigenvalues, and the left and right vectors that are asked for. `a` is finite and not empty.

    It raises `Stalled` if it has no estimate at all.
    """
    n, with_imaginary, sides = len(a), with_parts(real, np.zeros(0, complex)), left + right
    below = a[1:, 0].any() or np.tril(a, -1).any()
    above = a[0, 1:].any() or np.triu(a, 1).any()
    if not (below or above):
        identities = (np.eye(n, dtype=with_parts(real, a), order="F") for _ in range(sides))
        return [Decision(x, None) for x in (a.diagonal().astype(with_imaginary) + 0, *identities)]
    if np.array_equal(a[0], adjoint(a[:, :1])[0]) and np.array_equal(a, adjoint(a)):
        (w, shortfall), *vectors = eigenpairs(a, None, 1, left or right, ("a", None), real)
        order = np.argsort(-w, kind="stable")
        found = [Decision(v[:, order], own) for v, own in vectors * sides]
        return [Decision(w[order].astype(with_imaginary), shortfall), *found]
    given, a = a, a.real if a.dtype.kind == "c" and not a.imag.any() else a
    known = None if below and above else _diagonal_values(a, real)
    shortfall, found = None, []
    for is_left in [True] * left + [False] * (right or (known is None and not left)):
        problem = _Problem(job, adjoint(a) if is_left else a, real)
        values, own = problem.values(left or right)
        values, shortfall = values.conj() + 0 if is_left else values, shortfall or own
        known = _in_order(values) if known is None else known
        if left or right:
            dtype = with_imaginary if known.imag.any() else with_parts(real, given)
            found.append(problem.vectors(values, _places(values, known), dtype))
    assert known is not None
    w = known
    return [Decision(w, shortfall or (None if np.isfinite(w).all() else "an eigenvalue overflows.")), *found]
