"""The OpenBLAS that is copied in place of any other BLAS: that of the package scipy-openblas32, or 64."""

from __future__ import annotations

import ctypes
import functools
from importlib.machinery import PathFinder
from pathlib import Path

from .libraries import Library, Refused, address_of, library_of
from .memory_file import PrivateLibrary


@functools.cache
def stand_in(wide: bool) -> Library:
    """That library, loaded unchanged but privately. Importing its package would start threads that nobody uses."""
    package = f"scipy_openblas{64 if wide else 32}"
    spec = PathFinder.find_spec(package)
    folder = Path(spec.origin).with_name("lib") if spec and spec.origin else None
    path = next(folder.glob("libscipy_openblas*.so"), None) if folder else None
    if path is None:
        name = package.replace("_", "-")
        raise Refused(
            f"this BLAS is not from NumPy's or SciPy's wheel, and {name} is missing (pip install {name})"
        )
    for needed in sorted(
        path.parent.glob("libgfortran*")
    ):  # which an image in memory cannot find beside itself
        ctypes.CDLL(str(needed))
    loaded = PrivateLibrary(str(path), lambda image: None)
    loaded.start(pinned=False, imports={})
    routine = address_of(ctypes.CDLL(loaded.name), "scipy_dgemm_64_" if wide else "scipy_dgemm_")
    if routine is None:
        raise Refused(f"{path} is built in a way that ozblas does not know")
    return Library(str(path), library_of(routine).code, loaded.name)
