"""How the interposer asks for refined results in a program's own type, and with a program's own warnings."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from _ozblas_host import wide_types

from ._warnings import warn


class Request(NamedTuple):
    real: np.dtype[Any]
    as_numpy: bool
    failures: list[str]


current: ContextVar[Request | None] = ContextVar("lapack_bridge.rounding", default=None)


def real_type(dtype: Any) -> np.dtype[Any]:
    dtype = np.dtype(dtype)
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


@contextmanager
def rounded_to(dtype: Any, as_numpy: bool = False) -> Iterator[list[str]]:
    """Round refined results once to this type, or to its real or complex partner, and return them in it.

    The list receives what would otherwise be warnings that refinement did not converge. With `as_numpy`, `lstsq`
    drops a column of rounding noise.
    """
    request = Request(real_type(dtype), as_numpy, [])
    token = current.set(request)
    try:
        yield request.failures
    finally:
        current.reset(token)


def result_type(*arrays: Any) -> np.dtype[Any]:
    """The real type to which the refined results for these arguments are rounded."""
    if request := current.get():
        return request.real
    wide = [real_type(a.dtype) for a in arrays if a is not None and wide_types.is_wide(a.dtype)]
    return max(wide, key=lambda dtype: wide_types.format_of(dtype)[0], default=np.dtype(np.float64))


def with_parts(real: np.dtype[Any], *arrays: Any) -> np.dtype[Any]:
    """The type `real`, or its complex partner if one of the arrays is complex."""
    if not any(a is not None and a.dtype.kind == "c" for a in arrays):
        return real
    if real.kind != "f" or type(real).__module__.startswith("numpy_quaddtype"):
        raise TypeError(f"{real} has no complex partner; pass real arrays, or convert them to longdouble")
    return np.result_type(real, np.complex64)


def fall_short(reason: str) -> None:
    """Say that a result is not known to be correctly rounded."""
    text = f"Refinement did not converge: {reason}"
    if request := current.get():
        request.failures.append(text)
    else:
        warn(text)
