"""`ozblas.dask.matmul` on the local schedulers."""

import dask
import dask.array as da
import matrices
import numpy as np
import oracle
import pytest

import ozblas
import ozblas.dask
from ozblas._engine._unrounded import Factor
from ozblas._model._settings import Settings
from ozblas.dask import _partial

KINDS = [(kind, kind) for kind in matrices.KINDS if kind != "anything"]
KINDS += [("huge", "subnormal"), ("anything", "powers"), ("columns", "large"), ("sparse", "subnormal")]
LARGEST = np.finfo(float).max


def chunked(a, b, chunks, **options):
    """`chunks` cuts m, k and n."""
    a, b = np.asarray(a), np.asarray(b)
    return ozblas.dask.matmul(da.from_array(a, chunks[:2]), da.from_array(b, chunks[1:]), **options).compute()


def dot(x, y, depth, **options):
    return chunked(np.array([x], float), np.array([y], float).T, (1, depth, 1), **options).item()


@pytest.mark.parametrize("kinds", KINDS, ids="-".join)
def test_the_contract_holds_for_every_chunking(rng, kinds):
    a, b = matrices.factors(rng, kinds, 7, 6, 20)
    for chunks in [(4, 20, 6), (7, (1, 12, 7), 6), (7, 4, 4)]:
        oracle.assert_exact(chunked(a, b, chunks, slices="exact"), a, b)
        oracle.assert_within_bound(chunked(a, b, chunks, scheme="moduli"), a, b)


@pytest.mark.parametrize("slices", ["auto", "exact", 8])
def test_large_blocks_give_the_same_bits_on_both_back_ends(rng, native, slices):
    a, b = matrices.factors(rng, ("normal", "triangular"), 100, 90, 150)
    expected = chunked(a, b, (100, 75, 90), slices=slices, backend="numpy")
    oracle.assert_same_bits(chunked(a, b, (100, 75, 90), slices=slices, workspace=1 << 19), expected)
    if slices == "exact":
        oracle.assert_same_bits(expected, ozblas.matmul(a, b, slices=slices))


@pytest.mark.parametrize("rtol", [2.0**-53, 2.0**-52, 3 * 2.0**-53, 1e-6])
def test_rtol_is_for_the_whole_sum(rng, rtol):
    a, b = matrices.factors(rng, ("positive", "positive"), 12, 12, 24)
    oracle.assert_within_bound(chunked(a, b, (12, 2, 12), rtol=rtol, scheme="slices"), a, b, rtol=rtol)


def test_a_looser_rtol_and_fixed_slices_save_products(rng):
    a, b = matrices.factors(rng, ("normal", "normal"), 12, 12, 24)
    counts = []
    for options in [{"scheme": "moduli"}, {"scheme": "moduli", "rtol": 1e-6}, {"slices": 3}]:
        with ozblas.record() as calls:
            c = chunked(a, b, (12, 12, 12), **options)
        counts.append(sum(call.plan.products for call in calls))
    assert counts[0] > counts[1] > counts[2] == 2 * 6
    oracle.assert_within_bound(c, a, b, rtol=ozblas.error_bound(a, b, 3) + 2.0**-52)


def test_many_small_parts_are_not_lost_beside_a_large_one():
    x = [1.0] + [2.0**-54] * 128
    for terms in (x, x[::-1]):
        assert dot(terms, [1] * 129, 1) == 1 + 2.0**-47


