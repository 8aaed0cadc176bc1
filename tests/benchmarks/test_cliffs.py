"""The matrices that are timed for being hard get the right values too, at a size where the planner chooses."""

import numpy as np
import oracle
import pytest

import ozblas
from benchmarks import cliffs

CASES = {name: factors for name, *factors in cliffs.products(256)}


@pytest.mark.parametrize("name", CASES)
def test_hard_products_keep_the_contract(native, int8_from_256, name):
    a, b = CASES[name]
    rows, columns = [0, 1, 130, 255], [0, 2, 129, 254]
    x, y = a[rows], b[:, columns]
    auto, exact = (ozblas.matmul(a, b, slices=mode)[np.ix_(rows, columns)] for mode in ("auto", "exact"))
    finite = np.isfinite(x).all(axis=1)
    for got in (auto, exact):
        np.testing.assert_array_equal(got[~finite], oracle.special_entries(x, y)[~finite])
    if finite.any():
        oracle.assert_within_bound(auto[finite], x[finite], y)
        oracle.assert_exact(exact[finite], x[finite], y)


def test_every_table_prints(native, monkeypatch, capsys):
    def once(*runs, **_):
        return [(run(), 1.0)[1] for run in runs]

    monkeypatch.setattr(cliffs, "best_times", once)
    monkeypatch.setattr("sys.argv", ["cliffs", "--shrink", "25"])
    cliffs.main()
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith("|---") for line in lines) == len(cliffs.TABLES)
    assert any(line.startswith("| 1e-140 I, squared | 40 | pairwise |") for line in lines)
