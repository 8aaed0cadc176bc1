"""The product of two matrices of whole numbers, modulo 2^64.

Nothing is rounded, so there is no plan to choose and nothing to certify. The sums go straight to int64.
"""

from __future__ import annotations

import functools
import math
import time
from dataclasses import replace

import numpy as np

from .._model import _state
from .._model._arrays import ROW_STEP, Array, Host
from .._model._moduli import BYTES, balanced
from .._model._protocol import Backend
from .._model._recipe import Recipe, moduli_recipe, slices_recipe
from .._model._settings import Settings
from .._model._slices import Slices
from .._model._update import FULL, Band
from .._planning._plan import describe
from .._planning._planner import Strategy
from .._tiles._operand import Operand
from .._tiles._pipeline import IntegerProduct, integer_tiles
from . import _record

_ONE_SLICE = Slices(1, 1)
# The residues of this many entries are put together at a time, so that they stay in cache.
_STRIP_ENTRIES = 1 << 15


@functools.lru_cache(maxsize=64)
def _weights(moduli: tuple[int, ...]) -> tuple[Host, Host, int]:
    """The Chinese remainder theorem's weights modulo 2^64, the same over the moduli's product M, and M modulo 2^64."""
    product = math.prod(moduli)
    weights = [product // p * pow(product // p, -1, p) for p in moduli]
    wrapped = np.array([balanced(weight, 2**64) for weight in weights], np.int64)
    return wrapped, np.array([weight / product for weight in weights]), balanced(product, 2**64)


def _rebuild(backend: Backend, sums: Array, recipe: Recipe, out: Host) -> None:
    """Sets `out` to the integers that have these residues, modulo 2^64.

    Each is the weighted sum of its residues, less the nearest multiple of M. The moduli's capacity keeps it
    2^-21 M away from a tie between two multiples, and the floats that find the multiple err by under 2^-30 M.
    """
    wrapped, fractions, product = _weights(recipe.a.family.moduli[: recipe.sums])
    step = ROW_STEP * max(_STRIP_ENTRIES // (ROW_STEP * out.shape[1]), 1)
    for start in range(0, len(out), step):
        strip = out[start : start + step]
        residues = backend.residues_to_host(sums[:, start : start + step])[:, : len(strip), : out.shape[1]]
        multiples = np.rint(np.einsum("p,pij->ij", fractions, residues)).astype(np.int64)
        np.subtract(np.einsum("p,pij->ij", wrapped, residues), multiples * np.int64(product), out=strip)


def whole_bits(backend: Backend, x: Operand) -> int:
    """The bits of the largest magnitude among whole numbers."""
    return int(x.statistics(backend).top.max())


def wrapping_product(
    backend: Backend, a: Operand, b: Operand, band: Band, settings: Settings, out: Host | None = None
) -> Host:
    """``a @ b.T`` as int64, on the host and for nonempty operands. Entries outside `band` hold anything."""
    start = time.perf_counter()
    (m, k), n = a.x.shape, b.x.shape[0]
    bits = whole_bits(backend, a), whole_bits(backend, b)
    if max(bits) <= _ONE_SLICE.bits:
        recipe = slices_recipe(_ONE_SLICE, k)
    else:
        # No entry exceeds the product of the largest 2-norms, by the Cauchy-Schwarz inequality.
        sides = a.statistics(backend), b.statistics(backend)
        bound = math.prod(float(np.ldexp(rows.norm2, rows.top).max()) for rows in sides)
        recipe = moduli_recipe(BYTES.count(bound), *bits, bound)
    product = IntegerProduct(backend.preferred(recipe), np.zeros(m), np.zeros(n))

    c = np.empty((m, n), np.int64) if out is None else out
    with _state.own_arithmetic():
        with integer_tiles(backend, a, b, [product], band) as tiles:
            for tile in tiles:
                part = c[tile.rows, tile.columns]
                if recipe.a.moduli:
                    _rebuild(backend, tile.sums[0], product.recipe, part)
                else:
                    part[...] = tile.sums[0][0, : len(part), : part.shape[1]]
        if _record.is_open():
            strategy = Strategy(
                a, b, "integers are held exactly, and their product wraps around", recipe, bits=bits
            )
            plan = describe(
                backend, a, b, strategy, replace(settings, slices="exact", rtol=None), single=False
            )
            _record.add(_record.Call(m, n, k, plan, 0, time.perf_counter() - start, band != FULL))
    return c