@pytest.mark.parametrize("slices", ["auto", "exact"])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_parts_out_of_range(slices, depth):
    def product(x, y):
        return dot(x, y, depth, slices=slices)

    assert product([1e308, 1e308, -1e308, -1e308, 3], [1e308] * 4 + [1]) in (
        (3,) if slices == "exact" else (0, 3)
    )
    assert product([LARGEST, LARGEST, 1, -LARGEST], [1, 1, 1, 1]) == LARGEST
    assert product([LARGEST, 1, 1, LARGEST], [-1, 1, 1, -1]) == -np.inf
    # The first two terms are the least that overflows, and the others bring the sum just under that.
    third = 1 / 3
    assert product([LARGEST, 2.0**970, 0, -1, third], [1, 1, 0, 1, 3]) == LARGEST
    assert product([LARGEST, 2.0**970, 0, 0, 1, third, -1], [1, 1, 0, 0, 0, 3, 1]) == LARGEST
    assert product([0, 0, (2**27 - 1) * 2.0**970, 0], [1, 1, 2**27 + 1, 1]) == np.inf
    # Each term underflows to zero on its own.
    assert product([2.0**-538] * 24, [2.0**-538] * 24) == 6 * 2.0**-1074


@pytest.mark.parametrize("depth", [1, 2, 3])
def test_exact_cancels_and_breaks_ties_across_chunks(depth):
    def product(x, y):
        return dot(x, y, depth, slices="exact")

    assert product([1e16, 1, 0, -1e16], [1] * 4) == 1
    assert product([1, 2.0**-53, 0, 2.0**-1074], [1, 1, 1, 2.0**-1074]) == 1 + 2.0**-52
    assert product([1, 2.0**-53, 0, 0], [1] * 4) == 1
    assert product([2.0**-1074] + [2.0**-1023] * 7, [1] + [-(2.0**-60)] * 7) == 2.0**-1074
    assert product([-1, 0, 0, 1], [0.1] * 4).hex() == "0x0.0p+0"


def test_what_users_expect_to_be_exact_is_exact(rng, scheme):
    a, b = np.trunc(matrices.spread(rng, (2, 12, 12), 0, 23))
    oracle.assert_exact(chunked(a, b, (12, 5, 12)), a, b)
    for centre in (0, -513, 512):
        a, b = matrices.spread(rng, (2, 12, 12), centre - 1, centre)
        a = np.diag(a[0])[::-1]
        oracle.assert_exact(chunked(a, b, (12, 5, 12)), a, b)
        oracle.assert_exact(chunked(b, a, (12, 5, 12)), b, a)


@pytest.mark.parametrize("slices", ["auto", "exact", 9])
@pytest.mark.parametrize("large", [1.0, 1e300])
def test_special_values_follow_ieee_term_by_term(rng, slices, large):
    a, b = rng.integers(-2, 3, (2, 12, 12)).astype(float)
    a[:, 5] *= large
    a[0, 1] = a[1, 2] = a[1, 9] = a[3, 6] = b[10, 4] = np.inf
    a[2, 11], b[3, 7], b[0, 4] = np.nan, np.nan, -np.inf
    got, special = chunked(a, b, (12, 4, 12), slices=slices), oracle.special_entries(a, b)
    oracle.assert_same_bits(got[special != 0], np.where(np.isnan(special), np.nan, special)[special != 0])
    if large == 1 or slices != 9:
        oracle.assert_within_bound(np.delete(got[4:], [4, 7], axis=1), a[4:], np.delete(b, [4, 7], axis=1))


@pytest.mark.parametrize("dtype", "efdFD")
def test_other_types(rng, dtype):
    parts = matrices.spread(rng, (2, 2, 9, 9), -8, 2)
    a, b = (parts[0] + 1j * parts[1] if dtype in "FD" else parts[0]).astype(dtype)
    expected = ozblas.matmul(a, b, slices="exact")
    got = chunked(a, b, (5, 4, 9), slices="exact")
    assert (got.dtype, got.tobytes()) == (expected.dtype, expected.tobytes())
    for slices in ("auto", 10):
        error = abs(chunked(a, b, (5, 4, 9), slices=slices) - expected)
        assert (error <= 8 * np.finfo(dtype).eps * (abs(a) @ abs(b))).all()


