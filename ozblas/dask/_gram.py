"""The exact Gram matrix of some rows of [A B], which is all that a least-squares fit needs of them."""

from __future__ import annotations

import functools
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from _ozblas_host.float_mode import in_default_mode

from .._api._arguments import on_device
from .._api._backends import host_backend
from .._engine._exact_product import exact_integers
from .._model import _state
from .._model._arrays import Array, Host
from .._model._limbs import LIMB_BITS
from .._model._settings import Settings
from .._tiles._operand import Operand

# A block is read in pieces of about this many entries, which stay in cache and bound the task's own memory.
_PIECE_ENTRIES = 1 << 20


@dataclass(repr=False)
class Gram:
    """Z^T Z for real Z, as ``integers[i, j] * 2**(exponents[i] + exponents[j])``. A complex column counts as two.

    `largest` has each column's largest magnitude, or infinity if the column is not finite.
    """

    integers: Host
    exponents: Host
    largest: Host

    def __sizeof__(self) -> int:
        """Dask's scheduler places tasks, and its workers spill, by this size."""
        return self.integers.size * (8 + max(map(sys.getsizeof, self.integers.diagonal())))

    def in_units(self, exponents: Host) -> Host:
        """The integers for finer units."""
        shifts = self.exponents - exponents
        return self.integers << np.add.outer(shifts, shifts).astype(object)

    def plus(self, other: Gram) -> Gram:
        exponents = np.minimum(self.exponents, other.exponents)
        integers = self.in_units(exponents) + other.in_units(exponents)
        return Gram(integers, exponents, np.maximum(self.largest, other.largest))

    def of_complex_columns(self) -> tuple[tuple[Host, Host], Host, Host]:
        """The real and imaginary parts of Z^H Z, with the exponents and sizes of the complex columns."""
        exponents = self.exponents.reshape(-1, 2).min(axis=1)
        g = self.in_units(exponents.repeat(2))
        parts = g[0::2, 0::2] + g[1::2, 1::2], g[0::2, 1::2] - g[1::2, 0::2]
        return parts, exponents, self.largest.reshape(-1, 2).max(axis=1)


def _of_piece(a: Host, b: Host, dtype: np.dtype[Any], settings: Settings) -> Gram:
    z = np.concatenate([a, b], axis=1, out=np.empty((len(a), a.shape[1] + b.shape[1]), dtype))
    backend, columns = host_backend(settings), Operand(z.view(np.float64).T)
    limbs, grid, _ = exact_integers(backend, columns, columns, settings)
    integers = functools.reduce(
        lambda high, low: (high << LIMB_BITS) + low, (x.astype(np.int64).astype(object) for x in limbs[::-1])
    )
    sizes = columns.statistics(backend)
    # A column of zeros gets a unit above every float, so that it never makes another piece's unit finer.
    return Gram(
        integers, np.where(sizes.count > 0, grid, 1024), np.where(sizes.special, np.inf, sizes.largest)
    )


@in_default_mode
def of_blocks(dtype: np.dtype[Any], settings: Settings, a: Array, b: Array) -> Gram:
    """The task for one block of rows, which is not empty."""
    a, b = (x.get() if on_device(x) else x for x in (a, b))
    width = a.shape[1] + b.shape[1]
    height = max(_PIECE_ENTRIES // width, 16 * width)
    pieces = (slice(top, top + height) for top in range(0, len(a), height))
    with _state.own_arithmetic():
        return functools.reduce(Gram.plus, (_of_piece(a[rows], b[rows], dtype, settings) for rows in pieces))


def add(*grams: Gram) -> Gram:
    """The task that adds up Gram matrices. Nothing rounds, so their order does not matter."""
    return functools.reduce(Gram.plus, grams)
