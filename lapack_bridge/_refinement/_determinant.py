"""The correctly rounded determinant, and its sign and logarithm.

Triangular matrices X and Y, whose determinants are the products of their diagonals, bring A to X P A Y = I - F with a
small F. Then log det(I - F) is minus the sum of tr(F^k) / k, and no term is above ||F||^k in the Frobenius norm.
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from .._arithmetic._exact import Exact
from .._arithmetic._floats import Floats
from .._arithmetic._integers import from_integers, to_integers
from .._arithmetic._lazy import Matrix, mapped, product
from .._arithmetic._modular import Field
from .._arithmetic._products import dots, matmul
from .._call._rounding_request import with_parts
from .._panels._complex_parts import adjoint, is_complex
from ._approximate_solvers import noise
from ._inverse_cholesky import groups, next_preconditioner, triangular_inverse
from ._linear_system import Stalled, is_singular
from ._loop import Decision, Entries, Estimate, Oracle, decide, deeper, modular_oracle, precision_of
from ._orthogonalizer import orthogonalizer
from ._solutions import equilibrated

_GUARD_DIGITS = 25  # they cover the rounding errors of 10^10 operations, on logarithms up to 10^10


class _Complex(NamedTuple):
    real: Decimal
    imag: Decimal

    def times(self, other: _Complex) -> _Complex:
        (a, b), (c, d) = self, other
        return _Complex(a * c - b * d, a * d + b * c)

    def square(self) -> Decimal:
        """The square of the absolute value."""
        return self.real * self.real + self.imag * self.imag


_ONE = _Complex(Decimal(1), Decimal(0))


def _digits(depth: float) -> Any:
    digits = int(depth * math.log10(2)) + _GUARD_DIGITS
    context = decimal.Context(digits, decimal.ROUND_HALF_EVEN, decimal.MIN_EMIN, decimal.MAX_EMAX, traps=[])
    return decimal.localcontext(context)


def _decimals(x: Exact, floor: float) -> list[_Complex]:
    (real, unit), (imag, other) = to_integers(x.real, floor), to_integers(x.map(np.imag), floor)
    scales = Decimal(2) ** unit, Decimal(2) ** other
    return [_Complex(a * scales[0], b * scales[1]) for a, b in zip(real, imag, strict=True)]


def _product(factors: Exact, depth: float) -> _Complex:
    """The product of numbers that are not zero, with a relative error of 2^-(depth + 8)."""
    sizes, total = factors.floats().binades(), _ONE
    for factor in (
        _decimals(factors.scaled(-sizes), -depth - 12 - len(sizes).bit_length()) if sizes.size else ()
    ):
        total = total.times(factor)
    return total.times(_Complex(Decimal(2) ** int(sizes.sum()), Decimal(0)))


def _exponential(z: _Complex, depth: float) -> _Complex:
    turn = term = _ONE
    for k in range(1, int(depth) + 20):  # |z| is far below 1 / 2, or at most a few
        term = term.times(_Complex(Decimal(0), z.imag / k))
        turn = _Complex(turn.real + term.real, turn.imag + term.imag)
        if term.square() < Decimal(2) ** int(-2 * depth - 20):
            break
    return turn.times(_Complex(z.real.exp(), Decimal(0)))


def _norm(a: np.ndarray) -> float:
    """A bound on the Frobenius norm."""
    return float(2.0 ** (np.logaddexp2.reduce(2 * Floats(a).log_norms()) / 2))


class _Reduction:
    """X P A Y = I - F, from a floating-point factorization of A.

    Unless F is too large to be `is_good`, its trace alone gives the logarithm to the depth `rough_depth`.
    """

    def __init__(self, a: Matrix, depth: float) -> None:
        floats = a.to(-60).floats(-60).plain()
        n, (factors, pivots, _) = len(floats), get_lapack_funcs("getrf", (floats,))(floats)
        order, self.is_good, self._order = np.arange(n), False, n
        for i, pivot in enumerate(pivots.tolist()):
            order[i], order[pivot] = order[pivot], order[i]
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
            self._trace = _Complex(Decimal.from_float(trace.real), Decimal.from_float(trace.imag))
            self.rough_depth = int(-math.log2((distance + error) ** 2 + rounding * small + shortfall) - 2)

    def _defect(self, depth: float) -> Exact:
        """F, so precisely that log det(I - F) is off by less than 2^-(depth + 4)."""
        floor = -max(depth, 64) - 7 - 1.5 * math.log2(self._order)
        return (Exact.of(np.eye(self._order)) - self._reduced.to(floor)).compact(floor)

    def logarithm(self, depth: float) -> _Complex:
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
            for term in _decimals(dots(low.H, high, floor) if k > 1 else defect.map(np.diagonal), floor):
                real, imag = real - term.real / k, imag - term.imag / k
        return _Complex(real, imag)


def _irreducible(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and a matrix, whose product and determinant multiply to a's. They are its triangular form's blocks."""
    pattern = a != 0
    if pattern.size - np.count_nonzero(pattern) < len(a) - 1:
        return a[:0, 0], a
    labels = connected_components(csr_matrix(pattern), connection="strong")[1]
    is_single = np.bincount(labels)[labels] == 1
    rest = np.flatnonzero(~is_single)
    blocks = a[np.ix_(rest, rest)]
    blocks[labels[rest][:, None] != labels[rest]] = 0
    return a.diagonal()[is_single], blocks


