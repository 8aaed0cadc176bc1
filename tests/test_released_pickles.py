"""What a released version pickled loads whole, and can be used."""

import copy
import dataclasses
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import lapack_bridge
import ozblas

A = np.arange(1.0, 13).reshape(3, 4) / 7


class Unpickler(pickle.Unpickler):
    """The pickles hold NumPy 2's arrays, whose module has another name in NumPy 1."""

    def find_class(self, module, name):
        old_numpy = np.__version__.startswith("1.")
        return super().find_class(module.replace("numpy._core", "numpy.core") if old_numpy else module, name)


@pytest.fixture(params=["fb59f6d", "860c8d9"])
def release(request):
    return pickle.loads((Path(__file__).parent / "released_pickles" / f"{request.param}.pickle").read_bytes())


@pytest.fixture
def facts(release):
    return release[0]


@pytest.fixture(params=["as released", "pickled again", "copied"])
def load(request, release):
    again = {"pickled again": lambda x: pickle.loads(pickle.dumps(x)), "copied": copy.deepcopy}
    return lambda name: again.get(request.param, lambda x: x)(Unpickler(io.BytesIO(release[1][name])).load())


def fields(x, names):
    dataclasses.asdict(x)  # fails if a field that was added since has no value
    return {name: getattr(x, name) for name in names}


def test_slices(load, facts):
    slices = load("slices")
    assert {slices} == {ozblas.Slices(4, 3, 5, "nearest", "all", "float")}
    assert ozblas.matmul(A, A.T, slices=slices).tolist() == facts["product with slices"]


def test_plan(load, facts):
    plan = load("plan")
    assert isinstance(plan, ozblas.Plan) and {plan} == {dataclasses.replace(plan)}
    assert fields(plan, facts["plan"]) == facts["plan"]
    assert repr(plan) == facts["plan text"]


def test_records(load, facts):
    with ozblas.record() as today:
        ozblas.dgemm(1.0, A, A.T, slices=3)
    for call, old in zip(load("records"), facts["records"], strict=True):
        assert type(call) is type(today[0])
        assert {**fields(call, old), "plan": fields(call.plan, old["plan"])} == old
        assert call.plan.scheme in repr(call)


@pytest.mark.parametrize("options", [{"slices": "exact"}, {"slices": 3}, {"scheme": "moduli"}])
def test_prepared_matrices(load, options):
    left, right = load("prepared"), load("prepared transpose")
    assert np.array_equal(left, A) and np.array_equal(right.T, A)
    assert not np.asarray(left).flags.writeable
    assert np.array_equal(ozblas.matmul(left, right, **options), ozblas.matmul(A, A.T, **options))


def assert_keeps_its_json(report, text):
    today, released = json.loads(report.to_json()), json.loads(text)
    for new, old in [*zip(today.pop("rows"), released.pop("rows"), strict=True), (today, released)]:
        assert {key: new[key] for key in old} == old


def test_report(load, facts):
    report, released = load("report"), json.loads(facts["report"])
    assert_keeps_its_json(report, facts["report"])
    assert (report.emulated, report.passed_through) == (released["emulated"], released["passed_through"])
    assert report.emulated and report.passed_through
    assert report.reproducible is False and isinstance(report.caveats, list)
    assert 0 <= report.emulated_share <= 1
    assert "dgemm" in str(report) and "dgemm" in report._repr_html_()


def test_settings(load):
    with ozblas.config(**dataclasses.asdict(load("settings")) | {"slices": load("settings").slices}) as today:
        assert today == load("settings")
        assert (today.slices, today.threads) == (ozblas.Slices(5, 2), 1)


def test_split(load):
    for old, new in zip(load("split"), ozblas.split(A, A.T, 2), strict=True):
        assert np.array_equal(old.slices, new.slices) and np.array_equal(old.exponents, new.exponents)


def test_functions(load):
    assert load("function")([1e16, 1, -1e16], [1.0, 1, 1]) == 1
    functions = load("functions")
    assert functions == {name: getattr(ozblas, name) for name in functions}


@pytest.mark.parametrize("release", ["860c8d9"], indirect=True)
def test_refined_report_and_solvers(load, facts):
    assert_keeps_its_json(load("refined report"), facts["refined report"])
    assert "solve" in str(load("refined report"))
    solvers = load("solvers")
    assert solvers == {name: getattr(lapack_bridge, name) for name in solvers}
