"""The kernels that skip the zeros of an operand, and the plans that lead to them."""

import numpy as np
import oracle
import pytest
from backends.cupy.devices import LAYOUTS
from backends.cupy.standin import machine
from matrices import KINDS, factors

import ozblas
from ozblas._api._backends import device_backend
from ozblas._model._update import FULL, LOWER, Update
from ozblas._tiles._pairwise import pairwise_update
from ozblas.backends.cupy import _stages
from ozblas.backends.numpy._backend import NumpyBackend


def correctly_rounded(backend, a, b, update):
    backend.direct(a, b, update, sparse=True)


def pairwise(backend, a, b, update):
    pairwise_update(backend, a, b, update, sparse=True)


def compare(cupy, route, a, b, alpha=1.0, beta=0.0, c=None, single=False, band=FULL, layout=LAYOUTS["rows"]):
    """Returns the device's update with a @ b, which must have the numpy back end's bits."""
    c = np.full((len(a), b.shape[1]), np.nan) if c is None else c
    expected, got = c.copy(), layout(cupy, c)
    with np.errstate(all="ignore"):
        route(NumpyBackend(1 << 30), a, b.T, Update(alpha, beta, expected, single, band))
    route(
        device_backend(1 << 30, []),
        layout(cupy, a),
        layout(cupy, b).T,
        Update(alpha, beta, got, single, band),
    )
    oracle.assert_same_bits(got.get(), expected)
    return expected


both_routes = pytest.mark.parametrize("route", [correctly_rounded, pairwise])


@both_routes
def test_every_kind_of_entry(cupy, rng, route):
    for kind in KINDS:
        a, b = factors(rng, (kind, rng.choice(["normal", kind])), 5, 33, 70)
        a *= rng.random(a.shape) < np.array([[0], [0.02], [0.05], [0.3], [1]])
        alpha, beta = [(1.0, 0.0), (-1.0, 1.0), (0.3, -1.5)][rng.integers(3)]
        c, single = KINDS[kind](rng, (5, 33)), bool(rng.random() < 0.2)
        got = compare(cupy, route, a, b, alpha, beta, c, single, layout=LAYOUTS[rng.choice(list(LAYOUTS))])
        if route is correctly_rounded:
            truth = oracle.update(alpha, a, b, beta, c)
            oracle.assert_same_bits(got, oracle.rounded(truth, np.float32 if single else np.float64))


@both_routes
def test_ties_in_a_triangle_and_in_several_blocks(cupy, rng, route, monkeypatch):
    monkeypatch.setattr(_stages, "_SPARSE_WIDTH", 16)
    a, b, c = np.eye(40, 41) - np.eye(40, 41, 1), rng.standard_normal((41, 40)), np.ones((40, 40))
    got = compare(cupy, route, a, b, c=c, band=LOWER)
    oracle.assert_same_bits(got, np.where(np.tri(40), b[:-1] - b[1:], c))


@both_routes
@pytest.mark.parametrize("layout", ["rows", "columns"])
def test_a_skipped_zero_still_makes_nan_of_inf(cupy, rng, route, layout):
    a, b = np.eye(4, 40), rng.standard_normal((40, 35))
    b[0, 1] = b[0, 2] = b[39, 2] = a[3, 3] = np.inf
    b[3, 5], b[20, 7], b[30, 9] = 0, np.nan, 1e308
    got, special = compare(cupy, route, a, b, layout=LAYOUTS[layout]), oracle.special_entries(a, b)
    np.testing.assert_array_equal(got, np.where(special == 0, b[:4], special))


@both_routes
def test_a_row_longer_than_shared_memory_holds(cupy, rng, route):
    k = 4096 * 32 + 50
    a, b = np.zeros((1, k)), np.repeat(rng.integers(-99, 99, (k, 1)).astype(float), 32, axis=1)
    a[0, [5, k - 60, k - 1]] = 3, 5, 7
    got = cupy.zeros((1, 32))
    route(device_backend(1 << 30, []), cupy.asarray(a), cupy.asarray(b).T, Update(1.0, 0.0, got))
    assert (got.get() == 3 * b[5] + 5 * b[-60] + 7 * b[-1]).all()


@pytest.mark.parametrize(
    ("slices", "capability", "diagonals", "kernel"),
    [
        ("auto", "89", 3, "pairwise_sparse"),
        ("exact", "90", 1, "direct_sparse"),
        ("exact", "89", 3, "gemm"),  # float64 is slow there
    ],
)
def test_the_planner_leads_a_banded_operand_to_a_fast_kernel(
    standin, int8_from_256, rng, slices, capability, diagonals, kernel
):
    machine.GPUS[0].capability = capability
    n = 256 if slices == "auto" else 208
    a, b = rng.standard_normal((2, n, n))
    b = np.triu(np.tril(b), 1 - diagonals)
    with machine.trace() as events:
        got = ozblas.dgemm(1.0, standin.asarray(a), standin.asarray(b), slices=slices).get()
    assert {event.kind for event in events} & {"pairwise_sparse", "direct_sparse", "gemm"} == {kernel}
    oracle.assert_same_bits(got, ozblas.dgemm(1.0, a, b, slices=slices))
