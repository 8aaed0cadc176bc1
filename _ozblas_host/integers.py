"""Whether compiled code passes 64-bit integers to BLAS and LAPACK."""

from __future__ import annotations

import ctypes
import importlib

from .libraries import Library, Refused, address_of


def takes_wide_integers(module: str, symbol: str) -> bool:
    """Whether the module of this name calls `symbol` with 64-bit integers.

    Most such builds add a suffix to their symbols, as in ``dgemm_64_``. For those that keep the plain names,
    the package's build configuration tells.
    """
    if "64" in symbol:
        return True
    package, last = module.partition(".")[0], module.rpartition(".")[2]
    if package == "numpy":
        return bool(getattr(importlib.import_module("numpy.linalg._umath_linalg"), "_ilp64", False))
    if package != "scipy":
        return False
    configuration = getattr(importlib.import_module("scipy.__config__"), "CONFIG", {})
    blas = configuration.get("Build Dependencies", {}).get("blas", {})
    if blas.get("cython blas ilp64"):  # there is no 32-bit library at all
        return True
    # With both widths, plain names belong to the 32-bit library, except in the wrappers of the other one.
    return last in ("_fblas_64", "_flapack_64") and bool(blas.get("has ilp64", True))


def has_wide_integers(library: Library, symbol: str) -> bool:
    """Whether this routine of a BLAS takes 64-bit integers. If its name does not tell, the library is tried."""
    if "64" in symbol:
        return True
    handle = library.handle()
    idamax = address_of(handle, "scipy_idamax_" if symbol.startswith("scipy_") else "idamax_")
    if idamax is None:
        raise Refused("the width of its integers is unknown")
    # This length is 1 in its lower half and negative as a whole. The largest of no entries is number 0.
    length, step, vector = ctypes.c_int64(1 - 2**32), ctypes.c_int64(1), ctypes.c_double(1)
    routine = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.c_void_p] * 3)(idamax)
    return routine(ctypes.byref(length), ctypes.byref(vector), ctypes.byref(step)) == 0
