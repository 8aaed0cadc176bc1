"""MATLAB's .mat files, up to version 7, through SciPy's reader."""

from __future__ import annotations

import math
import struct
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from ._arrays import Check, dense, pick

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def is_matlab(start: bytes) -> bool:
    """Whether a file with these first bytes is a .mat file."""
    if start[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    # Version 4 has no mark. It starts with a code for the type, the sizes, a flag for complex, and a name.
    for order in "<>" if len(start) > 20 else "":
        code, _, _, is_complex, length = struct.unpack_from(f"{order}5I", start)
        name = start[20 : 20 + length]
        if code < 2000 and is_complex < 2 and name.endswith(b"\0") and name[:1].isalpha():
            return True
    return False


def _by_scipy(reader: Callable[..., Any], file: IO[bytes], **options: Any) -> Any:
    file.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the sparse type that a later SciPy will return
            return reader(file, **options)
    except NotImplementedError as error:
        raise ValueError("it is a .mat file of version 7.3; in MATLAB, save it again with -v7") from error
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can raise nearly anything, with raw bytes in the message
        raise ValueError("it is a .mat file that is damaged or cut short") from error


def _matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a variable, with MATLAB's names for them, such as Problem.A."""
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.kind in "biufc":
        yield name, value
    elif dtype.names and value.size == 1:
        for field in dtype.names:
            yield from _matrices(f"{name}.{field}", value.flat[0][field])


def read_matlab(file: IO[bytes], member: str | None, check: Check) -> np.ndarray:
    from scipy.io import loadmat, whosmat

    variables = [entry for entry in _by_scipy(whosmat, file) if not entry[0].startswith("__")]
    shapes = {name: shape for name, shape, kind in variables if kind not in _NOT_NUMBERS}
    structs = [name for name, _, kind in variables if kind == "struct"]
    loaded: dict[str, Any] = {}
    if structs and member not in shapes:  # their fields are not listed until they are read
        found = _by_scipy(loadmat, file, variable_names=structs)
        loaded = dict(pair for name in structs for pair in _matrices(name, found.get(name)))
    if not shapes and not loaded:
        raise ValueError("it holds no numeric matrix; cell arrays, tables and text are not read")
    sizes = {**shapes, **{name: value.shape for name, value in loaded.items()}}
    if (
        member is None and "Problem.A" in sizes
    ):  # the SuiteSparse collection, whose other arrays go with this one
        member = "Problem.A"
    not_scalars = [name for name, shape in sizes.items() if math.prod(shape) > 1]
    name = pick(not_scalars if member is None and not_scalars else list(sizes), member)
    if name in shapes:
        check(*shapes[name][:2])
        loaded = dict(_matrices(name, _by_scipy(loadmat, file, variable_names=[name]).get(name)))
    if name not in loaded:
        raise ValueError("the matrix in it is damaged")
    return loaded[name] if isinstance(loaded[name], np.ndarray) else dense(loaded[name], check)
