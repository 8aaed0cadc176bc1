"""Cholesky's elimination modulo primes, which finds the singular leading minors and the factor's zeros and ties."""

from __future__ import annotations

import itertools

import numpy as np

from ..._arithmetic._lazy import Matrix, NoResidues
from ..._arithmetic._modular import WITNESSES, Field, fields
from ..._panels._complex_parts import adjoint


def schur_columns(field: Field, b: np.ndarray) -> np.ndarray:
    """The first column of each Schur complement, for residues b whose top square is Hermitian.

    Row i of the result holds, from its diagonal on, column i of b after i steps. That is column i of the Cholesky
    factor times the factor's diagonal entry. The rows end before the first pivot that is zero.
    """
    work = np.array(b.T, order="C")
    reciprocals = np.zeros((len(work), 1))

    def sweep(start: int, stop: int) -> int:
        if stop - start == 1:
            if not (pivot := work[start, start].real):
                return start
            reciprocals[start] = field.reciprocal(pivot)
            return stop
        middle = (start + stop) // 2
        if (done := sweep(start, middle)) < middle:
            return done
        weights = field.reduced(work[start:middle, middle:stop] * reciprocals[start:middle])
        if weights.any():
            change = field.matmul(adjoint(weights), work[start:middle, middle:])
            work[middle:stop, middle:] = field.reduced(work[middle:stop, middle:] - change)
        return sweep(middle, stop)

    return work[: sweep(0, len(work))]


def regular_order(b: Matrix, order: int) -> int:
    """How many leading minors, up to this order, come before the first that is exactly zero."""
    regular, witnesses = 0, 0
    for field in itertools.islice(fields(b.seed), 2 * WITNESSES):
        try:
            regular = max(regular, len(schur_columns(field, b.modulo(field)[:order, :order])))
        except NoResidues:
            continue
        witnesses += 1
        if regular == order or witnesses == WITNESSES:
            return regular
    return order
