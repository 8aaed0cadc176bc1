"""Eigenvectors and singular vectors of diagonal matrices, which keep the order and the signs that LAPACK gives."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._call._rounding_request import with_parts

_MOST_ROWS_BY_QR = 25  # up to this order LAPACK's SVD sorts three times, and equal values show it


def is_real_diagonal(a: np.ndarray) -> bool:
    if (a[1:, 0] != 0).any() or np.count_nonzero(a != 0) != np.count_nonzero(a.diagonal() != 0):
        return False
    return a.dtype.kind != "c" or not a.diagonal().imag.any()


def _real_diagonal(a: np.ndarray, real: np.dtype[Any]) -> np.ndarray:
    values = (a.diagonal().real if a.dtype.kind == "c" else a.diagonal()).astype(real)
    values[values == 0] = 0
    return values


def _selection_sort(keys: np.ndarray, order: np.ndarray) -> None:
    """Sort `order`, in place, by exchanging each place with the first least key from there on."""
    ranks = np.unique(keys, return_inverse=True)[1]
    for i in range(len(order) - 1):
        j = i + int(ranks[order[i:]].argmin())
        order[i], order[j] = order[j], order[i]


def diagonal_eigenpairs(a: np.ndarray, real: np.dtype[Any]) -> tuple[np.ndarray, np.ndarray]:
    values, order = _real_diagonal(a, real), np.arange(len(a))
    _selection_sort(values, order)
    return values[order], np.eye(len(a))[:, order].astype(with_parts(real, a))


def diagonal_svd(a: np.ndarray, full: bool, real: np.dtype[Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, (m, n) = _real_diagonal(a, real), a.shape
    k, sizes = len(values), abs(values)
    order = np.arange(k)
    if k <= _MOST_ROWS_BY_QR:
        _selection_sort(sizes, order[::-1])
        _selection_sort(sizes, order)
    _selection_sort(-sizes, order)
    u, vh = np.eye(m, m if full else k), np.eye(n if full else k, n)
    vh[np.arange(k), np.arange(k)] = np.where(values < 0, -1, 1)
    u[:, :k], vh[:k] = u[:, order], vh[order]
    return u.astype(with_parts(real, a)), sizes[order], vh.astype(with_parts(real, a))
