"""The paper's test matrices for LU, from their definitions, under their names in the Anymatrix collection.

Parameters have that collection's defaults. Indices i and j count from 1, and n is a multiple of 4.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import circulant, toeplitz


def orthogonal(rng: np.random.Generator, n: int) -> np.ndarray:
    """A Haar-distributed orthogonal matrix, which is a product of random reflectors of decreasing size."""
    q, r = np.linalg.qr(rng.standard_normal((n, n)))
    return q * np.sign(r.diagonal())


def _projector(*columns: np.ndarray) -> np.ndarray:
    basis = np.linalg.qr(np.column_stack(columns))[0]
    return basis @ basis.T


def _tridiagonal(below: np.ndarray, diagonal: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Each argument has one entry a row."""
    return np.diag(below[1:], -1) + np.diag(diagonal) + np.diag(above[:-1], 1)


def _dorr(k: np.ndarray, theta: float = 0.01) -> np.ndarray:
    """Upwind differences of -theta y'' - (1/2 - x) y' on [0, 1]."""
    h = 1 / (len(k) + 1)
    diffusion, drift = theta / h**2, (0.5 - k * h) / h
    below, above = np.minimum(drift, 0) - diffusion, -np.maximum(drift, 0) - diffusion
    return _tridiagonal(below, -(below + above), above)


def _phillips(k: np.ndarray) -> np.ndarray:
    """Galerkin's method with box functions, for the kernel 1 + cos(pi (s - t) / 3) on |s - t| < 3."""
    n, h = len(k), 12 / len(k)
    x = h * np.abs(np.arange(-1, n + 1))
    integrated_twice = np.where(
        x < 3, x**2 / 2 - (3 / np.pi) ** 2 * np.cos(np.pi * x / 3), 3 * x - 4.5 + 9 / np.pi**2
    )
    return toeplitz(np.diff(integrated_twice, 2) / h * (k <= n // 4 + 1))


def _ursell(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Galerkin's method with box functions, for the kernel 1 / (1 + s + t) on [0, 1]."""
    n = len(i)
    x = 1 + np.arange(2 * n + 1) / n
    return n * np.diff(x * np.log(x), 2)[i + j - 2]


def gallery(n: int, rng: np.random.Generator) -> dict[str, Callable[[], np.ndarray]]:
    """A function for each name that makes the matrix of order n."""
    k, (i, j) = np.arange(1, n + 1), np.indices((n, n)) + 1
    eye, ones, low, high = np.eye(n), np.ones(n), np.minimum(i, j), np.maximum(i, j)
    alternating = (-1.0) ** (k - 1) * (1 + (k - 1) / (n - 1))
    return {
        "core/blockhouse": lambda: eye - 2 * _projector(k, k + n),
        "core/cross": lambda: (np.where(i <= n // 2, eye, -eye) + eye[::-1]) / np.sqrt(2),
        "core/hess_orth": lambda: (i >= j) - (n - i) * (j == i + 1),
        "core/hess_sublu": lambda: eye - (i == j + 1) / 2 + (j - i == n - 1),
        "gallery/circul": lambda: circulant(k).T,
        "gallery/condex": lambda: eye + 100 * (eye - _projector(ones, eye[0], alternating)),
        "gallery/dorr": lambda: _dorr(k),
        "gallery/fiedler": lambda: high - low,
        "gallery/gcdmat": lambda: np.gcd(i, j),
        "gallery/grcar": lambda: 1 * ((i <= j) & (j <= i + 3)) - (i == j + 1),
        "gallery/hanowa": lambda: np.kron([[0, -1], [1, 0]], np.diag(k[: n // 2])) - eye,
        "gallery/invhess": lambda: np.where(i >= j, j, -i),
        "gallery/kms": lambda: 0.5 ** (high - low),
        "gallery/lehmer": lambda: low / high,
        "gallery/leslie": lambda: (i == 1) | (i == j + 1),
        "gallery/lesp": lambda: _tridiagonal(1 / k, -2 * k - 3, k + 1),
        "gallery/minij": lambda: low,
        "gallery/orthog": lambda: np.sqrt(2 / (n + 1)) * np.sin(i * j * (np.pi / (n + 1))),
        "gallery/parter": lambda: 1 / (i - j + 0.5),
        "gallery/pei": lambda: eye + 1,
        "gallery/qmult": lambda: orthogonal(rng, n),
        "gallery/rando": lambda: rng.integers(0, 2, (n, n)),
        "gallery/randsvd": lambda: orthogonal(rng, n) * np.geomspace(1, 2.0**-26, n) @ orthogonal(rng, n),
        "gallery/redheff": lambda: (j == 1) | (j % i == 0),
        "gallery/riemann": lambda: np.where((j + 1) % (i + 1) == 0, i, -1),
        "gallery/ris": lambda: 0.5 / (n - i - j + 1.5),
        "gallery/toeppd": lambda: toeplitz(
            np.cos(2 * np.pi * np.outer(k - 1, rng.random(n))) @ rng.random(n)
        ),
        "matlab/wilkinson": lambda: _tridiagonal(ones, abs(k - (n + 1) / 2), ones),
        "regtools/deriv2": lambda: ((low - 0.5) * ((high - 0.5) / n - 1) + eye / 6) / n**2,
        "regtools/phillips": lambda: _phillips(k),
        "regtools/ursell": lambda: _ursell(i, j),
    }
