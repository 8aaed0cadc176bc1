"""Holds NumPy's own vector code at AVX2, because `exp`, `log` and `power` round differently with AVX-512.

NumPy chooses that code once, when it loads, from the CPU and from two environment variables.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping

import numpy  # noqa: F401 (loads the module that _features reads)

_DISABLE, _ENABLE = "NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES"
# NumPy names single instruction sets up to version 2.3, and levels from 2.4.
_AT_CAP = ("SSE", "SSSE3", "POPCNT", "AVX", "F16C", "FMA3", "X86_V2", "X86_V3")
_ABOVE_CAP = ("AVX512", "AVX10", "X86_V4")


def _features() -> tuple[list[str], list[str], list[str]]:
    """The features above the cap that are built in, those that are in use, and those up to it that are not."""
    core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules["numpy.core._multiarray_umath"]
    optional = {name: core.__cpu_features__.get(name, False) for name in core.__cpu_dispatch__}
    return (
        [name for name in core.__cpu_baseline__ if name.startswith(_ABOVE_CAP)],
        [name for name, used in optional.items() if used and name.startswith(_ABOVE_CAP)],
        [
            n
            for n, used in optional.items()
            if not used and n.startswith(_AT_CAP) and not n.startswith(_ABOVE_CAP)
        ],
    )


def caveat() -> str | None:
    """Why this process's NumPy may compute other bits than one that is held at AVX2, if it may."""
    built_in, above, missing = _features()
    effect = "so functions such as exp and log may give other bits on another CPU"
    if built_in:
        return f"This NumPy was built for AVX-512, {effect}. Use NumPy's wheel from PyPI."
    if above:
        return (
            f"NumPy uses AVX-512 here, {effect}. Start the program with `ozblas run`, or set "
            f'{_DISABLE}="{" ".join(above)}" before Python starts.'
        )
    if missing:
        return (
            f"NumPy does not use {', '.join(missing)} here, {effect}. Either this CPU lacks AVX2, or "
            f"{_DISABLE} or {_ENABLE} has turned it off."
        )
    return None


def capped(environment: Mapping[str, str]) -> dict[str, str] | None:
    """An environment in which NumPy would load nearer to the cap, or None if there is none.

    The user's own choice hides what the CPU has, so dropping it and setting ours are two separate steps.
    """
    _, above, missing = _features()
    others = {name: value for name, value in environment.items() if name not in (_DISABLE, _ENABLE)}
    if len(others) < len(environment):
        return others if above or missing else None
    return {**others, _DISABLE: " ".join(above)} if above else None
