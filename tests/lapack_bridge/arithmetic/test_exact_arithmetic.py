"""Exact arrays, their products, residues and rounding, against Python's fractions."""

import itertools
import math
from fractions import Fraction

import flint
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from refinement_cases import generators, normal
from true_results import fraction
from true_results import rounded as truly_rounded

from lapack_bridge._arithmetic import _products
from lapack_bridge._arithmetic._exact import Exact
from lapack_bridge._arithmetic._modular import fields
from lapack_bridge._arithmetic._products import dots, matmul, times
from lapack_bridge._arithmetic._rounding import rounded

spreads = st.sampled_from([0, 30, 1500])


@pytest.fixture(autouse=True, scope="module")
def _quiet():
    with np.errstate(all="ignore"):
        yield


def some(r, shape, spread, is_complex=False):
    """Up to three words, of which two may nearly cancel."""
    first, exponents = normal(r, shape, is_complex), r.integers(-spread, spread + 1, shape)
    x = Exact.of(first, exponents)
    for _ in range(r.integers(3)):
        x += Exact.of(-first * (1 + 2.0**-40) if r.random() < 0.3 else normal(r, shape) * 2.0**-50, exponents)
    return x


def parts(x):
    total = np.full((2, *x.shape), Fraction(0))
    for word in x.words:
        for own, part in zip(total, (word.array.real, word.array.imag), strict=True):
            own += np.vectorize(Fraction, [object])(part) * Fraction(2) ** word.exponent
    return total


@given(
    generators,
    spreads,
    st.sampled_from([None, 20, 60, 100, 300]),
    st.booleans(),
    st.booleans(),
    st.booleans(),
)
def test_products_are_within_their_floor(r, spread, depth, left_complex, right_complex, as_if_large):
    a, b = some(r, (3, 3), spread, left_complex), some(r, (3, 3), spread, right_complex)
    floor = depth and math.floor(a.top + b.top - depth)
    (p, q), (s, t) = parts(a), parts(b)
    with pytest.MonkeyPatch.context() as patch:
        if as_if_large:
            patch.setattr(_products, "_LEAST_AREA", 0)
            patch.setattr(_products, "_THIN_SIDE", r.choice([0, 4]))
        for found, truth in [
            (matmul(a, b, floor), [p @ s - q @ t, p @ t + q @ s]),
            (times(a, b, floor), [p * s - q * t, p * t + q * s]),
            (dots(a, b, floor), [(p * s + q * t).sum(axis=0)[None], (p * t - q * s).sum(axis=0)[None]]),
        ]:
            assert abs(parts(found) - truth).max() <= (Fraction(2) ** floor if depth else 0)
            assert not found.words or abs(parts(found)).max() <= Fraction(2) ** math.ceil(found.top)


@given(generators, spreads)
def test_floats_keep_each_entrys_own_digits(r, spread):
    x = some(r, (6,), spread)
    floats = x.floats()
    for mantissa, exponent, truth in zip(
        floats.mantissas, np.broadcast_to(floats.exponents, 6), parts(x)[0], strict=True
    ):
        assert abs(Fraction(mantissa) * Fraction(2) ** int(exponent) - truth) <= abs(truth) / 2**50


@given(
    generators,
    st.sampled_from([np.float32, np.float64, np.longdouble]),
    st.sampled_from([0, -60, -100, -140, -1050]),
    st.sampled_from([None, -100]),
)
def test_a_decided_entry_is_what_both_ends_round_to(r, dtype, shift, grid):
    dtype = np.dtype(dtype)
    half = 2.0 ** -(np.finfo(dtype).nmant + 1)
    centres = r.choice([1, -1, 1.5, 0, 2, 1.25], 40)
    x = (
        Exact.of(centres)
        + Exact.of(r.integers(-3, 4, 40) * half / 2)
        + Exact.of(r.integers(-1, 2, 40) * 2.0**-150)
    )
    radius = r.choice([-np.inf, -170, -140, -70, math.log2(half) - 1], 40)
    values, decided = rounded(x, radius, shift, grid, dtype)
    assert decided[radius == -np.inf].all()
    for value, truth, own in zip(values[decided], parts(x)[0][decided], radius[decided], strict=True):
        for sign in -1, 1:
            end = truth + (sign * Fraction(2) ** int(own) if own > -np.inf else 0)
            assert fraction(value) == truly_rounded(end * Fraction(2) ** shift, dtype, grid)


@given(generators, st.integers(1, 24), st.integers(1, 24))
def test_elimination_agrees_with_flint(r, n, rank):
    a = np.round(normal(r, (n, rank))) @ np.round(normal(r, (rank, n)))
    for field in itertools.islice(fields(n), 2):
        found, truth = (
            field.eliminate(Exact.of(a).modulo(field)),
            flint.nmod_mat(a.astype(int).tolist(), field.prime),
        )
        assert (len(found.rows), int(found.determinant) % field.prime) == (truth.rank(), int(truth.det()))
        if found.inverse is not None:
            assert np.array_equal(field.matmul(found.inverse, a), np.eye(n))
