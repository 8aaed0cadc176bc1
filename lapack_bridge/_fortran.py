"""Calls into the LAPACK and BLAS that SciPy ships, in place on parts of a matrix.

`scipy.linalg.lapack` lacks several panel routines and copies any view that has a leading dimension, so this
goes through the function pointers of `cython_lapack` and `cython_blas`.
"""

from __future__ import annotations

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def _routine(name: str) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__.get(name) or cython_blas.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    return prototype(_capsule_pointer(capsule, signature))


def _integer_type() -> Any:
    """LAPACK's integer, told from how many of eight bytes it writes."""
    version = np.full(3, -1, np.int64)
    _routine("ilaver")(*(version[i:].ctypes.data for i in range(3)))
    return np.int64 if 0 <= version[0] < 2**31 else np.int32


INT = _integer_type()
_INT_MAX = int(np.iinfo(INT).max)


def is_column_major(a: np.ndarray) -> bool:
    """Whether Fortran can address the matrix `a` where it lies."""
    (rows, columns), (down, across) = a.shape, a.strides
    return a.flags.aligned and (rows <= 1 or down == 8) and (columns <= 1 or across >= 8 * rows)


def _integer(value: int) -> np.ndarray:
    if value > _INT_MAX:
        raise ValueError(f"the problem needs an index of {value}; SciPy's LAPACK counts only to {_INT_MAX}")
    return np.array(value, INT)


def call(name: str, *arguments: str | int | float | np.ndarray) -> None:
    """Call a Fortran routine. A matrix stands for two arguments: itself and its leading dimension."""
    held = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            held.append(argument)
            if argument.ndim == 2:
                assert is_column_major(argument)
                rows, columns = argument.shape
                held.append(_integer(max(1, rows, argument.strides[1] // 8 if columns > 1 else 0)))
        elif isinstance(argument, int):
            held.append(_integer(argument))
        else:
            held.append(np.array(argument, "S" if isinstance(argument, str) else np.float64))
    _routine(name)(*(array.ctypes.data for array in held))


def call_for_info(name: str, *arguments: str | int | float | np.ndarray) -> int:
    """`call` for a routine whose last argument is `info`, which is returned."""
    info = np.zeros((), INT)
    call(name, *arguments, info)
    if info < 0:
        raise ValueError(f"illegal value in argument {-info} of internal {name}")
    return int(info)


@functools.cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


_turn = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must inherit neither the lock nor the limit
    os.register_at_fork(before=_turn.acquire, after_in_parent=_turn.release, after_in_child=_turn.release)


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep OpenBLAS on the calling thread.

    Once woken, its workers spin for tens of milliseconds, on the cores that the next product needs. The limit
    belongs to the process and threadpoolctl lets only the thread that set it lift it, so callers take turns.
    """
    with _turn, _openblas().limit(limits=1):
        yield
