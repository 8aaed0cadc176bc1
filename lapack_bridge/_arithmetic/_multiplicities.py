"""How often a matrix's eigenvalues repeat, told from its residues modulo primes.

A prime can make two different eigenvalues look alike, but never two equal ones look different. So each answer is the
extreme one among several primes.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ._lazy import Matrix
from ._modular import WITNESSES, Field, fields


def zero_multiplicity(matrix: Matrix, seed: int) -> int:
    """How many eigenvalues are zero. It is the nullity of a high power."""
    n = least = matrix.shape[0]
    for field in itertools.islice(fields(seed), WITNESSES):
        power, before = matrix.modulo(field), 0
        while before < (nullity := n - len(field.eliminate(power).rows)) < least:
            power, before = field.matmul(power, power), nullity
        if not (least := min(least, nullity)):
            break
    return least


def _trimmed(polynomial: np.ndarray) -> np.ndarray:
    """Coefficients, the highest first, without leading zeros."""
    used = np.flatnonzero(polynomial)
    return polynomial[used[0] if used.size else len(polynomial) :]


def _common_degree(field: Field, p: np.ndarray, q: np.ndarray) -> int:
    """The degree of the greatest common divisor, by Euclid's algorithm."""
    while (q := _trimmed(q)).size:
        p, monic = p.copy(), field.reduced(q * field.reciprocal(q[0]))
        for i in range(len(p) - len(q) + 1):
            p[i : i + len(q)] = field.reduced(p[i : i + len(q)] - p[i] * monic)
        p, q = q, p
    return len(p) - 1


def _recurrence(field: Field, sequence: np.ndarray) -> np.ndarray:
    """The polynomial of the shortest linear recurrence, by the algorithm of Berlekamp and Massey."""
    current = np.zeros(len(sequence) + 1, sequence.dtype)
    current[0] = 1
    former, degree, lag = current[:1].copy(), 0, 1
    for i in range(len(sequence)):
        miss = field.reduced(
            field.reduced(current[: degree + 1] * sequence[i::-1][: degree + 1]).sum(keepdims=True)
        )[0]
        if miss:
            before, own = current[: degree + 1].copy(), slice(lag, lag + len(former))
            current[own] = field.reduced(current[own] - miss * former)
            if 2 * degree <= i:
                former, degree, lag = field.reduced(before * field.reciprocal(miss)), i + 1 - degree, 0
        lag += 1
    return current[: degree + 1]


def _minimal_polynomial(field: Field, a: np.ndarray) -> np.ndarray:
    """The minimal polynomial, or with bad luck a factor of it, from the numbers u^T a^k v (Wiedemann's method)."""
    n = len(a)
    u, v = field.reduced(
        (np.random.PCG64(field.prime).random_raw((2, n, 1)) >> np.uint64(20)).astype(a.dtype)
    )
    # With k = i + j m, that is (u^T a^i) (a^(j m) v), which takes few products of each kind.
    rows, columns, power = u.T, [v], a
    while len(rows) ** 2 < n // 4:
        rows, power = np.concatenate([rows, field.matmul(rows, power)]), field.matmul(power, power)
    for _ in range(math.ceil(2 * n / len(rows)) - 1):
        columns.append(field.matmul(power, columns[-1]))
    return _recurrence(field, field.matmul(rows, np.concatenate(columns, axis=1)).T.ravel()[: 2 * n])


def distinct_eigenvalues(matrix: Matrix, seed: int) -> int:
    """How many different eigenvalues there are."""
    most = 0
    # Each eigenvalue is a further chance for a prime to lose one, so there is one more witness than elsewhere.
    for field in itertools.islice(fields(seed), WITNESSES + 1):
        p = _minimal_polynomial(field, matrix.modulo(field))
        degree = len(p) - 1
        derivative = field.reduced(p[:-1] * np.arange(degree, 0, -1))
        if (most := max(most, degree - _common_degree(field, p, derivative))) == matrix.shape[0]:
            break
    return most
