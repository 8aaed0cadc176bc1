"""The correctly rounded determinant, and its sign and logarithm."""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from ..._arithmetic._decimals import Complex, as_exact, exponential, product_of, to_depth
from ..._arithmetic._exact import Exact
from ..._arithmetic._lazy import mapped, product
from ..._arithmetic._modular import Field
from ..._call._rounding_request import with_parts
from ..._panels._complex_parts import adjoint, is_complex
from .._deciding._loop import (
    Decision,
    Entries,
    Estimate,
    Oracle,
    Stalled,
    decide,
    deeper,
    modular_oracle,
    precision_of,
)
from .._systems._approximate_solvers import noise
from .._systems._linear_system import is_singular
from .._systems._solutions import equilibrated
from ._determinant_series import Reduction
from ._orthogonalizer import orthogonalizer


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

    def _reduced(self, a: Exact) -> Reduction | None:
        reduction = Reduction(a, self.first_depth)
        if not reduction.is_good:
            if is_singular(a):
                return None
            x = orthogonalizer(a, lambda: False)
            assert x is not None
            self._divisors.append(x.map(np.diagonal))
            reduction = Reduction(even := product(a, x), self.first_depth)
        if not reduction.is_good:  # the pivots grew, which they hardly do in a random order
            shuffle = np.argsort(noise(a.shape[0], 1)[:, 0])
            reduction = Reduction(mapped(even, lambda b: b[np.ix_(shuffle, shuffle)]), self.first_depth)
        if not reduction.is_good:
            raise Stalled
        self.first_depth = min(self.first_depth, reduction.rough_depth)
        self._divisors.append(reduction.divisors)
        return reduction

    def _to(self, depth: int) -> Complex:
        """The determinant, with a relative error below 2^-(depth + 1)."""
        with to_depth(depth):
            value = product_of(self._factors, depth).times(Complex(Decimal(2) ** self._shift, Decimal(0)))
            for divisor in (product_of(factors, depth) for factors in self._divisors):
                value = value.times(
                    Complex(divisor.real / divisor.square(), -divisor.imag / divisor.square())
                )
            if self._reduction:
                value = value.times(exponential(self._reduction.logarithm(depth), depth))
                value = value.times(Complex(Decimal(self._reduction.sign), Decimal(0)))
            return Complex(value.real, Decimal(0)) if self.is_real else value

    def oracle(self, function: Callable[[Field, np.ndarray], np.ndarray]) -> Oracle:
        """For a function of the determinant's residue."""
        return modular_oracle(self._whole.seed, lambda f: function(f, np.array([[self.residue(f.prime)]])))

    def rounded(
        self, estimate: Callable[[Complex, int], Estimate], real: np.dtype[Any], is_complex: bool
    ) -> Decision:
        """A number that `estimate` makes from the determinant at a depth."""
        depth = 0

        def better(_: np.ndarray) -> Estimate:
            nonlocal depth
            depth = max(deeper(depth), precision_of(real) + 20) if depth else self.first_depth
            with to_depth(depth):
                return estimate(self.to(depth), depth)

        array, shortfall = decide(better, (1, 1), real, is_complex)
        return Decision(array.reshape(()), shortfall)


def _only_zeros(oracle: Oracle) -> Oracle:
    def equals(entries: Entries, points: Exact) -> np.ndarray:
        return np.zeros(points.shape, bool) if points.words else oracle(entries, points)

    return equals


def det(a: np.ndarray, real: np.dtype[Any]) -> Decision:
    found, dtype = _Determinant(a, real), with_parts(real, a)
    if found.is_zero:
        return Decision(np.zeros((), dtype), None)

    def estimate(value: Complex, depth: int) -> Estimate:
        shift = (
            int(value.square().adjusted() * math.log2(10) / 2) + 3
        )  # it leaves less than 1, and more than 1 / 32
        scaled = as_exact(value.times(Complex(Decimal(2) ** -shift, Decimal(0))), depth)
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

    def sign(value: Complex, depth: int) -> Estimate:
        if found.is_real:
            return Estimate(Exact.of([[-1 if value.real < 0 else 1]]), -math.inf)
        unit = value.times(Complex(1 / value.square().sqrt(), Decimal(0)))
        return Estimate(as_exact(unit, depth), 0.1 - depth, equals=_only_zeros(found.oracle(lambda _, d: d)))

    def logarithm(value: Complex, depth: int) -> Estimate:
        is_one = found.oracle(lambda field, d: field.reduced((d * d.conj()).real - 1))
        return Estimate(
            as_exact(Complex(value.square().ln() / 2, Decimal(0)), depth), -depth, equals=_only_zeros(is_one)
        )

    array, shortfall = found.rounded(sign, real, not found.is_real)
    return Decision(array.astype(dtype), shortfall), found.rounded(logarithm, real, False)
