"""Complex products that take two real products for each modulus, against exact arithmetic."""

import tracemalloc

import numpy as np
import oracle
import pytest
from api.test_complex import assert_exact, assert_within_bound, factors, join

import ozblas
from ozblas._api._complex import complex_gemm
from ozblas._api._options import resolve
from ozblas._engine._complex_scalars import ComplexUpdate
from ozblas._model._moduli import PAIRED_BYTES
from ozblas._model._recipe import CAPACITY
from ozblas._tiles._complex import RightFactor
from ozblas.backends.numpy._backend import NumpyBackend


def normal(rng, *shape):
    return join(*rng.standard_normal((2, *shape)))


def gemm(alpha, a, b, beta, c, dtype=complex, triangle=None, conjugate=(False, False), **options):
    return complex_gemm(alpha, a, b, beta, c, False, resolve(options), np.dtype(dtype), triangle, conjugate)


@pytest.mark.parametrize("kinds", [("normal", "normal"), ("integers", "phi")], ids="-".join)
def test_every_back_end_meets_the_contract_with_the_same_bits(rng, route, kinds):
    a, b = factors(rng, kinds, 18, 17, 21)
    c = normal(rng, 18, 17)
    for alpha, beta in [(1, 0), (-0.3, 1.7), (0.3 - 1.1j, 2j)]:
        for slices in ("exact", "auto"):
            got = gemm(alpha, a, b, beta, c, scheme="moduli", slices=slices)
            expected = gemm(
                alpha, a, b, beta, c, scheme="moduli", slices=slices, backend="numpy", kernel=None
            )
            assert got.tobytes() == expected.tobytes()
            sample = alpha, a[::6], b[:, ::4], beta, c[::6, ::4]
            if slices == "exact":
                assert_exact(got[::6, ::4], *sample)
            else:
                assert_within_bound(got[::6, ::4], 11 * oracle.U, *sample)


@pytest.mark.parametrize("conjugate", [(False, True), (True, False), (True, True)])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "moduli"}, {"scheme": "moduli", "slices": "exact"}, {"slices": 4}], ids=str
)
def test_conjugates_layouts_and_tiles_change_no_bit(rng, conjugate, options):
    a, b = normal(rng, 40, 150), normal(rng, 150, 37)
    a[3, 5], b[7, 36] = np.inf, 1e-40
    expected = gemm(0.5, a, b, 0, None, **options)
    x, y = (np.asfortranarray(z.conj() if flag else z) for z, flag in zip((a, b), conjugate, strict=True))
    got = gemm(0.5, x, y, 0, None, conjugate=conjugate, workspace=1 << 16, **options)
    oracle.assert_same_bits(got.view(float), expected.view(float))


@pytest.mark.parametrize("triangle", ["lower", "upper"])
@pytest.mark.parametrize("alpha", [-1, 1j])
@pytest.mark.parametrize(
    "options", [{}, {"scheme": "moduli"}, {"scheme": "slices", "slices": "exact"}], ids=str
)
def test_a_triangle_has_the_bits_of_the_whole(rng, triangle, alpha, options):
    a, c = normal(rng, 37, 20), normal(rng, 37, 37)
    a[30, 2] = np.nan
    whole, inside = gemm(alpha, a, a.T, 1, c, **options), np.tri(37, dtype=bool)
    got = gemm(alpha, a, a.T, 1, c, triangle=triangle, workspace=1 << 16, **options)
    assert got.tobytes() == np.where(inside if triangle == "lower" else inside.T, whole, c).tobytes()


@pytest.mark.parametrize("alpha", [1.5, 0.25 - 3j])
def test_complex64_is_rounded_once(rng, scheme, alpha):
    a, b, c = (x.astype(np.complex64) for x in (normal(rng, 5, 9), normal(rng, 9, 4), normal(rng, 5, 4)))
    a[0], b[:, 0], c[0, 0] = [1, 2.0**-24, 2.0**-70, *[0] * 6], 1, 0  # a tie, but for the last term
    for scalar in (alpha, alpha / alpha.real if alpha.imag else 1):
        update = scalar, a, b, 0.5, c
        assert_exact(gemm(*update, dtype=np.complex64, slices="exact"), *update)
        assert_within_bound(gemm(*update, dtype=np.complex64), 11 * 2.0**-24, *update)


