"""Pairs of an m x k and a k x n matrix, with the kinds of entries that the speed benchmark multiplies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

Matrix = Any
Factors = Callable[[np.random.Generator, int, int, int], tuple[Matrix, Matrix]]


def normal(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    return rng.standard_normal((m, k)), rng.standard_normal((k, n))


def complex_normal(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    a, b = normal(rng, m, 2 * k, n)
    return a.view(complex), b.reshape(k, 2 * n).view(complex)


def phi(width: float) -> Factors:
    def entries(rng: np.random.Generator, *shape: int) -> Matrix:
        return rng.uniform(-0.5, 0.5, shape) * np.exp(width * rng.standard_normal(shape))

    return lambda rng, m, k, n: (entries(rng, m, k), entries(rng, k, n))


def orthogonal(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    q = np.linalg.qr(rng.standard_normal((k, n)))[0]
    return q.T.copy(), q  # the copy keeps NumPy from calling dsyrk


def ill_conditioned(condition: float) -> Factors:
    """A square first factor whose singular values fall geometrically. Cosine transforms mix them quickly."""

    def factors(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
        a = np.diag(np.geomspace(1, 1 / condition, k))
        for _ in range(4):
            a = scipy.fft.dct(a[:, rng.permutation(k)] * rng.choice([-1, 1], k), norm="ortho").T
        return np.ascontiguousarray(a), rng.standard_normal((k, n))

    return factors


def detector(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    x, d = rng.uniform(1, 2, n), np.exp2(np.rint(np.linspace(-500, 500, n)))
    index = np.add.outer(np.arange(n), np.arange(n)) % n
    return (x * d)[index], (x / d)[index]


def bad_rows(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    a, b = normal(rng, m, k, n)
    rows = rng.choice(m, max(m // 100, 1), replace=False)
    a[rows] *= np.exp2(rng.integers(-200, 201, (len(rows), k)))
    return a, b


def band(below: int, above: int) -> Factors:
    def factors(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
        a, b = normal(rng, m, k, n)
        return np.tril(np.triu(a, -below), above), b

    return factors


def sparse(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    a, b = normal(rng, m, k, n)
    return a * (rng.random(a.shape) < 0.01), b * (rng.random(b.shape) < 0.01)
