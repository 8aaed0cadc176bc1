"""Products on a real cluster of two processes. What a worker runs is defined locally, so it travels by value."""

import os

import dask.array as da
import numpy as np
import oracle
import pytest

import lapack_bridge
import ozblas
import ozblas.dask

distributed = pytest.importorskip("distributed")

MEMORY_LIMIT = 300e6


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path_factory.mktemp("workers"),
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def factors(rng):
    return rng.standard_normal((180, 300)), rng.standard_normal((300, 90))


def workers(client):
    return client.run(os.getpid)


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_bits_depend_on_neither_workers_nor_scheduler(client, factors, slices):
    lazy = ozblas.dask.matmul(*(da.from_array(x, 90) for x in factors), slices=slices)
    expected = ozblas.matmul(*factors, slices=slices) if slices == "exact" else lazy.compute()
    oracle.assert_same_bits(lazy.compute(scheduler="threads", num_workers=3), expected)
    for count in (1, 2):
        # New names for the blocks, or the scheduler could hand back the last result.
        copies = (da.from_array(x, 90, name=False) for x in factors)
        lazy = ozblas.dask.matmul(*copies, slices=slices)
        oracle.assert_same_bits(
            client.compute(lazy, workers=list(workers(client))[:count]).result(), expected
        )


@pytest.fixture
def fatal(tmp_path):
    def fatal(block):
        """Ends the worker that loads its third block, once only."""
        with open(tmp_path / str(os.getpid()), "ab") as log:
            log.write(b".")
            if log.tell() < 3:
                return block
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return block
        os._exit(1)

    return fatal


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_a_worker_killed_in_mid_product_changes_no_bit(client, factors, slices, fatal):
    a, b = (da.from_array(x, 90) for x in factors)
    expected, before = ozblas.dask.matmul(a, b, slices=slices).compute(), set(workers(client).values())
    lazy = ozblas.dask.matmul(a.map_blocks(fatal, meta=a._meta), b, slices=slices)
    oracle.assert_same_bits(client.compute(lazy).result(), expected)
    client.wait_for_workers(2)
    assert len(before - set(workers(client).values())) == 1


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_the_gram_matrix_of_data_far_larger_than_the_workers(client, rng, slices):
    block, count = rng.integers(-1000, 1000, (1 << 10, 16)), 145

    def load(block_id):
        return np.tile(block * float(block_id[0] + 1), (64, 1))

    x = da.map_blocks(load, chunks=((64 * len(block),) * count, 16), meta=np.empty((0, 0)))
    assert x.nbytes > 4 * MEMORY_LIMIT
    before = workers(client)
    gram = client.compute(ozblas.dask.matmul(x.T, x, slices=slices)).result()
    assert np.array_equal(gram, block.T @ block * 64 * sum(i * i for i in range(1, count + 1)))
    assert workers(client) == before


def test_the_plugin_turns_the_interposer_on_and_off(client):
    def cancel():
        return float(np.array([2.0**200, 2.0**100, 1.0, -(2.0**200), -(2.0**100)]) @ np.ones(5))

    def in_tasks():
        return client.gather([client.submit(cancel, workers=[w], pure=False) for w in workers(client)])

    def emulated(dask_worker):
        return dask_worker.plugins["ozblas"].report.emulated

    pytest.importorskip("_ozblas_hooks", reason="the interposer is not built")
    native = in_tasks()
    assert 1 not in native
    with ozblas.config(slices="exact"):
        plugin = ozblas.dask.Interposer()
    client.register_plugin(plugin)
    try:
        assert in_tasks() == [1, 1]
        assert list(client.run(emulated).values()) == [1, 1]
    finally:
        client.unregister_worker_plugin("ozblas")
    assert in_tasks() == native


def test_the_plugin_checks_its_options_at_once():
    with pytest.raises(ValueError, match="slices must be"):
        ozblas.dask.Interposer(slices="best")


def test_a_worker_killed_in_mid_fit_changes_no_bit(client, rng, fatal):
    """It comes last, because the workers load SciPy for it, which leaves them little of their memory."""
    a, b = np.vander(rng.random(2000), 9), rng.standard_normal(2000)
    before, blocks = set(workers(client).values()), da.from_array(a, (100, 9))
    lazy = ozblas.dask.lstsq(blocks.map_blocks(fatal, meta=blocks._meta), da.from_array(b, 100))
    results = client.gather(client.compute(list(lazy)))
    for got, expected in zip(results, lapack_bridge.lstsq(a, b, refine=True), strict=True):
        assert np.array_equal(got, expected)
    client.wait_for_workers(2)
    assert len(before - set(workers(client).values())) == 1