def test_parts_of_very_different_sizes(rng):
    for scale in (0.0, 2.0**-10, 2.0**-30, 2.0**30):
        a, b = normal(rng, 4, 50), normal(rng, 50, 3)
        a.imag *= scale
        b.imag *= scale
        update = 1, a, b, 0, np.zeros((4, 3))
        assert_within_bound(gemm(*update, scheme="moduli"), 8 * oracle.U, *update)


@pytest.mark.parametrize("k", [64, 512])
def test_at_most_36_products_and_no_expanded_copy(rng, monkeypatch, k):
    a, b, volume = normal(rng, 32, k), normal(rng, k, 48), []
    multiply = NumpyBackend.multiply

    def counted(self, x, y, recipe, *rest, **keywords):
        volume.append(len(recipe.terms) * x.shape[1] * y.shape[1] * x.shape[2])
        multiply(self, x, y, recipe, *rest, **keywords)

    monkeypatch.setattr(NumpyBackend, "multiply", counted)
    monkeypatch.setattr(RightFactor, "x", None)
    with ozblas.record() as calls:
        ozblas.matmul(a, b, scheme="moduli", backend="numpy")
    assert 30 <= sum(volume) / (32 * 48 * k) <= 4 * calls[0].plan.products <= 36


def test_dot_products_write_out_b_a_block_at_a_time(rng, native):
    a, b = normal(rng, 2, 500), normal(rng, 500, 600)
    tracemalloc.start()
    ozblas.matmul(a, b, workspace=1 << 22)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < b.nbytes


@pytest.mark.parametrize("integers", [False, True])
def test_ordinary_complex_scalars_need_no_exact_sums(rng, monkeypatch, scheme, integers):
    a, b, c = (np.rint(9 * x) if integers else x for x in map(normal, [rng] * 3, (40, 30, 40), (30, 20, 20)))
    if scheme != "slices":
        monkeypatch.setattr(ComplexUpdate, "_by_exact_sums", None)
    got = ozblas.zgemm(0.3 - 1.1j, a, b, 1j, c.copy(), slices="exact")
    assert_exact(got[::8], 0.3 - 1.1j, a[::8], b, 1j, c[::8])


@pytest.mark.parametrize("scale", [1, 1e-160, 1e153])
def test_complex_scalars_settle_a_few_hard_entries_apart(rng, scale):
    a, b, c = scale * normal(rng, 70, 6), scale * normal(rng, 6, 66), np.zeros((70, 66), complex)
    a[3] = scale * np.array([1, 2.0**-53, 2.0**-300, 0, 0, 0])
    b[:, 5] = scale
    c[9, 9] = -1j * (a[9] @ b[:, 9])
    got = ozblas.zgemm(1j, a, b, 1, c.copy(), slices="exact", scheme="moduli", workspace=1 << 20)
    assert_exact(got[3::6, 1::4], 1j, a[3::6], b[:, 1::4], 1, c[3::6, 1::4])


def test_twenty_moduli_can_still_be_paired():
    """A long product of normal entries needs that many under "exact"."""
    assert PAIRED_BYTES.count(CAPACITY[20])


@pytest.mark.parametrize("trans", [0, 1, 2])
def test_a_thin_product_with_complex_scalars_reads_its_factors_once(rng, native, monkeypatch, trans):
    monkeypatch.setattr("ozblas._engine._complex_scalars.choose", None)  # which scans them
    a, b, c = normal(rng, 2, 70), normal(rng, 70, 9)[::-1], normal(rng, 2, 9)
    c[0, 0] = -(0.3 - 1.1j) * (a[0] @ b[:, 0]) / 2j
    given = [a, a.T.copy(), a.T.conj()][trans]
    got = ozblas.zgemm(0.3 - 1.1j, given, b, 2j, c.copy(), trans_a=trans, slices="exact")
    assert_exact(got, 0.3 - 1.1j, a, b, 2j, c)
