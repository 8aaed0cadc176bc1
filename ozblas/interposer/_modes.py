"""The modes of `interpose`, each of which stands for a choice of its other arguments."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from _ozblas_host.openblas import is_wanted
from ozblas._api._options import resolve
from ozblas._model._settings import Settings

_MEANINGS: dict[str, dict[str, Any]] = {
    "exact": {"slices": "exact", "refine": True},
    "pinned": {"reproducible": True, "min_size": math.inf},
    "fast": {"fast": True},
}


def spelled_out(**arguments: Any) -> dict[str, Any]:
    """The arguments of `interpose` with the mode replaced by what it stands for, and without those that are None."""
    for name in ("refine", *_MEANINGS):
        if not isinstance(arguments.get(name, False), bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {arguments[name]!r}")
    modes = [mode for mode in _MEANINGS if arguments.pop(mode, False)]
    if len(modes) > 1:
        raise ValueError(f"{' and '.join(modes)} are different modes; choose one")
    if not arguments.get("refine"):  # False is only the default
        arguments["refine"] = None
    given = {name: value for name, value in arguments.items() if value is not None}
    for mode in modes:
        for name, value in _MEANINGS[mode].items():
            if given.setdefault(name, value) != value:
                raise ValueError(
                    f"{mode} means {name}={value!r}, but {name} is {given[name]!r}; leave one out"
                )
    return given


def check_fast(settings: Settings, refine: bool) -> None:
    """The options may also have come from `config` or the environment."""
    for conflicts, option, why in (
        (settings.reproducible, "reproducible=True", "what it takes depends on the machine"),
        (refine, "refine=True", "most refined calls are slower than native ones"),
        (settings.slices != "auto", f"slices={settings.slices!r}", "its gains were measured under 'auto'"),
        (settings.scheme != "auto", f"scheme={settings.scheme!r}", "its gains were measured under 'auto'"),
    ):
        if conflicts:
            raise ValueError(f"fast cannot go with {option}, because {why}; leave one out")


def wants_pinning(arguments: dict[str, Any]) -> bool:
    """Whether these arguments, which have been spelled out, ask for pinned BLAS or get it by default."""
    return is_wanted(resolve({name: arguments.get(name) for name in ("slices", "reproducible")}))
