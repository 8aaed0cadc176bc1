"""The rules that make eigenvectors and singular vectors unique: a basis for each space, and a sign for each vector.

`_ozblas_host.conventions` states them. Vectors come with `error`, the logarithm of each one's distance from the true
direction or space, and all work is done to a floor.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from _ozblas_host.conventions import basis_weights, sign_weights

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_sum
from ..._arithmetic._integers import from_integers, to_integers
from ..._arithmetic._products import dots, matmul, times


class Vectors(NamedTuple):
    columns: Exact
    error: np.ndarray


def to_batch(x: Exact, indices: np.ndarray) -> Exact:
    """The columns that each row of `indices` names, as a stack of matrices."""
    return x.map(lambda a: np.ascontiguousarray(a.take(indices, axis=1).swapaxes(0, 1)))


def from_batch(x: Exact) -> Exact:
    """The matrices of a stack side by side."""
    return x.map(lambda a: a.swapaxes(0, 1).reshape(a.shape[1], -1))


def roughly_signed(vectors: np.ndarray) -> np.ndarray:
    """Apply the sign rule in floating point, in place. That leaves `normalized` only a small correction to make."""
    sums = sign_weights(len(vectors)) @ vectors
    vectors *= np.where(sums == 0, 1, sums.conj() / abs(sums))
    return vectors


def conventional_bases(v: Exact, error: np.ndarray, floor: float) -> Vectors:
    """For a stack of bases of about unit size, with an error for each, the conventional ones side by side.

    They are the eigenvectors of V^H D V, found by the same Newton step as any others. They are not normalized.
    """
    (_, n, size), eye = v.shape, np.eye(v.shape[2], dtype=bool)
    rows = v.map(lambda a: np.ascontiguousarray(a.swapaxes(1, 2)))
    left = rows.map(np.conj) if v.is_complex else rows
    weighted = times(rows, Exact.of(basis_weights(n)[None, None]), floor)
    gram, inner = (
        matmul(left, x.map(lambda a: a.swapaxes(1, 2)), floor).compact(floor) for x in (rows, weighted)
    )
    del left, weighted
    inverse = np.linalg.inv(np.linalg.cholesky(Floats(*gram.rough).plain()))
    values, rough = np.linalg.eigh(inverse @ Floats(*inner.rough).plain() @ inverse.conj().swapaxes(1, 2))
    rough = inverse.conj().swapaxes(1, 2) @ rough
    gaps = np.where(eye, np.inf, values[:, None, :] - values[:, :, None])
    # How much the basis magnifies an error of the space.
    magnified = np.log2(2 * n * math.sqrt(size) / abs(gaps).min(axis=1) + 1)
    skew = np.log2(np.linalg.norm(inverse, axis=(1, 2)) / math.sqrt(size) + 1)
    z, shifts, wrong = Exact.shortened(rough, 0), Exact.of(values[:, None, :]), math.inf
    while True:
        residual = (matmul(inner, z, floor) + times(matmul(gram, z, floor), -shifts, floor)).floats(floor)
        array, exponent = residual.common()
        s = Floats(rough.conj().swapaxes(1, 2) @ array, exponent)
        e = Floats(s.mantissas / gaps, exponent)
        largest, before = e.log_norms().max(), wrong
        z = (z + Exact.of(rough @ e.mantissas, exponent)).compact(floor)
        shifts += Exact.of_floats(s[:, eye][:, None, :]).real
        # What the step leaves: its square, and its share of the errors of the gaps and of the lengths.
        wrong = largest + magnified.max() + max(largest, 2 * skew.max() - 48)
        if wrong < floor + magnified.max() or not wrong < before - 4:
            break
    rows = matmul(z.map(lambda a: a.swapaxes(1, 2)), rows, floor).compact(floor)
    error = log_sum((error + skew)[:, None], floor + math.log2(n) + 2 + 2 * skew[:, None]) + magnified
    return Vectors(
        rows.map(lambda a: np.ascontiguousarray(a.reshape(-1, n).T)), log_sum(error, wrong).ravel()
    )


def _complex_integers(x: Exact, floor: float) -> list[tuple[int, int]]:
    integers, _ = to_integers(x.map(lambda a: np.stack([a.real, a.imag], axis=-1)), floor)
    return list(zip(integers[::2], integers[1::2], strict=True))


class Phases(NamedTuple):
    """The weighted sums that the sign rule makes positive, in any unit, and the logarithm of each angle's error."""

    sums: list[tuple[int, int]]
    error: Any


def phases_of(vectors: Vectors, floor: float) -> Phases:
    v, error = vectors
    n = v.shape[0]
    weights = Exact.of(sign_weights(n)[None])
    for own in ([] if v.is_complex else [2 * math.log2(n) - 46]) + [floor]:
        sums = matmul(weights, v, own)
        doubt = log_sum(error + math.log2(n) / 2 + 1, own + 1) + 1 - sums.floats(own).logs()[0]
        if (doubt < -1).all():
            break
    return Phases(
        _complex_integers(sums, own), np.where(doubt < -1, doubt if v.is_complex else -math.inf, math.inf)
    )


def normalized(vectors: Vectors, floor: float, phases: Phases | None = None) -> Vectors:
    """Columns whose lengths are near 1, as unit vectors that obey the sign rule, or that follow other `phases`.

    The new error bounds each entry's.
    """
    v, error = vectors
    phases = phases or phases_of(vectors, floor)
    squares, unit = to_integers(dots(v, v, floor).real, floor)
    bits = math.ceil(-floor) + 8
    factors = []
    for square, (real, imag) in zip(squares, phases.sums, strict=True):
        size = max(1, square * (real * real + imag * imag))
        shift = 2 * bits - unit
        factors.append([math.isqrt((x * x << shift) // size) * (1 if x > 0 else -1) for x in (real, -imag)])
    z = from_integers(factors, -bits)
    z = (z[:, 0] + z[:, 1].map(lambda a: a * 1j) if v.is_complex else z[:, 0])[None]
    rough = z.floats().plain()
    signs = np.where(rough.real < 0, -1.0, 1.0)
    if abs(rough - signs).max() < 2.0**-10:
        result = times(v, (z - Exact.of(signs)).compact(), floor)
        result += v if (signs > 0).all() else v.map(lambda a: a * signs)
    else:
        result = times(v, Exact.of(rough) + (z - Exact.of(rough)).compact(floor - 2), floor)
    stretch = np.maximum(np.log2(abs(rough[0])), 0)
    return Vectors(
        result,
        log_sum(error + 0.1 + stretch, floor + 3 + 2 * stretch, phases.error + min(0.0, result.top + 0.5)),
    )
