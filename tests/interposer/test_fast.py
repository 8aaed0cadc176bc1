"""`fast=True`, and the table of gains by which it decides."""

import importlib
import inspect
import json
import sys

import numpy as np
import pytest
from exact_solutions import rounded_solution
from scipy import linalg

import ozblas
from ozblas.interposer._capture import _gains, _loop_rules
from ozblas.interposer._capture._gains import Gain


@pytest.fixture
def table(monkeypatch):
    """A table of our own, so that the tests mean the same on every CPU."""
    gains = {"int8": Gain(32, 100, 0.1), "int32": Gain(120, 120), "float16": Gain(16, 48)}
    monkeypatch.setattr(_gains, "gains", lambda settings: gains)
    return gains


def is_taken(a, b, **options):
    expected = a @ b
    with ozblas.interpose(fast=True, **options) as report:
        product = a @ b
    np.testing.assert_allclose(product, expected, rtol=1e-12)
    assert report.passed_through == 0
    return report.emulated == 1


def test_it_leaves_blas_alone_and_says_what_it_took(table, rng):
    a, counts = rng.standard_normal((300, 300)), rng.integers(5, size=(100, 100))
    native = a @ a, np.linalg.solve(a, a[0])
    with ozblas.interpose(fast=True) as report:
        ours = a @ a, np.linalg.solve(a, a[0])
        counts @ counts
    assert all(map(np.array_equal, ours, native))
    assert [(row.routine, row.emulated) for row in report.rows] == [("int64 matmul", 1)]
    text = str(report)
    assert "took 1 call," in text and "int64 matmul" in text and "--fast" not in text
    assert json.loads(report.to_json())["fast"] and not report.exact and not report.reproducible


@pytest.mark.parametrize(
    ("m", "n", "k", "largest", "taken"),
    [
        (100, 100, 100, 127, True),
        (99, 99, 99, 127, False),
        (31, 400, 400, 127, False),
        (32, 400, 400, 127, True),
        (100, 100, 100, 2**20, False),
        (120, 120, 120, 2**20, True),
        (120, 120, 120, 2**40, False),
    ],
)
def test_integers_are_taken_by_their_sizes_and_their_entries(table, m, n, k, largest, taken):
    assert is_taken(np.full((m, k), -largest), np.ones((k, n), int)) == taken


@pytest.mark.parametrize(("density", "taken"), [(0.0, True), (0.03, True), (0.3, False), (1.0, False)])
def test_booleans_are_taken_if_numpy_would_read_many_terms(table, density, taken, rng):
    assert is_taken(*rng.random((2, 200, 200)) < density) == taken


def test_min_size_still_holds(table):
    assert not is_taken(*np.ones((2, 100, 100), int), min_size=101)


def test_float64_is_taken_only_if_it_is_well_scaled_and_the_native_blas_is_the_one_timed(
    table, monkeypatch, rng
):
    table["float64"] = Gain(512, 512)
    a = rng.uniform(1, 2, (512, 512))
    monkeypatch.setattr(_loop_rules, "native_is_openblas", lambda: True)
    assert is_taken(a, a) and not is_taken(a[1:], a)
    scales = 2.0 ** rng.integers(-200, 200, a.shape)
    assert not is_taken(a * scales, a / scales.T)
    monkeypatch.setattr(_loop_rules, "native_is_openblas", lambda: False)
    assert not is_taken(a, a)


def test_an_inner_fast_block_passes_what_the_outer_one_would_emulate(table):
    a = np.ones((200, 200))
    with ozblas.interpose(slices="exact") as outer:
        with ozblas.interpose(fast=True):
            a @ a
        a @ a
    assert outer.emulated == 1


def test_other_reports_say_when_emulation_is_no_gain(monkeypatch):
    kernel = ozblas.info()["kernel"]
    for gains, said in ({}, True), ({"float64": [4096, 4096, 0.8]}, False):
        monkeypatch.setattr(_gains, "_table", lambda gains=gains: {kernel: {"gains": gains}})
        monkeypatch.setattr(_gains, "gains", _gains.gains.__wrapped__ if said else _gains.gains)
        with ozblas.interpose() as report:
            np.ones((200, 200)) @ np.ones((200, 200))
        assert (f"no gain on this CPU ({kernel}). For speed, use --fast." in str(report)) == said


