"""Refines a stack of small systems on the host all at once, with one product a step for the whole stack."""

from __future__ import annotations

import functools

import numpy as np

import ozblas

from .._call._multiword import exactly
from ._loop import TOLERANCE, System, inverse_rows, refined
from ._square_system import Scaled

MOST_ROWS = 32
"""Above this order, a matrix is work enough to be solved by itself."""

_BATCH = 2**17  # entries of the matrices that are refined together


def _inverses(a: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination with partial pivoting, on all the real matrices of a stack at once."""
    count, n, _ = a.shape
    every, work = np.arange(count), np.concatenate([a, np.broadcast_to(np.eye(n), a.shape)], axis=2)
    for j in range(n):
        pivot = j + abs(work[:, j:, j]).argmax(axis=1)
        row = work[every, pivot]
        work[every, pivot] = work[:, j]
        row /= row[:, j, None].copy()
        work[:, :, j + 1 :] -= work[:, :, j, None] * row[:, None, j + 1 :]
        work[:, j] = row
    return np.nan_to_num(work[:, :, n:], nan=0.0, posinf=0.0, neginf=0.0)


def _are_definite(a: np.ndarray) -> np.ndarray:
    """Which real symmetric matrices of a stack have only positive pivots."""
    work = a.copy()
    for j in range(a.shape[1] - 1):
        work[:, j + 1 :] -= (work[:, j + 1 :, j] / work[:, j, j, None])[:, :, None] * work[:, None, j]
    return (work.diagonal(axis1=1, axis2=2) > 0).all(axis=1)


def _solve_real(a: np.ndarray, b: np.ndarray, definite: bool) -> tuple[np.ndarray, np.ndarray]:
    scaled, identity = Scaled(np, a, b), np.broadcast_to(np.eye(a.shape[1]), a.shape)

    def residual(c: np.ndarray, words: list[np.ndarray]) -> np.ndarray:
        left = np.concatenate([-scaled.a] * len(words) + [identity], axis=2)
        return ozblas.matmul(left, np.concatenate([*words, c], axis=1))

    system = System(np, residual, functools.partial(ozblas.matmul, _inverses(scaled.a)))
    with exactly():
        y, bounds = refined(system, scaled.b, inverse_rows(system, scaled.b), scaled.weights)
    x = scaled.solution(y)
    solved = (bounds <= TOLERANCE).all(axis=(1, 2)) & np.isfinite(x).all(axis=(1, 2))
    return x, solved & _are_definite(a) if definite else solved


def solve_together(a: np.ndarray, b: np.ndarray, definite: bool) -> tuple[np.ndarray, np.ndarray]:
    """The solutions of a 3-D stack of systems, and which of them are right. The others need `solve_refined`.

    If the matrices are meant to be positive `definite`, one that is not counts as unsolved.
    """
    count, n, k = b.shape
    x, solved, step = np.empty(b.shape, b.dtype), np.empty(count, bool), max(1, _BATCH // (n * max(n, k)))
    for i in range(0, count, step):
        own = slice(i, i + step)
        if a.dtype.kind == "c":  # as a real system of twice the order
            real = np.block([[a[own].real, -a[own].imag], [a[own].imag, a[own].real]])
            y, solved[own] = _solve_real(real, np.concatenate([b[own].real, b[own].imag], axis=1), definite)
            x[own].real, x[own].imag = y[:, :n], y[:, n:]
        else:
            x[own], solved[own] = _solve_real(a[own], b[own], definite)
    return x, solved