@pytest.mark.parametrize("scale", [1, 2.0**-126, 2.0**127])
def test_float32_is_rounded_once(scale):
    a = np.float32([[1, 2**-24, 2**-80], [1, 2**-24, 0], [1, 3 * 2**-24, -(2**-80)], [0.5, 2**-24, 2**-80]])
    b = np.full((3, 1), scale, np.float32)
    oracle.assert_exact(chunked(a, b, (4, 1, 1), slices="exact"), a, b)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        (((2, 3),), ((1, 4),)),
        (((2, 3),), ((5,), (1, 2))),
        (((1, 2), (4, 1)), ((2, 3),)),
        (((2, 1), (2,), (4, 1)), ((2, 3), (3,))),
        (((2,), (1,), (2,), (5,)), ((1, 2), (2, 3), (3,))),
        (((2, 3),), ((1, 1), (2, 3), (3,))),
        (((2, 0, 1), (2, 0, 3)), ((2, 0, 3), (0, 2))),
        (((2,), (0, 5)), ((2, 3, 0), (2,))),
        (((2,), (0,)), ((0,), (3,))),
        (((0,), (2, 3)), ((2, 3), (3,))),
    ],
)
@pytest.mark.parametrize(("dtype", "slices"), [("d", "auto"), ("F", "exact"), ("h", "auto")])
def test_numpys_rules(rng, left, right, dtype, slices):
    a, b = (rng.integers(-9, 9, [sum(axis) for axis in chunks]).astype(dtype) for chunks in (left, right))
    lazy = ozblas.dask.matmul(da.from_array(a, left), da.from_array(b, right), slices=slices)
    da.utils.assert_eq(lazy, a @ b, rtol=0, atol=0)


def test_plain_arrays_and_booleans():
    a = np.eye(4, dtype=bool)
    da.utils.assert_eq(ozblas.dask.matmul(da.from_array(a, 2), a), a)
    da.utils.assert_eq(ozblas.dask.matmul([1.0, 2, 3, 4], da.from_array(a, 2)), np.array([1.0, 2, 3, 4]))


def test_building_the_graph_computes_nothing():
    def refuse(block):
        raise AssertionError("computed")

    x = da.ones((4, 4), chunks=2).map_blocks(refuse, meta=np.empty((0, 0)))
    lazy = ozblas.dask.matmul(x, x)
    assert (lazy.chunks, lazy.dtype) == (x.chunks, x.dtype)
    assert lazy.name == ozblas.dask.matmul(x, x).name != ozblas.dask.matmul(x, x, slices="exact").name


def test_options_are_fixed_when_the_graph_is_built(monkeypatch):
    x = da.from_array([1 + 2.0**-20] * 4, 2)
    with ozblas.config(slices=1):
        configured = ozblas.dask.matmul(x, x)
    with monkeypatch.context() as patch:
        patch.setenv("OZBLAS_SLICES", "1")
        from_environment = ozblas.dask.matmul(x, x)
    plain = ozblas.dask.matmul(x, x)
    with ozblas.config(slices=2):
        assert dask.compute(configured, from_environment, plain) == (4, 4, 4 * (1 + 2.0**-20) ** 2)


def test_errors_come_when_the_graph_is_built():
    x = da.ones((4, 3), chunks=2)
    with pytest.raises(ValueError, match=r"unknown chunk sizes; call b\.compute_chunk_sizes"):
        ozblas.dask.matmul(x.T, x[x[:, 0] > 0])
    with pytest.raises(ValueError, match="a has 3 columns and b has 4 rows"):
        ozblas.dask.matmul(x, x)
    with pytest.raises(ValueError, match="a is a scalar"):
        ozblas.dask.matmul(x.sum(), x)
    with pytest.raises(TypeError, match="a has dtype object"):
        ozblas.dask.matmul(x.T.astype(object), x)
    with pytest.raises(TypeError, match="b is a masked array"):
        ozblas.dask.matmul(x.T, da.ma.masked_less(x, 0))
    with pytest.raises(ValueError, match="slices must be"):
        ozblas.dask.matmul(x.T, x, slices="best")
    with pytest.raises(ValueError, match="unit roundoff"):
        ozblas.dask.matmul(x.T.astype("f"), x.astype("f"), rtol=1e-12)


