"""The correctly rounded QR factorization: Q = A C and R^H = A^H A C, where C is the inverse Cholesky factor of A^H A.

Leading columns that are already triangular stay as they are. In the rest, a column that depends on those before it
takes no step. Its row of R is zero, and its column of Q comes from the complement of the others.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from ..._arithmetic._exact import Exact, joined
from ..._arithmetic._floats import log_sum
from ..._arithmetic._modular import WITNESSES, fields
from ..._arithmetic._products import matmul
from ..._call._rounding_request import with_parts
from ..._panels._complex_parts import adjoint, is_complex
from .._deciding._loop import Decision, Estimate, decide, deeper, first_depth, unit_grid
from .._systems._solutions import equalizing
from ._cholesky import improving, rounded_factor
from ._complement import complement
from ._inverse_cholesky import inverse_columns
from ._inverse_columns import Columns
from ._orthogonalizer import orthogonalizer
from ._qr_signs import lapack_signs


def unit_columns(a: Exact) -> tuple[Exact, np.ndarray]:
    """a with the norms of its columns scaled to about 1, and those shifts as a row."""
    shift = equalizing(a.sizes(0))
    norms = a.scaled(shift).floats(-20).log_norms()
    shift = shift - np.ceil(np.maximum(norms, -1)).astype(int)
    if shift.max() - shift.min() <= 2:
        shift = np.full(shift.shape, shift.min())
    return a.scaled(shift), shift


def _independent(a: Exact) -> list[int]:
    """The columns that do not depend on those before them. An unlucky prime finds fewer, or later ones."""
    best: list[int] = []
    for field in itertools.islice(fields(a.seed), WITNESSES):
        best = min(best, field.eliminate(a.modulo(field)).columns, key=lambda found: [*found, math.inf])
        if best == list(range(min(a.shape))):
            break
    return best


class _Orthonormal:
    """The orthonormal factor of independent columns, for a positive diagonal of R."""

    def __init__(self, a: Exact, found: list[Columns], real: np.dtype[Any]) -> None:
        self._a, self._found, self._real = a, found, real

    def to(self, floor: float, rows: int | None = None) -> tuple[Exact, float]:
        pieces = []
        for columns in self._found:
            columns.reach(floor - 1)
            pieces.append(matmul(self._a[:rows, : columns.y.shape[0]], columns.y, floor - 2))
        return (joined(pieces, -1) if pieces[1:] else pieces[0]).compact(floor - 2), floor

    def _rounded_group(self, group: Columns) -> Decision:
        a, improved = self._a[:, : group.y.shape[0]], improving(group, self._real)

        def better(live: np.ndarray) -> Estimate | None:
            if (found := improved(live)) is None:
                return None
            columns, depth = found
            radius = log_sum(columns.errors[None], -depth)
            return Estimate(matmul(a, columns.y, -depth), radius, grid=unit_grid(self._real))

        return decide(better, (a.shape[0], len(group.indices)), self._real, a.is_complex)

    def rounded(self) -> list[Decision]:
        return [self._rounded_group(group) for group in self._found]

    def rounded_complement(self, count: int, signs: np.ndarray) -> Decision:
        (m, r), depth = self._a.shape, 0

        def better(live: np.ndarray) -> Estimate:
            nonlocal depth
            depth = deeper(depth) if depth else first_depth(self._real, m) + 8
            value, radius = complement(*self.to(-depth - 3 * r.bit_length()), count, -depth, signs, live)
            return Estimate(value, radius, grid=unit_grid(self._real))

        return decide(better, (m, count), self._real, self._a.is_complex)


def _factor(a: Exact, real: np.dtype[Any], q: np.ndarray | None, r: np.ndarray) -> list[str | None]:
    """Fill in r, which holds zeros, and q, which holds the identity. Returns the shortfalls."""
    (a, shift), (m, n), k = unit_columns(a), a.shape, min(a.shape)
    pivots = list(range(k))

    def is_deficient() -> bool:
        pivots[:] = _independent(a)
        return pivots != list(range(k))

    x = orthogonalizer(a[:, :k], is_deficient)
    if not (rank := len(pivots)):
        return []
    # A step keeps the place of its column. In a wide matrix it may have to take the first free one.
    taken = set(pivots)
    free = (place for place in range(m) if place not in taken)
    places = [pivot if pivot < k else next(free) for pivot in pivots]
    rows, columns = np.array(places + list(free)), np.array(pivots + [j for j in range(n) if j not in taken])
    if x is None:
        a = a[np.ix_(rows, columns)]
        x = orthogonalizer(a[:, :rank], lambda: False)
    gram = matmul(a.H, a[:, :rank])
    found = inverse_columns(gram[:rank], x)
    basis = _Orthonormal(a[:, :rank], found, real)
    norms = log_sum(a.floats(-20).log_norms(), -10)[:, None]
    decisions = [rounded_factor(gram, found, norms, -shift.T[columns], real)]
    decisions += [] if q is None else basis.rounded()
    positive = None if q is None else np.concatenate([part.array for part in decisions[1:]], axis=1)
    top: np.ndarray
    if positive is not None and real.itemsize >= 8:
        top, radius = positive[:rank].astype(a.dtype), -52.0
    else:
        top, radius = basis.to(-50, rank)[0].floats(-60).plain(), -48.0
    signs = lapack_signs(a[:, :rank], top, radius, basis.to)
    r[np.ix_(places, columns)] = _signed(adjoint(decisions[0].array), signs.actual[:, None])
    if q is not None and positive is not None:
        q[np.ix_(rows, places)] = _signed(positive, signs.actual)
        if count := q.shape[1] - rank:
            decisions.append(basis.rounded_complement(count, signs.reflected))
            q[np.ix_(rows, rows[rank : rank + count])] = decisions[-1].array
    return [part.shortfall for part in decisions]


def _signed(a: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """a times the signs, with every zero +0."""
    return np.where(signs < 0, -a, a) + a.dtype.type(0) if is_complex(a) else np.where(signs < 0, 0 - a, a)


def qr(a: np.ndarray, real: np.dtype[Any], inner: int, with_q: bool) -> tuple[np.ndarray | None, Decision]:
    """The first `inner` columns of Q, if they are wanted, and as many rows of R. It may raise `Stalled`."""
    (m, n), dtype = a.shape, with_parts(real, a)
    q, r = np.eye(m, inner).astype(dtype) if with_q else None, np.zeros((inner, n), dtype)
    a = a.real if is_complex(a) and not a.imag.any() else a
    done = 0
    while done < min(m, n) and not (
        (a[done + 1 :, done] != 0).any() or (is_complex(a) and a[done, done].imag)
    ):
        done += 1
    if done:
        kept = Estimate(Exact.of(a[:done]), -math.inf)
        r[:done] = decide(lambda _: kept, (done, n), real, is_complex(a)).array
    shortfalls = []
    if done < min(m, n):
        rest = slice(done, None), slice(done, None)
        shortfalls = _factor(Exact.of(a[rest]), real, None if q is None else q[rest], r[rest])
    return q, Decision(r, next(filter(None, shortfalls), None))
