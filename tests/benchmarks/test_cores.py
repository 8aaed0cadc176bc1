"""The benchmark of many cores: its arithmetic on tasks, and that it sees the tasks that really run."""

import numpy as np
import pytest

import ozblas
from benchmarks import cores


def test_overlap_and_projection():
    step = cores.Step("multiply", 2, np.array([[0.0, 4], [1, 2], [3, 6]]))
    assert (step.seconds(), step.overlap()) == (8, 2)
    assert step.projected() == pytest.approx(4, abs=1e-3)
    assert step._replace(threads=1).projected() == 8


def test_tasks_in_turn_do_not_overlap(native, rng):
    a, b = rng.standard_normal((2, 160, 160))
    seconds, steps = cores.trace(
        lambda **given: ozblas.matmul(a, b, scheme="moduli", **given), 8, in_turn=True
    )
    assert {step.stage for step in steps} >= {"scan", "encode", "multiply", "decode"}
    assert [len(step.tasks) for step in steps if step.stage == "decode"] == [10]  # one for each 16 rows
    assert not any(step.overlap() for step in steps)
    assert 0 < sum(step.seconds() for step in steps) < seconds
