"""Numbers of any length and their sums, for results that one update of C cannot round once.

Nothing here overflows, underflows or loses a bit. All of it runs on the host.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._model._arrays import Host
from .._model._limbs import LIMB_BITS
from ..backends.numpy._rounding import dyadic, round_limbs, two_product

#: A matrix is a list of runs of this many entries. A run stays in cache, and a long entry lengthens only its own.
RUN = 1 << 13
_ABOVE_ALL = 1 << 20


def runs(x: Host) -> list[Host]:
    """The entries of a matrix, or of each in a stack, row by row and cut into runs."""
    flat = x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1])
    return [flat[..., start : start + RUN] for start in range(0, flat.shape[-1], RUN)]


def joined(rounded: Sequence[Host], shape: tuple[int, ...]) -> Host:
    """The matrix that has these `runs`."""
    return np.concatenate([np.empty(0), *rounded]).reshape(shape)


def _carried(limbs: Host) -> Host:
    """The same totals in one more limb. Each keeps at most 2^31, and gains what the one below gives up."""
    carry = np.rint(limbs * 2.0**-LIMB_BITS)
    result = np.zeros((len(limbs) + 1, limbs.shape[1]))
    np.subtract(limbs, carry * 2.0**LIMB_BITS, out=result[:-1])
    result[1:] += carry
    return result


def _leading(limbs: Host) -> tuple[Host, Host]:
    """Four limbs that round as each entry does, and the index of the first of them.

    The three highest have over 62 bits, so all that lies below them counts only by its sign.
    """
    nonzero, index, entries = (
        limbs != 0,
        np.arange(len(limbs), dtype=np.int16)[:, None],
        np.arange(limbs.shape[1]),
    )
    first = np.maximum((nonzero * index).max(axis=0) - 3, 0)
    rest = ((nonzero & (index <= first)) * index).max(axis=0)
    window = limbs[first + index[:4], entries]
    window[0] = np.where(first > 0, np.sign(limbs[rest, entries]), window[0])
    return window, first.astype(np.int32)


@dataclass
class Exact:
    """A vector of the numbers ``sum(limbs[l] * 2**(32 * l + exponent)) + special``.

    Limbs are whole numbers of at most 2^31 + 2^21, so an entry has the sign of its highest nonzero limb.
    `special` is the sum of the terms that are not finite.
    """

    limbs: Host
    exponent: Host
    special: Any = 0.0

    @classmethod
    def trimmed(cls, limbs: Host, exponent: Host, special: Any = 0.0) -> Exact:
        """Takes limbs that are small enough already, and copies those that are used."""
        used = np.flatnonzero(limbs.any(axis=1)).tolist() or [0]
        return cls(limbs[used[0] : used[-1] + 1].copy(), exponent + LIMB_BITS * used[0], special)

    @classmethod
    def from_limbs(cls, limbs: Host, exponent: Host, special: Any = 0.0) -> Exact:
        """Takes limbs of up to 2^53."""
        return cls.trimmed(_carried(limbs), exponent, special)

    @classmethod
    def of(cls, x: Host, exponent: int = 0) -> Exact:
        """``x * 2**exponent``."""
        finite = np.isfinite(x)
        fraction, own = np.frexp(np.where(finite, x, 0.0))
        return cls.from_limbs(fraction[None] * 2.0**53, own + (exponent - 53), np.where(finite, 0.0, x))

    @property
    def nbytes(self) -> int:
        return self.limbs.nbytes + self.exponent.nbytes + np.asarray(self.special).nbytes

    def __getitem__(self, index: Any) -> Exact:
        special = np.broadcast_to(self.special, self.exponent.shape)
        return Exact(self.limbs[:, index], self.exponent[index], special[index])

    def times(self, scalar: float) -> Exact:
        """The product with a scalar that is not zero."""
        if not math.isfinite(scalar):
            leading = functools.reduce(lambda low, high: np.where(high != 0, high, low), self.limbs)
            return Exact.of(scalar * np.where(self.special != 0, self.special, leading))
        whole, exponent = dyadic(scalar)
        high, low = two_product(self.limbs, float(whole))  # at most about 2^84 and 2^31
        limbs = _carried(high)
        limbs[:-1] += low
        return Exact.from_limbs(limbs, self.exponent + exponent, self.special * scalar)

    def rounded(self, single: bool = False) -> Host:
        """The nearest float64 or float32 values, as float64."""
        limbs, first = _leading(self.limbs) if len(self.limbs) > 8 else (self.limbs.copy(), 0)
        exponent = self.exponent + LIMB_BITS * first
        hi, lo = round_limbs(limbs, LIMB_BITS)
        hi += 0.0
        result = np.ldexp(hi, exponent)
        if single:
            # An odd last bit stands for whatever was lost, so that the second rounding sees no false tie.
            even = (lo != 0) & (hi.view(np.int64) & 1 == 0)
            result = np.where(even, np.nextafter(result, np.copysign(np.inf, lo)), result)
            result = np.copysign(result.astype(np.float32).astype(np.float64), hi)
        elif (tiny := (np.abs(result) <= 2.0**-1022) & (hi != 0)).any():
            # In units of the least float, `hi` is rounded again. Where it lies on a tie, `lo` decides.
            units = np.ldexp(hi[tiny], exponent[tiny] + 1074)
            is_tie = np.abs(units - np.rint(units)) == 0.5
            result[tiny] = np.copysign(np.rint(units + is_tie * np.sign(lo[tiny]) / 2), units) * 2.0**-1074
        return np.where(self.special == 0, result, np.where(np.isnan(self.special), np.nan, self.special))


def total(terms: Sequence[Exact]) -> Exact:
    """The sum of up to a few thousand terms."""
    own = [np.where(term.limbs.any(axis=0), term.exponent, _ABOVE_ALL) for term in terms]
    least = functools.reduce(np.minimum, own)
    placed = []
    for term, exponent in zip(terms, own, strict=True):
        offsets, bits = np.divmod((exponent - least) * (exponent != _ABOVE_ALL), LIMB_BITS)
        placed.append((offsets, _carried(term.limbs * np.ldexp(1.0, bits))))
    limbs = np.zeros((max(offsets.max() + len(part) for offsets, part in placed), len(least)))
    for offsets, part in placed:
        if len(distinct := np.flatnonzero(np.bincount(offsets))) > 4:
            limbs[offsets + np.arange(len(part))[:, None], np.arange(len(least))] += part
            continue
        for offset in distinct:
            limbs[offset : offset + len(part)] += part if len(distinct) == 1 else part * (offsets == offset)
    return Exact.from_limbs(limbs, least, sum(term.special for term in terms))
