"""Complex products, part by part, against exact arithmetic."""

from fractions import Fraction

import matrices
import numpy as np
import oracle
import pytest
import scipy.linalg.blas

import ozblas
from ozblas._engine import _complex_exact
from ozblas._model import _state

KINDS = [(kind, kind) for kind in ("normal", "integers", "powers", "sparse", "subnormal", "tiny", "large")]
KINDS += [("huge", "subnormal"), ("rows", "phi"), ("anything", "bytes")]
SCALARS = [(1, 0), (-0.3, 1.7), (0.3 - 1.1j, 0), (1j, 0.7 + 0.2j), (2.5, -1j), (1e300 + 1e-300j, 1e-310 - 3j)]


def join(real, imag, dtype=complex):
    z = np.empty(np.shape(real), dtype)
    z.real, z.imag = real, imag
    return z


def factors(rng, kinds, m, n, k):
    return map(join, matrices.factors(rng, kinds, m, n, k), matrices.factors(rng, kinds, m, n, k))


def exact_parts(alpha, a, b, beta, c, size=False):
    """Both parts as Fractions or, with `size`, the sums of their terms' magnitudes."""
    f, minus = (abs, 1) if size else (lambda x: x, -1)

    def times(multiply, x, y):
        (p, q), (r, s) = x, y
        return multiply(p, r) + minus * multiply(q, s), multiply(p, s) + multiply(q, r)

    def scaled(scalar, parts):
        return np.array(
            times(lambda x, y: x * y, parts, [Fraction(f(x)) for x in (scalar.real, scalar.imag)])
        )

    product = times(oracle.product, (f(a.real), f(a.imag)), (f(b.real), f(b.imag)))
    return scaled(alpha, product) + scaled(beta, [oracle.fractions(f(x)) for x in (c.real, c.imag)])


def assert_exact(got, *update):
    parts = np.array([got.real, got.imag])
    oracle.assert_same_bits(parts, oracle.rounded(exact_parts(*update), parts.dtype))


def assert_within_bound(got, rtol, *update):
    parts, truth, size = np.array([got.real, got.imag]), exact_parts(*update), exact_parts(*update, size=True)
    finite, smallest = np.isfinite(parts), Fraction(float(np.finfo(parts.dtype).smallest_subnormal))
    oracle.assert_same_bits(parts[~finite], oracle.rounded(truth[~finite], parts.dtype))
    assert (abs(oracle.fractions(parts[finite]) - truth[finite]) <= rtol * size[finite] + smallest).all()


@pytest.mark.parametrize("kinds", KINDS, ids="-".join)
def test_the_contract(rng, kinds):
    a, b = factors(rng, kinds, 3, 2, 9)
    c, _ = factors(rng, kinds, 3, 1, 2)
    for alpha, beta in SCALARS:
        update, rtol = (alpha, a, b, beta, c), (8 if (alpha, beta) == (1, 0) else 11) * oracle.U
        assert_exact(ozblas.zgemm(*update, overwrite_c=False, slices="exact"), *update)
        assert_within_bound(ozblas.zgemm(*update, overwrite_c=False, scheme="moduli"), rtol, *update)


@pytest.mark.parametrize("slices", ["auto", "exact", 9])
def test_both_back_ends_give_the_same_bits(rng, native, slices):
    a, b = factors(rng, ("normal", "normal"), 70, 67, 30)
    update = 0.3 - 1.1j, a, b, 2j, a[:, :1] * b[:1]
    expected = ozblas.zgemm(*update, overwrite_c=False, slices=slices, backend="numpy")
    assert ozblas.zgemm(*update, slices=slices, workspace=1 << 20).tobytes() == expected.tobytes()


@pytest.mark.parametrize("alpha", [1j, 0.3 - 1.1j])
@pytest.mark.parametrize("wave", [0, 3j])
def test_a_decaying_kernel_needs_no_unrounded_product(route, monkeypatch, alpha, wave):
    """Its square has entries far below the least float, and an unrounded product costs hundreds of plain ones."""
    monkeypatch.setattr(_complex_exact, "exact_product", None)
    distance = np.subtract.outer(range(14), range(14))
    a = np.exp(-18.0 * distance**2 + (wave + 0j) * distance)
    update = alpha, a, a, 0.7j, np.where(abs(distance) < 3, a, 0)
    finite = ozblas.zgemm(*update, overwrite_c=False, slices="exact")
    assert_exact(finite, *update)

    holed = a.copy()
    holed[3, 4] = np.nan
    for slices in ("auto", "exact"):
        got = ozblas.zgemm(alpha, holed, holed, *update[3:], overwrite_c=False, slices=slices)
        spoiled = np.logical_or.outer(np.arange(14) == 3, np.arange(14) == 4)
        assert np.isnan(got[spoiled].view(float)).all()
        assert got[~spoiled].tobytes() == finite[~spoiled].tobytes()


def test_exact_keeps_what_is_left_when_c_cancels_the_product(rng):
    a, b = factors(rng, ("normal", "normal"), 66, 65, 5)  # more entries than one run of wide sums
    update = 0.3 - 1.1j, a, b, 1j, (1.1 + 0.3j) * (a @ b)
    got = ozblas.zgemm(*update, overwrite_c=False, slices="exact")
    assert_exact(got[::8], update[0], a[::8], b, update[3], update[4][::8])


