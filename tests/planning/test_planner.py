"""The planner finds cheap plans, and the plans that it reports are the ones that run."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import oracle
import pytest
from matrices import detector, phi, spread

import ozblas
from ozblas._planning import _planner
from ozblas.backends import _scratch

pytestmark = pytest.mark.usefixtures("int8_from_256")


def run(a, b, **options):
    with ozblas.record() as calls:
        c = ozblas.dgemm(1.0, a, b, **options)
    (call,) = calls
    assert call.plan == ozblas.plan(a, b, **options)
    check = oracle.assert_exact if options.get("slices") == "exact" else oracle.assert_within_bound
    rows, columns = slice(None, None, len(a) // 6), slice(None, None, b.shape[1] // 6)
    check(
        c[rows, columns], a[rows], b[:, columns], **({"rtol": options["rtol"]} if "rtol" in options else {})
    )
    return call


@pytest.mark.parametrize("sigma", [1.0, 0.7, 1.3, 1e-200])
def test_normal_entries_take_at_most_17_products(rng, sigma):
    a, b = sigma * rng.standard_normal((2, 256, 4096))
    call = run(a, b.T / sigma**2 if sigma > 0.5 else b.T / sigma)
    assert call.plan.scheme == "moduli"
    assert call.plan.products <= 17
    assert call.plan.slices[0] >= 10  # the paper's rule, from which the planner starts
    assert call.repaired < 0.002 * 256**2


def test_a_looser_rtol_takes_fewer_products(rng):
    a, b = rng.standard_normal((2, 256, 256))
    counts = [run(a, b, rtol=rtol).plan.products for rtol in (1e-15, 1e-10, 1e-6, 1e-2)]
    assert counts == sorted(set(counts), reverse=True)
    assert counts[2] <= 8


def test_narrow_operands_take_slices(rng):
    a, b = rng.integers(-127, 128, (2, 256, 256)).astype(float)
    assert (run(a, b).plan.scheme, run(a, b, slices="exact").plan.products) == ("slices", 1)
    assert run(a, rng.standard_normal((256, 256))).plan.products <= 10


def test_scaling_along_k_costs_nothing(rng):
    a, b = rng.standard_normal((2, 400, 400))
    d = np.ldexp(1.0, rng.integers(-300, 300, 400))
    call = run(a * d, b / d[:, None])
    assert 0 < call.plan.products <= 17
    assert call.plan.kappa_a > 2.0**550


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_scaling_along_a_long_k_stays_within_the_workspace(native, rng, slices):
    k, workspace = 1 << 18, 2 << 20
    d = np.ldexp(1.0, rng.integers(-200, 201, k))
    a, b = rng.standard_normal((2, 8, k))
    a[:, : k // 8] *= 2.0**-9  # so that the parts of a row are scanned in different units
    x, y = a * d, (b / d).T
    ozblas.dgemm(1.0, [[1.0]], [[1.0]])  # the kernel's self-test runs once, outside any workspace
    _scratch._kept.clear()
    tracemalloc.start()
    with ozblas.record() as calls:
        got = ozblas.dgemm(1.0, x, y, slices=slices, scheme="moduli", workspace=workspace)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < workspace
    assert "scaling along k" in repr(calls[0].plan)
    exact = ozblas.dgemm(1.0, a, b.T, slices="exact")
    assert (abs(got - exact) <= (slices == "auto") * 7 * 2.0**-53 * (abs(a) @ abs(b.T))).all()


@pytest.mark.parametrize("narrow", [False, True])
def test_a_few_bad_rows_do_not_set_the_price(rng, narrow):
    a, b = np.round(20 * rng.standard_normal((2, 400, 400))) if narrow else rng.standard_normal((2, 400, 400))
    usual = run(a, b).plan.products
    a[::100] = spread(rng, (4, 400), -200, 200)
    call = run(a, b)
    assert 0 < call.plan.products <= usual + 2
    assert call.repaired <= 4 * 400


def test_wide_entries_take_more_moduli_and_hopeless_ones_none(rng):
    a, b = phi(rng, (2, 300, 300), 4)
    assert 16 <= run(a, b).plan.products <= 21
    assert run(*detector(rng, 256)).plan.scheme == "pairwise"
    assert run(*detector(rng, 200), slices="exact").plan.scheme == "direct"


def test_mostly_zero_operands_take_no_int8_products(rng):
    a = np.triu(np.tril(rng.standard_normal((300, 300)), 3), -3)
    assert run(rng.standard_normal((300, 300)), a).plan.scheme == "pairwise"
    assert run(rng.standard_normal((300, 300)), a, slices="exact").plan.scheme == "direct"


def test_exact_widens_where_most_entries_cancel(rng):
    q = np.linalg.qr(rng.standard_normal((300, 300)))[0]
    call = run(q.T, q, slices="exact")
    assert call.plan.scheme == "moduli"
    assert call.repaired < 0.01 * q.size
    a, b = rng.standard_normal((2, 300, 300))
    with ozblas.record() as calls:
        residual = ozblas.dgemm(1.0, a, b, -1.0, c := a @ b, overwrite_c=False, slices="exact")
    assert calls[0].repaired < 0.01 * q.size
    oracle.assert_exact(residual[:4], a[:4], b, 1.0, -1.0, c[:4])


@pytest.mark.parametrize("slices", ["auto", "exact"])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_small_well_scaled_product_is_planned_without_a_forecast(rng, monkeypatch, slices, transposed):
    monkeypatch.setattr(_planner, "Forecast", None)
    a, b, c = rng.standard_normal((3, 256, 256))
    with ozblas.record() as calls:
        ozblas.dgemm(-1.0, a, b, 1.0, c, transposed, transposed, slices=slices)
    assert (calls[0].plan.scheme, calls[0].repaired) == ("moduli", 0)


def test_back_ends_agree_on_plans_and_bits(route, rng):
    a, b = phi(rng, (2, 256, 256), 1)
    a[:, 0] *= 40
    assert ozblas.plan(a, b) == ozblas.plan(a, b, backend="numpy")
    oracle.assert_same_bits(ozblas.dgemm(1.0, a, b), ozblas.dgemm(1.0, a, b, backend="numpy"))


def test_the_product_of_magnitudes_certifies_what_the_norms_cannot(route, rng):
    x, y = rng.laplace(size=(2, 200, 200))
    call = run(np.hstack([x, x]), np.vstack([y, -y]), scheme="moduli")  # every entry cancels
    assert "magnitudes" in repr(call.plan)
    assert call.repaired < 10


def test_records_nest_and_are_frozen(rng):
    a = rng.standard_normal((5, 7))
    with ozblas.record() as outer:
        ozblas.dgemm(1.0, a, a.T)
        with ozblas.record() as inner:
            ozblas.dsyrk(1.0, a, trans=1, slices=(2, 3))
    ozblas.dgemm(1.0, a, a.T)
    assert [(call.m, call.n, call.k, call.triangle) for call in outer] == [(5, 5, 7, False), (7, 7, 5, True)]
    assert inner == outer[1:]
    assert (inner[0].plan.slices, inner[0].plan.bits, inner[0].plan.products) == ((2, 3), (14, 21), 5)
    assert inner[0].seconds > 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        inner[0].plan.products = 0


def test_a_list_of_records_displays_one_to_a_line():
    with ozblas.record() as calls:
        ozblas.dsyrk(1.0, np.ones((2, 3)), slices=2)
        for n in range(1, 100):
            ozblas.dgemm(1.0, np.ones((1, 2)), np.ones((2, n)))
    lines = repr(calls).splitlines()
    assert lines[0].startswith("[Call(m=2, n=2, k=3, scheme='slices', products=3, repaired=0, seconds=")
    assert lines[0].endswith(", triangle=True),")
    assert lines[-1].startswith(" Call(m=1, n=99, k=2, scheme='pairwise', products=0, repaired=0, seconds=")
    assert (len(lines), lines[20]) == (41, " ... 60 more ...,")
    assert "\n" not in repr(calls[:3])
    assert pickle.loads(pickle.dumps(calls)) == calls
