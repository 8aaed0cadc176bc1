"""Every expression in the table of docs/interposer.md does what its row says."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import ozblas

N = 200


def documented():
    page = (Path(__file__).parents[3] / "docs" / "interposer.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*) \|(.*)\| (yes|exact|no) \|$", page, re.MULTILINE)
    assert len(rows) == page.partition("| Call |")[2].partition("\n\n")[0].count("\n") - 1
    for calls, routines, verdict in rows:
        names = set(re.findall(r"\w+", routines))
        for call in re.findall(r"`([^`]*[(@][^`]*)`", calls):
            yield pytest.param(call, names, verdict, id=call)


@pytest.fixture(scope="module")
def names():
    random = np.random.default_rng(0)
    a, b = random.standard_normal((2, N, N))
    shifted = {"S": b @ b.T + N * np.eye(N), "U": np.triu(b) + 9 * np.eye(N)}
    return {
        "np": np,
        "scipy": scipy,
        "sl": scipy.linalg,
        "A": a,
        "B": b,
        "x": b[0],
        "Z": a + 1j * b,
        **shifted,
    }


def distance(x, y):
    return np.max(np.abs(x - y)) / np.max(np.abs(y))


@pytest.mark.usefixtures("pinnable")
@pytest.mark.parametrize(("call", "routines", "verdict"), list(documented()))
def test_row(call, routines, verdict, names):
    if call.startswith("sklearn"):
        pytest.importorskip("sklearn.metrics")
        names = {**names, "sklearn": pytest.importorskip("sklearn")}

    def evaluate(slices):
        with ozblas.interpose(slices=slices) as report:
            return eval(call, names), report

    native = eval(call, names)
    result, report = evaluate("exact")
    assert distance(result, native) < 1e5 * np.finfo(np.result_type(native, np.float32)).eps
    crude, crude_report = evaluate(2)
    emulated = {row.routine for row in (crude_report if verdict == "yes" else report).rows if row.emulated}
    assert emulated & routines if verdict != "no" else not emulated
    if verdict == "yes":
        assert distance(crude, native) > 1e-9
    else:
        assert crude_report.emulated == 0
        assert np.array_equal(crude, native)
