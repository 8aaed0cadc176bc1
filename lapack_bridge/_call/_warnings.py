"""Warnings that point at the caller's own line, however deep in the package they arise."""

from __future__ import annotations

import sys
import warnings
from types import FrameType

from scipy.linalg import LinAlgWarning

# Under the interposer, a program reaches this package through NumPy's and SciPy's own functions.
_LIBRARIES = ("lapack_bridge.", "ozblas.interposer.", "numpy.linalg.", "scipy.linalg.", "scipy._lib.")


def _is_library(frame: FrameType) -> bool:
    generated = frame.f_code.co_filename == "<__array_function__ internals>"  # NumPy 1.24's wrappers
    return generated or frame.f_globals.get("__name__", "").startswith(_LIBRARIES)


def warn(message: str) -> None:
    """Issue a `LinAlgWarning` in the name of the nearest frame outside the libraries."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LinAlgWarning, stacklevel=level)
