"""Integers of any length, as float64 limbs along the first axis: limb l is whole and weighs ``2**(32 * l)``."""

from __future__ import annotations

import functools
import math

import numpy as np

from ._arrays import Host
from ._moduli import balanced

LIMB_BITS = 32
# The reference rebuilds this many entries at a time, so that they stay in cache.
_STRIP_ENTRIES = 1 << 13


def limb_count(bits: int) -> int:
    """The limbs that hold an integer below ``2**bits`` in magnitude, with room for what `carry` moves up."""
    return (max(bits, 0) + 1) // LIMB_BITS + 1


def carry(limbs: Host) -> None:
    """Brings each limb but the last down to at most 2^31, and keeps the totals. Limbs may start at up to 2^52."""
    for index in range(len(limbs) - 1):
        excess = np.rint(limbs[index] * 2.0**-LIMB_BITS)
        limbs[index + 1] += excess
        excess *= 2.0**LIMB_BITS
        limbs[index] -= excess


@functools.lru_cache(maxsize=256)
def limb_weights(moduli: tuple[int, ...], shift: int) -> Host:
    """The Chinese remainder theorem for ``2**shift`` times an integer: a row for each modulus and their product.

    A row has the limbs of that residue's weight, and last the weight's share of the product. The integer is the
    weighted sum of its residues, less the nearest multiple of the product. Residues add up to under 2^19, so no sum
    of limbs reaches 2^52. The shares find the multiple to 2^-30, and `Family.capacity` keeps it 2^-21 from a tie.
    """
    product = math.prod(moduli)
    weights = [balanced(product // p * pow(product // p, -1, p), product) for p in moduli]
    rows: list[list[float]] = []
    for weight in *weights, product:
        rest, limbs = weight << shift, []
        for _ in range(limb_count(product.bit_length() + shift)):
            limbs.append(balanced(rest, 1 << LIMB_BITS))
            rest = (rest - limbs[-1]) >> LIMB_BITS
        rows.append([*limbs, weight / product])
    return np.array(rows, np.float64)


def rebuild_limbs(residues: Host, weights: Host, limbs: Host) -> None:
    """The reference for `Backend.rebuild`, for residues on the host and in the order of the entries."""
    count, (m, n) = min(len(limbs), weights.shape[1] - 1), limbs.shape[1:]
    height = max(_STRIP_ENTRIES // n, 1)
    for top in range(0, m, height):
        strip = limbs[:, top : top + height]
        own = residues[:, top : top + strip.shape[1], :n].astype(np.float64)
        sums = weights[:-1].T @ own.reshape(len(own), -1)
        sums = sums[:-1] - weights[-1, :-1, None] * np.rint(sums[-1])
        carry(sums)
        strip[:count], strip[count:] = sums[:count].reshape(count, -1, n), 0
