"""Which products are taken in NumPy's own loops. `_policy` says the same for the calls that reach BLAS."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import threadpoolctl

from _ozblas_host.hooks import hooks
from ozblas._model._settings import Settings

from . import _gains
from ._gains import Gain
from ._numpy_loops import Rule
from ._policy import NEVER, small_products

Rules = dict[np.dtype, Rule]

_BLAS_TYPES = [np.dtype(letter) for letter in "dDfF"]
_INTEGERS = [np.dtype(bool), *(np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8))]
# Taking a product of these types changes its bits, so the limits must be the same on every machine.
_OTHER_FLOATS = {np.dtype(np.float16): Gain(16, 48)}
if np.finfo(np.longdouble).nmant > 52:  # elsewhere it is another name for float64
    _OTHER_FLOATS |= dict.fromkeys(map(np.dtype, "gG"), Gain(32, 96))


def _case_of(dtype: np.dtype) -> str:
    """The type's name in the table of gains. Integers count as small until their entries have been read."""
    return "int8" if dtype.kind in "biu" else "longdouble" if dtype.char in "gG" else dtype.name


def _from(gain: Gain, min_size: int) -> Rule:
    return Rule(min_size, gain.side, gain.order**3)


def _measured(types: Collection[np.dtype], settings: Settings, min_size: int) -> Rules:
    found = _gains.gains(settings)
    return {dtype: _from(found[_case_of(dtype)], min_size) for dtype in types if _case_of(dtype) in found}


def fast_rules(settings: Settings, min_size: int) -> Rules:
    rules = _measured([*_INTEGERS, *_OTHER_FLOATS, *_BLAS_TYPES], settings, min_size)
    # The table was measured against OpenBLAS. MKL is faster by more than any of our gains on its types.
    if not rules.keys().isdisjoint(_BLAS_TYPES) and settings.backend != "cupy" and not native_is_openblas():
        return {dtype: rule for dtype, rule in rules.items() if dtype not in _BLAS_TYPES}
    return rules


def native_is_openblas() -> bool:
    libraries = [found for found in threadpoolctl.threadpool_info() if found["user_api"] == "blas"]
    return {found["internal_api"] for found in libraries} - {"ozblas"} == {"openblas"}


def usual_rules(settings: Settings, min_size: int, refine: bool) -> Rules:
    if min_size >= NEVER:
        return {}
    exact = settings.slices == "exact"
    rules = _measured(_INTEGERS, settings, min_size)
    if exact:
        rules |= dict.fromkeys(_OTHER_FLOATS, Rule(min_size, counted=True))
    elif settings.slices == "auto":  # a count of slices is a trial of float64
        rules |= {dtype: _from(gain, min_size) for dtype, gain in _OTHER_FLOATS.items()}
    # NumPy keeps some operands from BLAS, such as reversed vectors, so the exact mode cannot leave it to the hooks.
    if not hooks or (exact and refine):
        blas = Rule(
            min_size, 0 if exact else 2, 0, *small_products(settings), settings.threads or 0, not hooks
        )
        rules |= dict.fromkeys(_BLAS_TYPES[: 4 if exact else 2], blas)
    return rules


def takes(rule: Rule | None, sides: tuple[int, int, int]) -> bool:
    """What the compiled loops decide."""
    m, n, k = sides
    return bool(
        rule
        and max(sides) >= rule.min_size
        and min(sides) >= rule.least_side
        and m * n * k >= rule.least_volume
    )


def joined(all_rules: Collection[Rules]) -> Rules:
    """The loops have one rule for all threads. Where blocks disagree, it sends Python all that any of them wants."""
    result: Rules = {}
    for dtype in {dtype for rules in all_rules for dtype in rules}:
        wanted = [rules[dtype] for rules in all_rules if dtype in rules]
        if len(wanted) == len(all_rules) and len(set(wanted)) == 1:
            result[dtype] = wanted[0]
        else:
            min_size, side, volume = (min(rule[field] for rule in wanted) for field in range(3))
            result[dtype] = Rule(min_size, side, volume, counted=any(rule.counted for rule in wanted))
    return result
