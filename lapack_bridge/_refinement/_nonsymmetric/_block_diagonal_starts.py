"""Floating-point bases X in which a general matrix is nearly block diagonal. No result depends on them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs, rsf2csf, schur
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ..._panels._host_eigen import geev
from .._hermitian._unit_vectors import roughly_signed
from ._paired_basis import Basis, rough_inverse

# The largest condition numbers for which eigenvectors, and then clusters of Schur vectors, are kept apart.
_WORST_VECTORS, _WORST_CLUSTERS = 2.0**28, 2.0**18


class Start(NamedTuple):
    """B X is nearly X (diag(`values`) + `coupling`), where the coupling is triangular and joins only equal labels."""

    basis: Basis
    values: np.ndarray
    labels: np.ndarray
    coupling: np.ndarray | None = None


def merged(labels: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Labels from 0 up, after the cluster of each column in `first` has joined that of its match in `second`."""
    count = labels.max() + 1
    links = coo_matrix((np.ones(len(first), bool), (labels[first], labels[second])), (count, count))
    return connected_components(links, directed=False)[1][labels]


def nearest_outside(
    values: np.ndarray, labels: np.ndarray, is_bad: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each cluster that has a bad column, the closest pair of a column inside and one outside."""
    inside = np.flatnonzero(np.isin(labels, labels[is_bad]))
    gaps = np.where(labels[inside, None] == labels, np.inf, abs(values[inside, None] - values))
    order = np.argsort(gaps.min(axis=1), kind="stable")
    best = order[np.unique(labels[inside[order]], return_index=True)[1]]
    return inside[best], gaps[best].argmin(axis=1)


def _shortened(x: np.ndarray, unit: int | None) -> np.ndarray:
    return x if unit is None else np.rint(x * 2.0**-unit) * 2.0**unit


def _of_eigenvectors(b: np.ndarray, unit: int | None) -> Start | None:
    w, _, x = geev(b, False, True)
    # With the sign rule applied now, normalizing the refined vectors changes them little, and is cheap.
    firsts = np.flatnonzero(w.imag > 0) if x.dtype.kind == "f" else np.arange(0)
    pairs = roughly_signed(x[:, firsts] + 1j * x[:, firsts + 1])
    x = roughly_signed(x)
    x[:, firsts], x[:, firsts + 1] = pairs.real, pairs.imag
    basis = Basis(_shortened(x, unit), firsts)
    if not basis.largest_of_y <= _WORST_VECTORS:
        return None
    return Start(basis, w if basis.is_complex else w.real, np.arange(len(b)))


def _decoupled(t: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A unit triangular W and a D with T W = W D, row by row. D joins only equal labels, and W only unequal ones."""
    n, values = len(t), t.diagonal()
    w, d = np.eye(n, dtype=t.dtype), np.diag(values)
    shared, (trtrs,) = np.flatnonzero(np.bincount(labels)[labels] > 1), get_lapack_funcs(("trtrs",), (t,))
    for i in range(n - 2, -1, -1):
        later = slice(i + 1, n)
        row, is_same = t[i, later] @ w[later, later], labels[later] == labels[i]
        d[i, later], w[i, later] = row * is_same, np.where(is_same, 0, row / (values[later] - values[i]))
        if (others := shared[(shared > i) & (labels[shared] != labels[i])]).size > 1:
            block = d.take(others, axis=0).take(others, axis=1)
            block.flat[:: len(block) + 1] -= values[i]
            w[i, others] = trtrs(block.T, row[others - i - 1], lower=True)[0]
        w[i, later] = np.where(abs(w[i, later]) < 2.0**200, w[i, later], 2.0**200)
    return w, d


def _of_schur_vectors(b: np.ndarray, unit: int | None) -> Start | None:
    """Clusters grow until they can be decoupled stably, as in Bavely and Stewart's method."""
    t, q = schur(b, check_finite=False)
    if t.diagonal(-1).any():
        t, q = rsf2csf(t, q, check_finite=False)
    t, values = np.ascontiguousarray(t), t.diagonal().copy()
    labels = merged(np.arange(len(b)), *np.nonzero(abs(values[:, None] - values) < 2.0**-30))
    while labels.any():
        w, d = _decoupled(t, labels)
        if not (is_bad := abs(w).max(axis=0) > _WORST_CLUSTERS).any():
            inverse = rough_inverse(w)
            if not (is_bad := ~(abs(inverse).max(axis=1) * abs(w).max(axis=0) <= _WORST_CLUSTERS)).any():
                return Start(
                    Basis(_shortened(q @ w, unit), inverse=inverse @ q.conj().T),
                    values,
                    labels,
                    np.triu(d, 1),
                )
        labels = merged(labels, *nearest_outside(values, labels, is_bad))
    return None


def splitting_starts(b: np.ndarray, unit: int | None, tries_schur: Callable[[], bool]) -> Iterator[Start]:
    """For a matrix of size 1, the cheapest first. Bases are rounded to multiples of 2^unit, if one is given."""
    if start := _of_eigenvectors(b, unit):
        yield start
    if tries_schur() and (start := _of_schur_vectors(b, unit)):
        yield start
