"""A matrix times its own transpose computes one triangle, and has the bits of the general product."""

import numpy as np
import pytest

import ozblas
from ozblas.backends.numpy._backend import NumpyBackend


def data(kind, rng, shape=(300, 270)):
    x = rng.standard_normal(shape)
    if kind == "graded columns":
        x *= np.logspace(-30, 30, shape[1])
    elif kind == "graded rows":
        x *= np.logspace(-40, 40, shape[0])[:, None]
    elif kind == "wide entries":
        x *= np.exp(3 * rng.standard_normal(shape))
    elif kind == "decaying":
        x *= 0.02 ** abs(np.subtract.outer(*map(np.arange, shape)))
    elif kind == "special":
        x[5, 7], x[9, 200] = np.inf, np.nan
    return x


def check(a, b, triangle=True, **options):
    with ozblas.record() as calls:
        result = ozblas.matmul(a, b, **options)
    assert {call.triangle for call in calls} == {triangle}
    assert result.tobytes() == ozblas.matmul(np.array(a), np.array(b), **options).tobytes()


@pytest.mark.parametrize(
    "kind", ["normal", "graded columns", "graded rows", "wide entries", "decaying", "special"]
)
@pytest.mark.parametrize("options", [{}, {"slices": "exact"}, {"scheme": "moduli"}, {"slices": 4}], ids=str)
def test_same_bits_as_with_a_copy(int8_from_256, kind, options, rng):
    x = data(kind, rng)
    check(x.T, x, **options)


@pytest.mark.parametrize("digits", range(2, 16))
def test_every_tolerance_treats_both_factors_alike(digits, rng):
    x = data("normal", rng, (100, 50 + 37 * digits))
    check(x, x.T, rtol=10.0**-digits, scheme="moduli")


def test_the_matrix_is_encoded_once(rng, monkeypatch):
    x, encoded, encode = data("normal", rng, (100, 100)), [], NumpyBackend.encode
    monkeypatch.setattr(NumpyBackend, "encode", lambda *given: encoded.append(1) or encode(*given))
    ozblas.matmul(x.T, x, slices=4, backend="numpy")
    assert len(encoded) == 1


@pytest.mark.parametrize("slices", [(5, 2), (2, 5)])
def test_one_matrix_in_two_encodings(slices, rng):
    x = data("normal", rng, (100, 100))
    expected = np.triu(ozblas.dgemm(1.0, x, x.T.copy(), slices=slices))
    assert np.array_equal(ozblas.dsyrk(1.0, x, slices=slices), expected)


def test_every_back_end(route, rng):
    x = data("normal", rng, (50, 133))
    check(x.T, x, scheme="moduli")


@pytest.mark.parametrize("slices", [(5, 2), ozblas.Slices(4, 4, accumulate="float")])
def test_variants_that_are_not_symmetric_compute_all(slices, rng):
    x = data("normal", rng, (100, 100))
    check(x.T, x, triangle=False, slices=slices)


def test_other_types_stacks_and_prepared_matrices(rng):
    x = data("normal", rng, (2, 100, 110))
    single, fixed = x.astype(np.float32), ozblas.prepare(x[0])
    check(single.swapaxes(1, 2), single)
    check(fixed.T, fixed)
    check(x[0].T, x[1], triangle=False)
    check(x[0, :, :100], x[0, :, :100], triangle=False)


def test_out_may_be_the_matrix_itself(rng):
    x = data("normal", rng, (100, 100))
    expected = ozblas.matmul(x.T.copy(), x)
    assert ozblas.matmul(x.T, x, out=x) is x and np.array_equal(x, expected)
