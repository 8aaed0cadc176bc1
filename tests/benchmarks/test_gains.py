import json
from pathlib import Path

import pytest

pytest.importorskip("_ozblas_loops", reason="the interposer is not built")

from benchmarks import gains


def test_the_manual_shows_the_stored_table():
    assert gains.stored_table() in (Path(__file__).parents[2] / "docs/interposer.md").read_text("utf-8")


def test_the_search_finds_the_limits_of_a_known_cost_and_stores_them(monkeypatch, tmp_path):
    def ratio(case, m, n, k, options):
        return 2000 / n if case == "solve" else 0.5 if min(m, n, k) >= 20 and m * n * k >= 60**3 else 1.0

    monkeypatch.setattr(gains, "_ratio", ratio)
    monkeypatch.setattr(gains._gains, "TABLE", tmp_path / "gains.json")
    gains._gains.TABLE.write_text("{}")
    gains._write("some", "a test", dict(gains._gains_on({}, ["float16", "float64", "solve"], 4096)))
    assert json.loads(gains._gains.TABLE.read_text())["some"]["gains"] == {
        "float16": [24, 96, 0.5],
        "float64": [1024, 1024, 0.5],
        "solve": [3072, 3072, 0.49],
    }
