"""Badly scaled pairs of blocks, whose product is put off until the last task.

Their exact product would take hundreds of bytes an entry, nearly all of them for bits that the rounding drops. The
blocks themselves are smaller. The last task can round their product as `ozblas.matmul` does, entry by entry.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _engine
from .._engine._exact_product import exact_product
from .._engine._exact_sums import RUN, Exact, runs, total
from .._model._arrays import Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._model._update import Update
from .._tiles._operand import Operand
from ..backends.numpy._rounding import two_sum

# Blocks may take this many float64 words for each entry of their product. That is about what its limbs would take.
_MOST_WORDS = 32
# Sums are compared this many bits too large, if that cannot overflow, so that underflow takes next to nothing.
_HEADROOM = 128


class Deferred(NamedTuple):
    """The sum of ``a @ b.T`` over some pairs of host matrices."""

    pairs: tuple[tuple[Host, Host], ...] = ()

    @classmethod
    def of(cls, a: Host, b: Host) -> Deferred:
        """Keeps only the places along k whose terms are not all zero."""
        finite = np.isfinite(a).all(axis=0) & np.isfinite(b).all(axis=0)
        used = (a.any(axis=0) & b.any(axis=0)) | ~finite
        if used.all():
            return cls(((a, b),))
        return cls(((a[:, used], b[:, used]),)) if used.any() else cls()

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes + b.nbytes for a, b in self.pairs)

    @property
    def is_too_large(self) -> bool:
        return any(self.nbytes > 8 * _MOST_WORDS * len(a) * len(b) for a, b in self.pairs[:1])

    def operands(self) -> tuple[Operand, Operand]:
        a, b = (np.concatenate(x, axis=1) if len(x) > 1 else x[0] for x in zip(*self.pairs, strict=True))
        return Operand(a), Operand(b)


def _exactly(backend: Backend, a: Operand, b: Operand, update: Update, settings: Settings) -> Host:
    _engine.run(backend, a, b, update, replace(settings, slices="exact", rtol=None, scheme="auto"))
    return update.c


def round_alone(backend: Backend, deferred: Deferred, single: bool, settings: Settings) -> Host:
    """The correctly rounded sum."""
    a, b = deferred.operands()
    return _exactly(backend, a, b, Update(1.0, 0.0, np.empty((len(a.x), len(b.x))), single), settings)


def _settle(hi: Host, lo: Host, run: Exact, shift: int, single: bool) -> tuple[Host, Host]:
    """The rounded sums of `run` and ``(hi + lo) / 2**shift``, and which of them are in doubt.

    `hi` is the rounded product and `lo` its rounded remainder. The run is split in the same way. What the four
    floats miss, and what adding them up loses, is below 2^-102 of the two larger ones, unless it underflows.
    """
    scaled = Exact(run.limbs, run.exponent + shift, run.special)
    own = scaled.rounded()
    high, low = two_sum(hi, own)
    low += lo + total([scaled, Exact.of(-own)]).rounded()
    slack = (np.abs(hi) + np.abs(own)) * 2.0**-100 + 2.0**-1070
    # A result with fewer digits is rounded twice, so its interval must also cover the first rounding.
    slack += np.abs(high) * 2.0**-50 * (single | (np.abs(high) < 2.0 ** (shift - 1020)))
    below, above = ((high + (low + end)) * 2.0**-shift for end in (-slack, slack))
    if single:
        below, above = (end.astype(np.float32).astype(np.float64) for end in (below, above))
    # Two parts that have both underflowed to zeros of one sign leave no doubt of the sum's sign.
    agree = (np.signbit(hi) == np.signbit(own)) | ~run.limbs.any(axis=0)
    vanishing = (hi == 0) & (own == 0) & agree & (above == 0)
    known = (below.view(np.int64) == above.view(np.int64)) & np.isfinite(above)
    return np.where(vanishing, hi, above), ~(known | vanishing)


def round_with(
    backend: Backend,
    deferred: Deferred,
    others: Sequence[Exact],
    rounded: Callable[[Exact, Host], Host],
    single: bool,
    settings: Settings,
) -> list[Host]:
    """The `runs` of the sum with `others`, rounded once. `rounded` takes exact sums and their flat indices."""
    a, b = deferred.operands()
    (m, k), n = a.x.shape, len(b.x)
    top = sum(int(x.statistics(backend).top.max()) for x in (a, b)) + k.bit_length()
    shift = min(max(1000 - top, 0), _HEADROOM)
    hi = _exactly(backend, a, b, Update(2.0**shift, 0.0, np.empty((m, n))), settings)
    lo = _exactly(backend, a, b, Update(2.0**shift, -1.0, hi.copy()), settings)
    results = []
    for index, (run, high, low) in enumerate(zip(others, runs(hi), runs(lo), strict=True)):
        result, in_doubt = _settle(high, low, run, shift, single)
        if len(places := np.flatnonzero(in_doubt)):
            flat = index * RUN + places
            (rows, i), (columns, j) = (np.unique(x, return_inverse=True) for x in np.divmod(flat, n))
            parts = exact_product(backend, Operand(a.x[rows]), Operand(b.x[columns]), settings)
            owners, offsets = np.divmod(i * len(columns) + j, RUN)
            for owner, part in enumerate(parts):
                if (own := owners == owner).any():
                    result[places[own]] = rounded(total([part[offsets[own]], run[places[own]]]), flat[own])
        results.append(result)
    return results
