"""Loads the compiled core, and picks an int8 kernel that this CPU runs and that has proved exact on it."""

from __future__ import annotations

import ctypes
import functools
import importlib
import os
import warnings
from typing import Any, NamedTuple

import numpy as np

from ..._model._arrays import Host
from ..._model._moduli import WIDE
from ..._model._slices import one_of
from ..._model._update import FULL

# Matches kInterface in csrc/module.cpp.
_INTERFACE = 7
# The most rows of a that a kernel takes at once: kMostHeight panels, in csrc/kernels/kernel.hpp.
_STRIP_ROWS = 32


def _load() -> tuple[Any, str]:
    rebuild = "run `pip install .` in the source folder"
    try:
        module = importlib.import_module("_ozblas_core")
    except ImportError as error:
        try:
            return (
                None,
                f"{importlib.import_module('_ozblas_unbuilt').REASON}; mend that and install it again",
            )
        except ImportError:
            return None, f"the compiled core cannot be imported ({error}); {rebuild}"
    if module.INTERFACE != _INTERFACE:
        return None, f"the compiled core is from another version of ozblas; {rebuild}"
    return module, ""


core, WHY_MISSING = _load()


class Kernel(NamedTuple):
    """A row of csrc/kernels/table.cpp."""

    index: int  # type: ignore[assignment]
    name: str
    supported: bool
    element_bytes: int
    rate: int
    has_wide: bool  # whether it also multiplies the 16-bit residues of wide moduli


@functools.cache
def _kernels() -> dict[str, Kernel]:
    return {row[0]: Kernel(index, *row) for index, row in enumerate(core.kernels() if core else [])}


def supported_kernels() -> list[str]:
    """The names of the kernels that this CPU runs, fastest first."""
    return [name for name, kernel in _kernels().items() if kernel.supported]


@functools.cache
def widest_vectors() -> Kernel:
    """A kernel that stands for this CPU's widest vectors, in stages that run no int8 product."""
    return _kernels()[supported_kernels()[0]]


def check_kernel(name: Any) -> str:
    """Checks the `kernel` option."""
    if WHY_MISSING:
        raise ValueError(f"kernel={name!r} needs the native back end, but {WHY_MISSING}")
    return one_of("kernel, on this CPU,", name, *supported_kernels())


def _request_tiles() -> str:
    """Asks Linux for the AMX registers, for all threads of this process. Returns why not, or "".

    Without this the first tile instruction kills the process. It is not asked on import, because it raises
    the least size of every signal stack for good.
    """
    arch_prctl, request_permission, tile_data = map(ctypes.c_long, (158, 0x1023, 18))
    refused = ctypes.CDLL(None, use_errno=True).syscall(arch_prctl, request_permission, tile_data)
    return os.strerror(ctypes.get_errno()) if refused else ""


def _work(kernel: Kernel, blocking: tuple[int, ...]) -> Host:
    work = np.empty(core.work_bytes(kernel.index, blocking) + 64, np.uint8)
    return work[-work.ctypes.data % 64 :]


def _first_strip_times_all(kernel: Kernel, x: Host, chunk: int, step: int) -> Host:
    """x[:_STRIP_ROWS] @ x.T for bytes x, by kernel calls of `chunk` panels and `step` columns."""
    rows, depth = x.shape
    panels = x.astype(np.int8).reshape(-1, 16, depth // 4, 4).swapaxes(1, 2).reshape(1, rows, depth)
    a = panels[:, :_STRIP_ROWS]
    terms, sums = np.zeros((1, 4), np.int64), np.empty((a.shape[1], rows))
    blocking = _STRIP_ROWS // 16, rows // 16, chunk, step, 0
    work = _work(kernel, blocking)
    core.multiply(kernel.index, 1, a, panels, terms, None, None, sums[None], False, FULL, blocking, work)
    return sums


def _is_exact_modulo(kernel: Kernel, p: int) -> bool:
    """Runs the kernel for wide moduli on extreme and on mixed residues, at every width of its register tile."""
    depth, rows = 192, 6 * 16
    x = np.arange(rows * depth, dtype=np.int64).reshape(rows, depth) ** 2 // 7 % p
    x[:2] = [[p // 2], [p // 2 + 1]]
    panels = x.astype(np.uint16).reshape(-1, 16, depth // 2, 2).swapaxes(1, 2).reshape(1, rows, depth)
    b, tiles = panels.view(np.uint8), np.empty((1, 16, rows), np.uint16)
    job = b[:, :16], b, np.zeros((1, 4), np.int64), np.array([[p]], np.float32), tiles.view(np.uint8), None
    blocking = 1, 6, 5, 256, 0
    core.multiply(kernel.index, 1, *job, False, FULL, blocking, _work(kernel, blocking))
    return np.array_equal(tiles.reshape(-1, 16, 16).swapaxes(0, 1).reshape(16, rows), x[:16] @ x.T % p)


def _is_exact(kernel: Kernel) -> bool:
    """Runs the kernel on extreme and on mixed bytes, at every width of its register tile."""
    depth, rows = 192, 7 * 16
    x = (np.arange(rows * depth, dtype=np.int64) ** 2 // 7 % 256 - 128).reshape(rows, depth)
    x[:3] = x[16:19] = np.array([[-128], [127], [-127]])
    expected = x[:_STRIP_ROWS] @ x.T
    if not all(np.array_equal(_first_strip_times_all(kernel, x, n, 128), expected) for n in range(1, 8)):
        return False
    return not kernel.has_wide or all(_is_exact_modulo(kernel, p) for p in WIDE.moduli[:2])


@functools.cache
def select_kernel(name: str | None) -> Kernel:
    """The named kernel, or the fastest one that is permitted and passes its self-test."""
    for candidate in [name] if name else supported_kernels():
        if candidate == "amx" and (refusal := _request_tiles()):
            if name:
                raise RuntimeError(
                    f"kernel='amx' needs the tile registers, which Linux refused ({refusal}); "
                    "leave `kernel` out to get the next fastest"
                )
            continue
        if _is_exact(_kernels()[candidate]):
            return _kernels()[candidate]
        message = f"the {candidate} kernel gave wrong int8 products on this machine; please report this"
        if name:
            raise RuntimeError(message)
        warnings.warn(f"{message}. ozblas is using a slower one", RuntimeWarning, stacklevel=2)
    raise RuntimeError(
        "no native kernel is exact on this machine; use backend='numpy', and please report this"
    )
