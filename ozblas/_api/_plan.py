"""`plan`: how a product would run."""

from __future__ import annotations

from typing import Any

from .._model import _state
from .._model._update import Update
from .._planning._plan import Plan, describe
from .._planning._planner import choose_strategy
from ._device import follows_arrays
from ._options import resolve
from ._prepare import as_factors


@follows_arrays
def plan(a: Any, b: Any, **options: Any) -> Plan:
    """How ``dgemm(1.0, a, b, **options)`` would run, without running it.

    Examples
    --------
    >>> import numpy as np, ozblas
    >>> a = np.arange(360_000.0).reshape(600, 600) % 100
    >>> ozblas.plan(a, a)
    Plan(scheme='slices', products=1)
      kappa: 2^7.6 for A, 2^1.0 for B
      the paper's rule: 9 x 8 slices for rtol 8.9e-16, 44 int8 products
      runs: 1 x 1 slices on 7 bits of A and 7 of B, 1 int8 product
      why: the rows' norms and lowest bits certify it
    """
    settings = resolve(options)
    backend, left, right = as_factors(a, b, settings)
    with _state.own_arithmetic():
        strategy = choose_strategy(backend, left, right, Update(1.0, 0.0, None), settings)
        return describe(backend, left, right, strategy, settings, single=False)