class _Determinant:
    """The determinant of a finite matrix, to any precision. It may raise `Stalled`."""

    def __init__(self, a: np.ndarray, real: np.dtype[Any]) -> None:
        a = a.real if is_complex(a) and not a.imag.any() else a
        self.is_real = not is_complex(a) or bool((a == adjoint(a)).all())
        self.first_depth = precision_of(real) + 10
        self._whole, self._shift = Exact.of(a), 0
        singles, rest = _irreducible(a) if len(a) > 1 else (a.diagonal(), a[:0])
        self._factors, self._divisors = Exact.of(singles), list[Exact]()
        self.is_zero, self._reduction = bool((singles == 0).any()), None
        if rest.size and not self.is_zero:
            matrix, rows, columns = equilibrated(self._whole if rest is a else Exact.of(rest))
            excess = math.ceil(matrix.top)
            self._shift = excess * len(rest) - int(np.sum(rows)) - int(np.sum(columns))
            self._reduction = self._reduced(matrix.scaled(-excess))
            self.is_zero = self._reduction is None
        self.residue = cache(
            lambda prime: Field(prime).eliminate(self._whole.modulo(Field(prime))).determinant
        )
        self.to = cache(self._to)

    def _reduced(self, a: Exact) -> _Reduction | None:
        reduction = _Reduction(a, self.first_depth)
        if not reduction.is_good:
            if is_singular(a):
                return None
            x = orthogonalizer(a, lambda: False)
            assert x is not None
            self._divisors.append(x.map(np.diagonal))
            reduction = _Reduction(even := product(a, x), self.first_depth)
        if not reduction.is_good:  # the pivots grew, which they hardly do in a random order
            shuffle = np.argsort(noise(a.shape[0], 1)[:, 0])
            reduction = _Reduction(mapped(even, lambda b: b[np.ix_(shuffle, shuffle)]), self.first_depth)
        if not reduction.is_good:
            raise Stalled
        self.first_depth = min(self.first_depth, reduction.rough_depth)
        self._divisors.append(reduction.divisors)
        return reduction

    def _to(self, depth: int) -> _Complex:
        """The determinant, with a relative error below 2^-(depth + 1)."""
        with _digits(depth):
            value = _product(self._factors, depth).times(_Complex(Decimal(2) ** self._shift, Decimal(0)))
            for divisor in (_product(factors, depth) for factors in self._divisors):
                value = value.times(
                    _Complex(divisor.real / divisor.square(), -divisor.imag / divisor.square())
                )
            if self._reduction:
                value = value.times(_exponential(self._reduction.logarithm(depth), depth))
                value = value.times(_Complex(Decimal(self._reduction.sign), Decimal(0)))
            return _Complex(value.real, Decimal(0)) if self.is_real else value

    def oracle(self, function: Callable[[Field, np.ndarray], np.ndarray]) -> Oracle:
        """For a function of the determinant's residue."""
        return modular_oracle(self._whole.seed, lambda f: function(f, np.array([[self.residue(f.prime)]])))

    def rounded(
        self, estimate: Callable[[_Complex, int], Estimate], real: np.dtype[Any], is_complex: bool
    ) -> Decision:
        """A number that `estimate` makes from the determinant at a depth."""
        depth = 0

        def better(_: np.ndarray) -> Estimate:
            nonlocal depth
            depth = max(deeper(depth), precision_of(real) + 20) if depth else self.first_depth
            with _digits(depth):
                return estimate(self.to(depth), depth)

        array, shortfall = decide(better, (1, 1), real, is_complex)
        return Decision(array.reshape(()), shortfall)


