"""Reads a matrix from a file. The content decides the format, not the name. Nothing is ever unpickled."""

from __future__ import annotations

import math
import os
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ._common import CommandError, check_fits
from ._market import read_market

FORMATS = ".npy, .npz (FILE.npz:NAME picks one array) or Matrix Market, which may be gzipped"

_Check = Callable[[int, int], None]


def read_matrix(name: str, copies: int = 1) -> np.ndarray:
    """The file's matrix in float64, or an error before it is read if `copies` of it would not fit."""
    path, member = name, None
    if ":" in name and not os.path.exists(name) and os.path.isfile(name.rpartition(":")[0]):
        path, _, member = name.rpartition(":")
    try:
        with open(path, "rb") as file:
            matrix = _read(file, member, partial(check_fits, name, copies=copies))
        _check_real(matrix.shape, matrix.dtype)
        return np.asarray(matrix, np.float64).reshape(len(matrix), -1)
    except (OSError, EOFError, ValueError, OverflowError, zipfile.BadZipFile, zlib.error) as error:
        raise CommandError(f"cannot read {name}: {getattr(error, 'strerror', None) or error}") from error


def read_finite(name: str, copies: int) -> np.ndarray:
    """As `read_matrix`, for a command whose figures would mean nothing with Inf or NaN."""
    matrix = read_matrix(name, copies)
    if not np.isfinite(matrix).all():
        raise CommandError(f"{name} holds Inf or NaN; this command needs finite entries")
    return matrix


def _read(file: IO[bytes], member: str | None, check: _Check) -> np.ndarray:
    magic = file.read(6)
    file.seek(0)
    for start, module in ((b"\x1f\x8b", "gzip"), (b"BZh", "bz2")):  # a Python may be built without bz2
        if magic.startswith(start):
            with import_module(module).open(file) as unpacked:
                return _read(unpacked, member, check)
    if magic.startswith(b"PK"):
        return _read_npz(file, member, check)
    if member is not None:
        raise ValueError(f"only an .npz file holds named arrays; leave out ':{member}'")
    if magic.startswith(b"\x80"):
        raise ValueError("it looks like a pickle, which could run code; save the matrix with numpy.save")
    return _read_npy(file, check) if magic == npy.MAGIC_PREFIX else read_market(file, check)


def _check_real(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise ValueError(f"it holds {dtype} entries; expected real numbers of up to 64 bits")
    if len(shape) not in (1, 2) or not math.prod(shape):
        raise ValueError(f"it holds an array of shape {shape}; expected a matrix with at least one entry")


def _read_npy(file: IO[bytes], check: _Check) -> np.ndarray:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    _check_real(shape, dtype)
    check(shape[0], math.prod(shape[1:]))
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_npz(file: IO[bytes], member: str | None, check: _Check) -> np.ndarray:
    with zipfile.ZipFile(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise ValueError("it is a zip archive with no .npy array in it; unpack it first")
        if member is None and {"format", "shape", "data"} <= set(names):
            return _read_sparse(file, check)
        if member is None and len(names) == 1:
            member = names[0]
        if member not in names:
            raise ValueError(f"it holds the arrays {', '.join(names)}; pick one, as in FILE.npz:{names[0]}")
        with archive.open(f"{member}.npy") as array:
            return _read_npy(array, check)


def _read_sparse(file: IO[bytes], check: _Check) -> np.ndarray:
    import scipy.sparse

    file.seek(0)
    try:
        matrix = scipy.sparse.load_npz(file)
    except (KeyError, NotImplementedError, AttributeError, TypeError) as error:
        raise ValueError(
            f"it is not a sparse matrix as scipy.sparse.save_npz writes them ({error})"
        ) from error
    _check_real(matrix.shape, matrix.dtype)
    check(matrix.shape[0], math.prod(matrix.shape[1:]))
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # toarray trusts the indices
    return matrix.toarray()