@pytest.mark.parametrize("tail", [0, 2.0**-200, -(2.0**-200), 2.0**-1074])
@pytest.mark.parametrize("scale", [1, 2.0**-1022, 2.0**-1023, 2.0**1023])
def test_ties(tail, scale):
    update = (
        scale * (1 + 1j),
        np.array([[1, 2.0**-53, tail]]) + 0j,
        np.ones((3, 1), complex),
        0,
        np.zeros((1, 1)),
    )
    assert_exact(ozblas.zgemm(*update, overwrite_c=False, slices="exact"), *update)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("k", [1, 3, 40])
def test_matmul(rng, scheme, dtype, k):
    a, b = (x.astype(dtype) for x in factors(rng, ("normal", "triangular"), 6, 5, k))
    update, u = (1, a, b, 0, np.zeros((6, 5))), Fraction(float(np.finfo(dtype).eps)) / 2
    assert_exact(ozblas.matmul(a, b, slices="exact"), *update)
    assert_within_bound(ozblas.matmul(a, b), min(2 * k, 8) * u, *update)


def test_a_permutation_times_i_is_exact(rng, scheme):
    a, _ = factors(rng, ("anything", "normal"), 7, 1, 7)
    assert np.array_equal(ozblas.zgemm(1, a, 1j * np.eye(7)[::-1]), 1j * a[:, ::-1])


@pytest.mark.parametrize("trans_a", [0, 1, 2])
@pytest.mark.parametrize("trans_b", [0, 1, 2])
def test_arguments_mean_what_they_do_in_scipy(rng, trans_a, trans_b):
    a, b, c = join(*rng.integers(-9, 9, (2, 3, 4, 4)))
    expected = scipy.linalg.blas.zgemm(2 - 1j, a, b, 3j, c, trans_a, trans_b)
    assert np.array_equal(ozblas.zgemm(2 - 1j, a, b, 3j, c, "NTC"[trans_a], "ntc"[trans_b], False), expected)
    c = np.asfortranarray(c)
    assert ozblas.zgemm(2 - 1j, a, b, 3j, c, trans_a, trans_b) is c
    assert np.array_equal(c, expected)


@pytest.mark.parametrize("slices", ["auto", "exact", 4])
def test_special_values(slices):
    def zgemm(alpha, a, beta=0, c=0):
        return str(
            ozblas.zgemm(alpha, [a], [[1 + 1j]] * len(a), beta, [[c]], 0, 0, False, slices=slices).item()
        )

    inf, nan = np.inf, np.nan
    assert zgemm(2, [inf, 1]) == "(inf+infj)"
    assert zgemm(2j, [inf, 1]) == "(-inf+infj)"
    assert zgemm(1 + 1j, [inf, 1]) == "(nan+infj)"
    assert zgemm(1j, [nan, 1]) == "(nan+nanj)"
    assert zgemm(complex(0, inf), [1e-300, -2e-300]) == "(inf-infj)"
    assert zgemm(1j, [1, 1], 1j, complex(inf, 1)) == "(-3+infj)"
    assert zgemm(1j, [1, 1], 0, nan) == "(-2+2j)"
    assert zgemm(0, [nan, 1], 1j, 2) == "2j"
    assert zgemm(1j, [1, -1]) == "0j"


@pytest.mark.parametrize("slices", ["auto", "exact"])
@pytest.mark.parametrize(("m", "n", "k"), [(0, 2, 2), (2, 0, 2), (2, 2, 0)])
def test_empty_dimensions(m, n, k, slices):
    c = np.ones((m, n), complex)
    ozblas.zgemm(1j, np.ones((m, k)), np.ones((k, n)), 2j, c, slices=slices)
    assert (c == 2j).all()


def test_c_may_be_a_factor_and_the_observer_sees_it_as_it_was(rng):
    a, seen = join(*rng.integers(-9, 9, (2, 4, 4))), []
    expected = 1j * (a @ a) + 2 * a
    token = _state.observer.set(lambda alpha, x, y, beta, c, *_: seen.append(alpha * (x @ y) + beta * c))
    try:
        with ozblas.record() as calls:
            ozblas.zgemm(1j, a, a, 2, a, slices="exact")
    finally:
        _state.observer.reset(token)
    assert np.array_equal([a, *seen], [expected, expected])
    assert [(call.m, call.n, call.k) for call in calls] == [(4, 8, 8)]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"alpha": "1"}, TypeError, "alpha must be a number"),
        ({"a": np.ones(2)}, ValueError, "a must be a 2-D matrix"),
        ({"b": np.ones((3, 2))}, ValueError, "cannot multiply"),
        ({"trans_b": "H"}, ValueError, "trans_b must be"),
        ({"c": np.zeros((2, 2))}, TypeError, "must be complex128"),
        ({"c": np.zeros((2, 3), complex)}, ValueError, "c has shape"),
    ],
)
def test_bad_arguments_leave_c_alone(change, error, message):
    call = {"alpha": 1, "a": np.ones((2, 2)), "b": np.ones((2, 2)), "c": np.zeros((2, 2), complex)} | change
    with pytest.raises(error, match=message):
        ozblas.zgemm(**call)
    assert not call["c"].any()