def _exact(z: _Complex, depth: int) -> Exact:
    """A 1 x 1 matrix within 2^-(depth + 8) of z."""
    real, imag = (from_integers([[round(Fraction(x) * 2 ** (depth + 8))]], -depth - 8) for x in z)
    return real + imag.map(lambda a: a * 1j) if z.imag else real


def _only_zeros(oracle: Oracle) -> Oracle:
    def equals(entries: Entries, points: Exact) -> np.ndarray:
        return np.zeros(points.shape, bool) if points.words else oracle(entries, points)

    return equals


def det(a: np.ndarray, real: np.dtype[Any]) -> Decision:
    found, dtype = _Determinant(a, real), with_parts(real, a)
    if found.is_zero:
        return Decision(np.zeros((), dtype), None)

    def estimate(value: _Complex, depth: int) -> Estimate:
        shift = (
            int(value.square().adjusted() * math.log2(10) / 2) + 3
        )  # it leaves less than 1, and more than 1 / 32
        scaled = _exact(value.times(_Complex(Decimal(2) ** -shift, Decimal(0))), depth)
        return Estimate(
            scaled, -depth, shift, equals=found.oracle(lambda f, d: f.reduced(d * f.powers(-shift)))
        )

    array, shortfall = found.rounded(estimate, real, not found.is_real)
    return Decision(array.astype(dtype), shortfall)


def slogdet(a: np.ndarray, real: np.dtype[Any]) -> tuple[Decision, Decision]:
    """det / |det| and log |det|. Neither can be a tie: the parts of the first have squares that add up to 1."""
    found, dtype = _Determinant(a, real), with_parts(real, a)
    if found.is_zero:
        return Decision(np.zeros((), dtype), None), Decision(np.array(-np.inf).astype(real), None)

    def sign(value: _Complex, depth: int) -> Estimate:
        if found.is_real:
            return Estimate(Exact.of([[-1 if value.real < 0 else 1]]), -math.inf)
        unit = value.times(_Complex(1 / value.square().sqrt(), Decimal(0)))
        return Estimate(_exact(unit, depth), 0.1 - depth, equals=_only_zeros(found.oracle(lambda _, d: d)))

    def logarithm(value: _Complex, depth: int) -> Estimate:
        is_one = found.oracle(lambda field, d: field.reduced((d * d.conj()).real - 1))
        return Estimate(
            _exact(_Complex(value.square().ln() / 2, Decimal(0)), depth), -depth, equals=_only_zeros(is_one)
        )

    array, shortfall = found.rounded(sign, real, not found.is_real)
    return Decision(array.astype(dtype), shortfall), found.rounded(logarithm, real, False)
