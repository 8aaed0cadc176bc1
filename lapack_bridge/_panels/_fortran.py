"""Calls into the LAPACK and BLAS that SciPy ships, in place on parts of a matrix.

`scipy.linalg.lapack` lacks several panel routines and copies any view that has a leading dimension, so this
goes through the function pointers of `cython_lapack` and `cython_blas`.
"""

from __future__ import annotations

import ctypes

import numpy as np

from ._host_lapack import INT, routine

_INT_MAX = int(np.iinfo(INT).max)
_CInt = ctypes.c_int64 if INT is np.int64 else ctypes.c_int32


def is_column_major(a: np.ndarray) -> bool:
    """Whether Fortran can address the matrix `a` where it lies."""
    (rows, columns), (down, across) = a.shape, a.strides
    size = a.itemsize
    whole_columns = across >= size * rows and across % size == 0
    in_order = (rows <= 1 or down == size) and (columns <= 1 or whole_columns)
    return a.flags.aligned and (in_order or not a.size)


def _integer(value: int) -> object:
    if value > _INT_MAX:
        raise ValueError(f"the problem needs an index of {value}; SciPy's LAPACK counts only to {_INT_MAX}")
    return ctypes.byref(_CInt(value))


def typed(name: str, a: np.ndarray) -> str:
    """The routine `name` for the type of `a`: "getrf" gives "dgetrf" or "zgetrf"."""
    return ("z" if a.dtype.kind == "c" else "d") + name


def call(name: str, *arguments: str | int | complex | np.ndarray) -> None:
    """Call a Fortran routine. A matrix stands for two arguments: itself and its leading dimension.

    A float or a complex number serves for a real or a complex argument, whichever the routine takes.
    """
    pointers: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            pointers.append(argument.ctypes.data)
            if argument.ndim == 2:
                assert is_column_major(argument)
                rows, columns = argument.shape
                across = argument.strides[1] // argument.itemsize if columns > 1 else 0
                pointers.append(_integer(max(1, rows, across)))
        elif isinstance(argument, int | np.integer):
            pointers.append(_integer(int(argument)))
        elif isinstance(argument, str):
            pointers.append(argument.encode())
        else:  # a real argument is the first half of a complex one
            pointers.append((ctypes.c_double * 2)(argument.real, argument.imag))
    routine(name)(*pointers)


def call_for_info(name: str, *arguments: str | int | complex | np.ndarray) -> int:
    """`call` for a routine whose last argument is `info`, which is returned."""
    info = np.zeros((), INT)
    call(name, *arguments, info)
    if info < 0:
        raise ValueError(f"illegal value in argument {-info} of internal {name}")
    return int(info)
