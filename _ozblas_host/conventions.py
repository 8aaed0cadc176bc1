"""The two fixed sequences with which `refine=True` settles what mathematics leaves open.

Refined results keep their bits in every release, so neither sequence may ever change. Both come from h(i), the
output of the generator splitmix64 for the state (i + 1) * 0x9E3779B97F4A7C15 mod 2^64. They have no pattern, so the
symmetries of a matrix cannot make the rules that use them tie.
"""

from __future__ import annotations

import numpy as np


def _hashes(n: int) -> np.ndarray:
    z = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def sign_weights(n: int) -> np.ndarray:
    """c[i] = 1 + (h(i) >> 12) 2^-52. The sign or phase of a unit vector v makes sum(c[i] v[i]) real and positive."""
    return 1 + (_hashes(n) >> np.uint64(12)).astype(np.float64) * 2.0**-52


def basis_weights(n: int) -> np.ndarray:
    """d[i] = i + (h(i) >> 32) 2^-33, which rises unevenly and is exact for n up to 2^20.

    A multiple value whose space has the orthonormal basis V gets the basis V Z, where Z holds the eigenvectors of
    V^H diag(d) V in ascending order.
    """
    return np.arange(n) + (_hashes(n) >> np.uint64(32)).astype(np.float64) * 2.0**-33