def test_the_stored_table_says_where_each_row_is_from():
    table = json.loads(_gains.TABLE.read_text())
    assert {"portable", "avx2", "avx512_vnni"} <= table.keys()
    for row in table.values():
        assert row["source"].startswith(("measured on", "not measured"))
        assert all(side <= order and 0 < ratio < 1 for side, order, ratio in row["gains"].values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exact": True}, "exact and fast are different modes"),
        ({"pinned": True}, "pinned and fast are different modes"),
        ({"reproducible": True}, "fast cannot go with reproducible=True"),
        ({"refine": True}, "fast cannot go with refine=True"),
        ({"slices": "exact"}, "fast cannot go with slices='exact'"),
        ({"scheme": "slices"}, "fast cannot go with scheme='slices'"),
    ],
)
def test_contradictions_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ozblas.install(fast=True, **arguments)


def test_a_variable_can_contradict_it_too(monkeypatch):
    monkeypatch.setenv("OZBLAS_REPRODUCIBLE", "1")
    with pytest.raises(ValueError, match="fast cannot go with reproducible=True"):
        ozblas.install(fast=True)


@pytest.fixture
def solve(table, monkeypatch):
    """Gives the solution in a fast block that takes systems from order 30, and whether it took this one."""
    importlib.import_module("lapack_bridge")
    monkeypatch.setattr(_gains, "least_solve", lambda settings: 30)

    def solve(function, a, b, **keywords):
        kept = a.copy(), b.copy()
        with ozblas.interpose(fast=True) as report:
            x = function(a, b, **keywords)
        assert all(np.array_equal(*pair, equal_nan=True) for pair in zip((a, b), kept, strict=True))
        return x, report.emulated == 1

    return solve


both_libraries = pytest.mark.parametrize("function", [np.linalg.solve, linalg.solve], ids=["numpy", "scipy"])


@both_libraries
def test_a_large_solve_is_taken_and_is_right_to_a_rounding_of_its_largest_entry(solve, function, rng):
    a, counts = rng.standard_normal((40, 40)), rng.integers(1, 99, (40, 40)).astype(float)
    systems = (a, a[0]), (a.T, a[:, :2] * [1e200, 1e-200]), (counts, counts[:, 3]), (a, np.zeros(40))
    for a, b in systems:
        (x, taken), true = solve(function, a, b), rounded_solution(a, b)
        assert taken and x.shape == b.shape
        assert (abs(x - true) <= 2.0**-52 * abs(true).max(axis=0)).all()


@both_libraries
def test_other_systems_get_the_library_s_own_answer(solve, function, rng):
    a, b = rng.standard_normal((40, 40)), rng.standard_normal(40)
    ill = np.vstack([a[:-1], a[0] + 1e-10 * a[-1]])
    for system in (a[:29, :29].copy(), b[:29]), (a + a.T, b), (a, a), (a + 1j, b), (ill, b), (ill, ill @ b):
        x, taken = solve(function, *system)
        assert not taken and np.array_equal(x, function(*system))


def test_a_solve_keeps_its_errors_and_warnings(solve, rng):
    a = rng.integers(1, 99, (40, 40)).astype(float)
    with pytest.raises(np.linalg.LinAlgError, match="Singular"):
        solve(np.linalg.solve, a * (np.arange(40) != 5), a[0])
    with pytest.raises(ValueError, match="infs or NaNs"):
        solve(linalg.solve, np.where(np.eye(40, k=3), np.nan, a), a[0])
    with pytest.warns(linalg.LinAlgWarning):
        assert not solve(linalg.solve, a * 2.0 ** np.linspace(-40, 20, 40), a[0])[1]
    assert not solve(linalg.solve, a, a[0], transposed=True)[1]


def test_after_a_hard_matrix_solves_of_its_order_are_left_alone(solve, rng):
    a = rng.standard_normal((41, 41))
    with ozblas.interpose(fast=True) as report:
        for matrix in np.vstack([a[:-1], a[0] + 1e-10 * a[-1]]), a, a[1:, 1:].copy():
            np.linalg.solve(matrix, matrix[0])
        with ozblas.interpose(refine=True):
            np.linalg.solve(a[:2, :2], a[0, :2])
    assert {row.shape for row in report.rows} == {(40, 1), (2, 1)}
    assert not inspect.unwrap(np.linalg.solve).__code__.co_filename.startswith("<ozblas")


def test_one_modest_solve_is_not_worth_an_import(solve, monkeypatch, rng):
    monkeypatch.delitem(sys.modules, "lapack_bridge")
    a = rng.standard_normal((40, 40))
    assert not solve(np.linalg.solve, a, a[0])[1] and "lapack_bridge" not in sys.modules
