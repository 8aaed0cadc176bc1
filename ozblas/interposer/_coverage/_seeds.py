"""Seeds SciPy's iterative solvers, which otherwise start from other random vectors in every run.

A seed that the caller gave is kept, and so is one that the program gave to `numpy.random.seed`.
"""

from __future__ import annotations

from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from .._capture._python_functions import Diversion

_SEED = 0
_SEED_NAMES = "rng", "random_state", "seed"


def _global_state_is_seeded() -> bool:
    """`numpy.random.seed` drops the record of the entropy that the generator started from."""
    return getattr(np.random.get_bit_generator(), "_seed_seq", None) is None


def _seeded(original: Callable[..., Any], given: dict[str, Any]) -> Any:
    """Older releases of SciPy have no such argument in some of these functions, and a fixed start there."""
    seeds: dict[str, Any] = {name: _SEED for name in _SEED_NAMES if name in given and given[name] is None}
    return original(**{**given, **seeds})


def _seeded_unless_global(original: Callable[..., Any], given: dict[str, Any]) -> Any:
    """For a function that draws from the global generator if it has no seed."""
    return original(**given) if _global_state_is_seeded() else _seeded(original, given)


def _with_own_generator(original: Any, given: dict[str, Any]) -> Any:
    """For the norm estimator, which takes no seed. It runs in a copy of its module whose `np.random` is ours."""
    if _global_state_is_seeded():
        return original(**given)
    names = dict(original.__globals__)
    names["np"] = SimpleNamespace(**{**vars(np), "random": np.random.RandomState(_SEED)})
    names["resample_column"] = FunctionType(names["resample_column"].__code__, names)
    return FunctionType(original.__code__, names)(**given)


_RANDOMIZED = "interp_decomp", "svd", "estimate_rank", "estimate_spectral_norm", "estimate_spectral_norm_diff"
_diversion = Diversion(
    {
        "scipy.sparse.linalg._eigen": {"eigs": _seeded, "eigsh": _seeded, "svds": _seeded_unless_global},
        "scipy.sparse.linalg._expm_multiply": {"traceest": _seeded},
        "scipy.sparse.linalg._onenormest": {"_onenormest_core": _with_own_generator},
        "scipy.linalg.interpolative": dict.fromkeys(_RANDOMIZED, _seeded),
    }
)


def set_seeding(wanted: bool) -> None:
    (_diversion.start if wanted else _diversion.stop)()
