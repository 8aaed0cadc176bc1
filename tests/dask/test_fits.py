"""`ozblas.dask.lstsq` on the local schedulers."""

import tracemalloc
from fractions import Fraction

import dask
import dask.array as da
import flint
import numpy as np
import pytest

import lapack_bridge
import ozblas.dask


def fit(a, b, chunks, *args, **options):
    lazy = ozblas.dask.lstsq(da.from_array(a, chunks), da.from_array(b, 17), *args, **options)
    results = dask.compute(*lazy)
    for index in 0, 2, 3:
        assert (lazy[index].shape, lazy[index].dtype) == (results[index].shape, results[index].dtype)
    return results


def assert_same(results, expected):
    for got, wanted in zip(results, expected, strict=True):
        assert np.shape(got) == np.shape(wanted)
        assert np.asarray(got).tobytes() == np.asarray(wanted).tobytes()


def problems(rng):
    t, normal = np.linspace(0, 1, 90), rng.standard_normal
    dummies = np.column_stack([np.ones(90), np.eye(3)[np.arange(90) % 3]])
    whole = rng.integers(-9, 9, (90, 4))
    return {
        "normal": (normal((90, 5)), normal(90)),
        "polynomial": (np.vander(t, 12), normal((90, 2))),
        "decaying": (np.exp(-3000 * (t[:, None] - t[::20]) ** 2), t),
        "scaled": (normal((90, 3)) * [1e150, 1e145, 1e140], normal(90) * 1e-100),
        "deficient": (dummies, normal(90)),
        "zero column": (normal((90, 3)) * [1, 0, 1], normal((90, 2)) * [0, 1]),
        "zero": (np.zeros((90, 2)), normal(90)),
        "consistent": (whole, whole @ [1, 0, -2, 3]),
        "single": (normal((90, 3)).astype(np.float32), normal(90).astype(np.float32)),
        "complex": (normal((90, 4)) + 1e-5j * normal((90, 4)) * [1, 0, 1, 1], normal(90) + 1j * t),
        "complex side": (normal((90, 3)), 1j * normal((90, 1))),
        "square": (normal((4, 4)), normal(4)),
        "fat": (normal((3, 6)), normal((3, 2))),
    }


@pytest.mark.parametrize("name", problems(np.random.default_rng(0)))
def test_every_chunking_has_the_bits_of_the_refined_fit(rng, name):
    a, b = problems(rng)[name]
    expected = lapack_bridge.lstsq(a, b, refine=True)
    assert_same(fit(a, b, -1), expected)
    assert_same(fit(a, b, (7, 2), backend="numpy"), expected)


def test_the_fit_is_the_rounded_rational_one(rng):
    a, b = np.vander(np.linspace(1, 2, 60), 8), rng.standard_normal((60, 1))
    x, y = (flint.fmpq_mat([[flint.fmpq(*v.as_integer_ratio()) for v in row] for row in z]) for z in (a, b))
    exact = (x.transpose() * x).solve(x.transpose() * y)
    expected = [float(Fraction(int(v.p), int(v.q))) for v in exact.entries()]
    assert fit(a, b, ((20, 0, 40), (8,)))[0].ravel().tolist() == expected


def test_the_cutoff_sets_the_rank(rng):
    a, b = problems(rng)["polynomial"]
    results = fit(a, b, 30, 1e-4)
    assert results[2] < 12
    assert_same(results, lapack_bridge.lstsq(a, b, 1e-4, refine=True))


def test_each_block_is_read_once_and_then_let_go(rng):
    block, reads = rng.standard_normal((20_000, 3)), []

    def read(index):
        reads.append(index)
        return block + index

    z = da.concatenate([da.from_delayed(dask.delayed(read)(i), block.shape, float) for i in range(60)])
    lazy = ozblas.dask.lstsq(z[:, :2], z[:, 2])
    assert not reads
    dask.compute(*ozblas.dask.lstsq(block[:, :2], block[:, 2]))  # takes the scratch memory, which is kept
    tracemalloc.start()
    dask.compute(*lazy, scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sorted(reads) == list(range(60))
    assert peak < z.nbytes / 3


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_data_that_are_not_finite_are_refused(rng, value):
    z = rng.standard_normal((50, 4))
    z[33, 3] = value
    with pytest.raises(ValueError, match="infs or NaNs, but b does"):
        fit(z[:, :3], z[:, 3], 20)
    with pytest.raises(ValueError, match="infs or NaNs, but a does"):
        fit(z[:, 1:], z[:, 0], 20)


def test_errors_come_when_the_graph_is_built():
    a = da.ones((6, 2), chunks=3)
    with pytest.raises(ValueError, match=r"b has shape \(5,\)"):
        ozblas.dask.lstsq(a, np.ones(5))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        ozblas.dask.lstsq(a[a[:, 0] > 0], a[:, 0])
    with pytest.raises(TypeError, match="thread"):
        ozblas.dask.lstsq(a, a[:, 0], thread=2)
