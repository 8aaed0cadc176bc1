"""Matrices that are defined exactly, but computed only to the precision that is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ._exact import Exact
from ._modular import Field
from ._products import matmul


class Matrix(Protocol):
    """What `Exact` and `Lazy` have in common."""

    shape: tuple[int, ...]
    is_complex: bool
    top: float

    @property
    def seed(self) -> int:
        """A hash of the input, which chooses the primes."""

    def to(self, floor: float) -> Exact:
        """The matrix to this floor."""

    def modulo(self, field: Field) -> np.ndarray:
        """The matrix's residues. It raises `NoResidues` if the matrix is irrational, or the prime does not suit."""


class NoResidues(Exception):
    pass


class Lazy:
    """A `Matrix` that is made from others by two functions. It keeps its most precise value and its residues."""

    def __init__(
        self,
        shape: tuple[int, ...],
        top: float,
        sources: tuple[Matrix, ...],
        compute: Callable[[float], Exact],
        residues: Callable[[Field], np.ndarray] | None = None,
    ) -> None:
        self.shape, self.top, self.is_complex = shape, top, any(x.is_complex for x in sources)
        self._sources, self._compute, self._residues = sources, compute, residues
        self._value, self._floor = Exact.zeros(shape, self.is_complex), top
        self._known: dict[int, np.ndarray] = {}

    @property
    def seed(self) -> int:
        return sum(x.seed for x in self._sources)

    def to(self, floor: float) -> Exact:
        if floor < self._floor:
            self._floor, self._value = (
                floor - 12,
                self._compute(floor - 12),
            )  # the next request is often a little finer
            self.top = min(self.top, float(np.logaddexp2(self._value.top, self._floor)))
        return self._value

    def modulo(self, field: Field) -> np.ndarray:
        if self._residues is None:
            raise NoResidues
        if field.prime not in self._known:
            self._known[field.prime] = self._residues(field)
        return self._known[field.prime]


def product(a: Matrix, b: Matrix) -> Lazy:
    def compute(floor: float) -> Exact:
        return matmul(a, b, floor - 1).compact(floor - 1)

    top = a.top + b.top + math.log2(max(1, a.shape[1])) + (a.is_complex and b.is_complex)
    shape = (a.shape[0], b.shape[1])
    return Lazy(shape, top, (a, b), compute, lambda field: field.matmul(a.modulo(field), b.modulo(field)))


def total(a: Matrix, b: Matrix) -> Lazy:
    return Lazy(
        a.shape,
        float(np.logaddexp2(a.top, b.top)),
        (a, b),
        lambda floor: a.to(floor - 1) + b.to(floor - 1),
        lambda field: field.reduced(a.modulo(field) + b.modulo(field)),
    )


def mapped(a: Matrix, function: Callable[[np.ndarray], np.ndarray]) -> Matrix:
    """As `Exact.map`."""
    if isinstance(a, Exact):
        return a.map(function)
    shape = function(np.zeros(a.shape)).shape
    return Lazy(shape, a.top, (a,), lambda floor: a.to(floor).map(function), lambda f: function(a.modulo(f)))


def adjoint(a: Matrix) -> Matrix:
    return mapped(a, lambda x: (x.conj() if x.dtype.kind == "c" else x).T)


def scaled(a: Matrix, shift: Any) -> Matrix:
    """As `Exact.scaled`."""
    if isinstance(a, Exact):
        return a.scaled(shift)
    most = int(np.max(shift))
    return Lazy(
        a.shape,
        a.top + most,
        (a,),
        lambda floor: a.to(floor - most).scaled(shift),
        lambda field: field.reduced(a.modulo(field) * field.powers(shift)),
    )
