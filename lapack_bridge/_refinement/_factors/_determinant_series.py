"""The determinant of a well-conditioned matrix, to any precision.

Triangular matrices X and Y, whose determinants are the products of their diagonals, bring A to X P A Y = I - F with a
small F. Then log det(I - F) is minus the sum of tr(F^k) / k, and no term is above ||F||^k in the Frobenius norm.
"""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..._arithmetic._decimals import Complex, complex_numbers
from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats
from ..._arithmetic._lazy import Matrix, mapped, product
from ..._arithmetic._products import dots, matmul
from ..._blocked._lu import row_order
from ._triangular_factors import groups, next_preconditioner, triangular_inverse


def _norm(a: np.ndarray) -> float:
    """A bound on the Frobenius norm."""
    return float(2.0 ** (np.logaddexp2.reduce(2 * Floats(a).log_norms()) / 2))


class Reduction:
    """X P A Y = I - F, from a floating-point factorization of A.

    Unless F is too large to be `is_good`, its trace alone gives the logarithm to the depth `rough_depth`.
    """

    def __init__(self, a: Matrix, depth: float) -> None:
        floats = a.to(-60).floats(-60).plain()
        n, (factors, pivots, _) = len(floats), get_lapack_funcs("getrf", (floats,))(floats)
        order, self.is_good, self._order = row_order(pivots, n), False, n
        left, right = np.triu(factors.T, 1), np.tril(factors.T).T
        np.fill_diagonal(left, 1)
        inverses = triangular_inverse(left, 40), triangular_inverse(right, 40)
        if inverses[0] is None or inverses[1] is None:
            return
        x, y = next_preconditioner(None, inverses[0].T), next_preconditioner(None, inverses[1])
        del floats, factors, left, right, inverses
        permuted = mapped(a, lambda b: b[order])
        self._reduced, self.divisors = product(x, product(permuted, y)), y.map(lambda b: b.diagonal().copy())
        self.sign = -1 if np.count_nonzero(pivots != np.arange(n)) % 2 else 1
        self._measure(x.floats().plain(), permuted, y, depth)

    def _measure(self, x: np.ndarray, a: Matrix, y: Exact, depth: float) -> None:
        """G = A Y is nearly lower triangular, so the trace of X G - I is a sum of small numbers."""
        n, x_norm = len(x), _norm(x)
        floor = -depth - 4 - math.log2(2 * n * x_norm)
        g = np.empty((n, n), x.dtype, order="F")
        trace, small, ones = 0.0, 0.0, np.ones(n)
        for own in groups(n):
            piece = matmul(mapped(a, lambda b, own=own: b[:, : own.stop]), y[: own.stop, own], floor)  # type: ignore[misc]
            g[:, own] = piece.floats(floor).plain()
            upper = np.triu(g[: own.stop, own], -own.start)
            np.fill_diagonal(upper[own], (piece[own].map(np.diagonal) - Exact.of(ones[own])).floats().plain())
            trace, small = (
                trace + np.einsum("ij,ji->j", upper, x[own, : own.stop]).sum(),
                math.hypot(small, _norm(upper)),
            )
        # The first term covers floating-point sums of 2 n products, and the second the error of G.
        rounding, shortfall = (
            (2 * n + 24) * 2.0**-53 * x_norm * (2 if a.is_complex else 1),
            2.0 ** (-depth - 3),
        )
        error, g = (
            rounding * _norm(g) + shortfall,
            get_blas_funcs("trmm", (g,))(1.0, x, g, lower=True, overwrite_b=True),
        )
        g[np.diag_indices(n)] -= 1
        distance = _norm(g)
        self.is_good = bool(distance < 2.0**-20 and error < 2.0**-4)
        if self.is_good:
            self._trace = Complex(Decimal.from_float(trace.real), Decimal.from_float(trace.imag))
            self.rough_depth = int(-math.log2((distance + error) ** 2 + rounding * small + shortfall) - 2)

    def _defect(self, depth: float) -> Exact:
        """F, so precisely that log det(I - F) is off by less than 2^-(depth + 4)."""
        floor = -max(depth, 64) - 7 - 1.5 * math.log2(self._order)
        return (Exact.of(np.eye(self._order)) - self._reduced.to(floor)).compact(floor)

    def logarithm(self, depth: float) -> Complex:
        """log det(I - F), within 2^-(depth + 2)."""
        if depth <= self.rough_depth:
            return self._trace
        defect = low = high = self._defect(depth)  # the powers k // 2 and k - k // 2
        distance = _norm(defect.floats(-70).plain()) + self._order * 2.0**-68
        terms = max(1, math.ceil((depth + 5) / -math.log2(distance)) - 1)
        floor = -depth - 8 - 1.5 * math.log2(self._order) - math.log2(terms)
        real = imag = Decimal(0)
        for k in range(1, terms + 1):
            if k > 2:
                low, high = high, matmul(high, defect, floor).compact(floor) if k % 2 else high
            for term in complex_numbers(
                dots(low.H, high, floor) if k > 1 else defect.map(np.diagonal), floor
            ):
                real, imag = real - term.real / k, imag - term.imag / k
        return Complex(real, imag)
