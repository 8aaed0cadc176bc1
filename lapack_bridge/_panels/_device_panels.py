"""Panel operations on CuPy arrays: a panel visits the host, and the trailing matrix stays on the device."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._complex_parts import Array, adjoint, conjugate, conjugated
from ._fortran import call, typed
from ._host_panels import Panels


def _reflect(x: np.ndarray) -> tuple[float, complex]:
    """Replace x by v, where (I - tau v v^H)^H x = beta e_1 and v[0] = 1; return (beta, tau). beta is real."""
    tau = np.zeros((), x.dtype)
    call(typed("larfg", x), len(x), x[:1], x[1:], 1, tau)
    beta, x[0] = x[0].real, 1.0
    return beta, tau.item()


def _add(y: np.ndarray, alpha: complex, a: np.ndarray, x: np.ndarray, trans: str = "N") -> np.ndarray:
    """Add alpha a x to the host vector y, or alpha a^H x if `trans` is "C"; return y."""
    x = np.ascontiguousarray(x)
    call(typed("gemv", a), trans, *a.shape, complex(alpha), a, x, 1, 1.0, y, 1)
    return y


def _inner(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """a^H x on the host."""
    return _add(np.zeros(a.shape[1], a.dtype), 1, a, x, "C")


class DevicePanels(Panels):
    """`Panels`, with its own version of each operation that would take the trailing matrix to the host."""

    few_columns = 0

    def __init__(self, cupy: Any) -> None:
        super().__init__()
        self.xp = cupy

    def to_host(self, a: Array) -> np.ndarray:
        # LAPACK wants columns. By default CuPy would transpose to rows, and the host would transpose back.
        return self.xp.asnumpy(a, order="F")

    def _times(self, a: Array, vector: np.ndarray) -> np.ndarray:
        return self.to_host(a @ self.xp.asarray(vector))

    def multiply(self, t: Array, b: Array, lower: bool) -> None:
        b[...] = t @ b

    def solve(self, t: Array, b: Array, lower: bool, unit: bool) -> None:
        from cupyx.scipy.linalg import solve_triangular

        b[...] = solve_triangular(t, b, lower=lower, unit_diagonal=unit)

    def swap_rows(self, a: Array, pivots: np.ndarray, reverse: bool = False) -> None:
        source = np.arange(len(a))
        for i, pivot in list(enumerate(pivots))[:: -1 if reverse else 1]:
            source[i], source[pivot] = source[pivot], source[i]
        moved = np.flatnonzero(source != np.arange(len(a)))
        if a.size and moved.size:
            a[self.xp.asarray(moved)] = a[self.xp.asarray(source[moved])]

    def tridiagonal(self, a: Array, width: int) -> tuple[np.ndarray, Array]:
        n = len(a)
        hermitian = self.xp.tril(a)  # CuPy has no product that reads one triangle
        hermitian += adjoint(self.xp.tril(a, -1))
        scalars, w = np.zeros((3, width), a.dtype), np.zeros((n, width), a.dtype, order="F")
        d, e, tau = scalars
        with self.visit(a[:, :width]) as v:
            for j in range(width):
                k = j + 1
                _add(v[j:, j], -1, v[j:, :j], conjugated(w[j, :j]))
                _add(v[j:, j], -1, w[j:, :j], conjugated(v[j, :j]))
                d[j] = v[j, j] = v[j, j].real
                if k == n:
                    break
                new, old_v, old_w = v[k:, j], v[k:, :j], w[k:, :j]
                e[j], tau[j] = _reflect(new)
                # Zeros in front of the vector spare CuPy a contiguous copy of part of the matrix.
                product = self._times(hermitian, np.pad(new, (k, 0)))[k:]
                _add(product, -1, old_v, _inner(old_w, new))
                _add(product, -1, old_w, _inner(old_v, new))
                _add(w[k:, j], 1, product[:, None], tau[j:k])
                _add(w[k:, j], -tau[j] / 2, new[:, None], _inner(w[k:, j:k], new))
        return scalars, self.xp.asarray(w[width:])

    def bidiagonal(self, a: Array, width: int) -> tuple[np.ndarray, Array, Array]:
        m, n = a.shape
        whole = a.copy()  # contiguous, for the same reason
        scalars = np.zeros((4, width), a.dtype)
        x, y = (np.zeros((rows, width), a.dtype, order="F") for rows in (m, n))
        d, e, tauq, taup = scalars
        with self.visit(a[:, :width]) as v, self.visit(a[:width].T) as u:
            conjugate(u)
            for j in range(width):
                k = j + 1
                left, right = v[j:, j], u[k:, j]
                _add(left, -1, v[j:, :j], conjugated(y[j, :j]))
                _add(left, -1, x[j:, :j], conjugated(u[j, :j]))
                d[j], tauq[j] = _reflect(left)
                if k == n:
                    break
                product = conjugated(self._times(whole.T, np.pad(conjugated(left), (j, 0)))[k:])
                _add(product, -1, y[k:, :j], _inner(v[j:, :j], left))
                _add(product, -1, u[k:, :j], _inner(x[j:, :j], left))
                _add(y[k:, j], 1, product[:, None], tauq[j:k])
                _add(right, -1, y[k:, :k], conjugated(v[j, :k]))
                _add(right, -1, u[k:, :j], conjugated(x[j, :j]))
                e[j], taup[j] = _reflect(right)
                product = self._times(whole, np.pad(right, (k, 0)))[k:]
                _add(product, -1, v[k:, :k], _inner(y[k:, :k], right))
                _add(product, -1, x[k:, :j], _inner(u[k:, :j], right))
                _add(x[k:, j], 1, product[:, None], taup[j:k])
            conjugate(u)
            # The two panels share a corner, and v is written back last.
            v[:width] = np.tril(v[:width]) + np.triu(u[:width].T, 1)
        return scalars, self.xp.asarray(x[width:]), self.xp.asarray(y[width:])
