"""The functions that are counted by name on a system without hooks."""

import importlib
import inspect

import numpy as np
import pytest
from scipy import linalg, optimize

from ozblas.interposer._coverage import _unhooked_functions


@pytest.fixture
def counted():
    names = []
    counter = _unhooked_functions.counter(names.append)
    counter.start()
    yield names
    counter.stop()


def test_every_listed_function_is_diverted(counted):
    missed = [
        name
        for module, names in _unhooked_functions._FUNCTIONS.items()
        for name in names.split()
        if "<ozblas"
        not in inspect.unwrap(getattr(importlib.import_module(module), name)).__code__.co_filename
    ]
    assert not missed


def test_a_function_keeps_its_keywords_and_is_counted_only_if_it_rounds(counted):
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: misspelt$"):
        found = optimize.minimize(
            lambda x: (x[0] - 2) ** 2, [0.0], method="L-BFGS-B", options={"misspelt": 1}
        )
    assert found.x == pytest.approx(2)
    assert linalg.norm([3.0, 4]) == 5 and linalg.norm([3.0, 4], 1) == 7
    assert np.convolve([1, 1], [1, 1]).tolist() == [1, 2, 1]
    assert counted == ["minimize_lbfgsb", "norm"]