@pytest.mark.parametrize("rtol", [None, 1e-12])
def test_pairwise_sums_can_be_asked_for_when_k_is_cut(rng, rtol):
    a, b = matrices.factors(rng, ("positive", "positive"), 5, 4, 100)
    oracle.assert_within_bound(chunked(a, b, (5, 50, 4), scheme="pairwise", rtol=rtol), a, b, rtol=rtol)
    with pytest.raises(ValueError, match="cannot meet rtol"):
        ozblas.dask.matmul(a, b, scheme="pairwise", rtol=2.0**-52)


@pytest.mark.parametrize(("width", "wave"), [(0.3, 0), (1.5, 2), (12, 1)])
@pytest.mark.parametrize("chunk", [5, 18])
def test_a_decaying_kernel_takes_no_product_of_bands(monkeypatch, width, wave, chunk):
    """Some of its blocks are well scaled, some are not, and some are zero or have rows with one nonzero."""
    monkeypatch.setattr("ozblas._engine._unrounded.Factor._band", only_whole(Factor._band))
    distance = np.subtract.outer(range(36), range(36))
    a = np.exp(-(distance**2) / width) * np.cos(wave * distance)
    oracle.assert_exact(chunked(a, a, (18, chunk, 18), slices="exact"), a, a)
    oracle.assert_within_bound(chunked(a, a, (18, chunk, 18)), a, a)


def only_whole(band):
    def checked(factor, inside, shift, *rest):
        assert shift == factor.low
        return band(factor, inside, shift, *rest)

    return checked


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_long_badly_scaled_sum_is_exact_and_stays_small(rng, backend):
    a = np.ldexp(rng.standard_normal((3, 600)), rng.integers(-1070, 400, (3, 600)))
    b = np.ldexp(rng.standard_normal((600, 4)), rng.integers(-1070, 400, (600, 4)))
    a, b = np.hstack([a, a[:, 3:]]), np.vstack([b, -b[3:]])
    holed = a.copy()
    holed[2, 700] = np.inf
    result = chunked(holed, b, (3, 40, 4), slices="exact", backend=backend)
    oracle.assert_exact(result[:2], a[:2], b)
    assert np.array_equal(result[2], np.inf * b[700])
    job = _partial.Job(Settings(slices="exact"), 1197, a.dtype)
    assert _partial.multiply(job, a, b).__sizeof__() < a.nbytes / 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_badly_scaled_blocks_cancel_and_break_ties_with_well_scaled_ones(dtype):
    half, tiny = np.finfo(dtype).eps / 2, np.finfo(dtype).smallest_subnormal
    rows = [[1, tiny, half, 0], [1, -tiny, half, 0], [1, tiny, -1, 0], [1, -tiny, -1, 0], [0, 0, -tiny, 0]]
    a, b = np.array(rows, dtype), np.array([[1, 1], [1, tiny], [1, 1], [0, 0]], dtype)
    a, b = np.insert(a, 0, 2.0**120, axis=1), np.insert(b, 0, [0, 0], axis=0)
    b = np.column_stack([b, np.array([2.0**120, tiny, 0, 0, 0], dtype)])
    oracle.assert_same_bits(chunked(a, b, (5, 3, 3), slices="exact"), ozblas.matmul(a, b, slices="exact"))


def test_a_row_with_one_nonzero_is_rounded_once_and_needs_no_exact_part(rng, monkeypatch):
    monkeypatch.setattr(_partial, "_exact_sum", None)
    # The products lie just beside ties between subnormal numbers, or underflow to zeros of either sign.
    odd = 2 * rng.integers(1, 2**20, 12) + 1.0
    diagonal = rng.uniform(1, 2, 12)
    a, b = np.diag(diagonal * 2.0**-500), odd / diagonal[:, None] * 2.0**-575
    b[:, :2] *= [2.0**-200, -(2.0**-200)]
    oracle.assert_exact(chunked(a, b, (6, 5, 12)), a, b)
    oracle.assert_exact(chunked(b.T, a, (6, 5, 12)), b.T, a)
