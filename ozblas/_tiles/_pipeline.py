"""Encode and multiply, tile by tile, in scratch memory that is taken once and stays under `workspace`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._model._arrays import DEPTH_STEP, ROW_STEP, Array, Host, round_up
from .._model._protocol import Backend
from .._model._recipe import MAGNITUDES, Encoding, Recipe
from .._model._update import FULL, Band
from ._operand import Operand

# Tiles get this share of the workspace. The rest is for a back end's temporaries and a staged result.
_SHARE = 0.625
# Above this share of zeros in the operands, skipping them saves more than Strassen's algorithm does.
_SPARSE = 0.4


class IntegerProduct(NamedTuple):
    """The exact product of two operands, each row rounded to a multiple of ``2**grid``."""

    recipe: Recipe
    grid_a: Host
    grid_b: Host

    @classmethod
    def of_magnitudes(cls, backend: Backend, a: Operand, b: Operand) -> IntegerProduct:
        return cls(MAGNITUDES, a.statistics(backend).magnitude_grid, b.statistics(backend).magnitude_grid)


class Tile(NamedTuple):
    """A finished tile. Its arrays are padded, and are overwritten by the next one."""

    rows: slice
    columns: slice
    sums: list[Array]  # one for each product asked for
    mask: Array  # spare bytes, one an entry, not padded


def _stack_bytes(count: int, rows: int, columns: int, itemsize: int = 1) -> int:
    """Large planes lie 256 bytes more than whole pages apart.

    They then fall in different sets of a CPU's cache, and keep the alignment that cuBLAS likes best.
    """
    size = rows * columns * itemsize
    return count * (round_up(size, 4096) + 256 if size > 4096 else size)


def _planes_bytes(encoding: Encoding, rows: int, depth: int) -> int:
    return _stack_bytes(encoding.planes, rows, depth, np.dtype(encoding.plane_type).itemsize)


def _stack(buffer: Array, count: int, rows: int, columns: int, dtype: Any) -> Array:
    used = buffer[: _stack_bytes(count, rows, columns, np.dtype(dtype).itemsize)].view(dtype)
    return used.reshape(count, -1)[:, : rows * columns].reshape(count, rows, columns)


@functools.lru_cache(maxsize=256)
def _buffer_sizes(recipes: tuple[Recipe, ...], m: int, n: int, k: int, work_bytes: int) -> tuple[int, ...]:
    """The mask and the back end's work, then for each recipe the planes of a and of b, and the sums."""
    sizes = [m * n, work_bytes]
    for recipe in recipes:
        sizes += [_planes_bytes(recipe.a, m, k), _planes_bytes(recipe.b, n, k)]
        sizes.append(_stack_bytes(recipe.sums, m, n, np.dtype(recipe.sum_type).itemsize))
    return tuple(round_up(size, 256) for size in sizes)


def _tiling(
    backend: Backend, recipes: tuple[Recipe, ...], shape: tuple[int, int, int]
) -> tuple[list[int], tuple[int, ...]]:
    """A tile's shape and `_buffer_sizes`. Cuts the longest side into one more even part until they fit."""
    steps = ROW_STEP, ROW_STEP, DEPTH_STEP
    limits = list(backend.largest_tile(*shape))
    while True:
        parts = [-(-size // limit) for size, limit in zip(shape, limits, strict=True)]
        tile = [
            round_up(-(-size // count), step) for size, count, step in zip(shape, parts, steps, strict=True)
        ]
        sizes = _buffer_sizes(recipes, *tile, backend.work_bytes(*tile))
        if sum(sizes) <= backend.workspace * _SHARE or tuple(tile) == steps:
            return tile, sizes
        cuttable = [axis for axis in range(3) if tile[axis] > steps[axis]]
        axis = max(cuttable, key=tile.__getitem__)
        limits[axis] = tile[axis] - steps[axis]


class _Encoder:
    """The planes of one operand. It encodes a tile again only when it has moved on from it."""

    def __init__(
        self, backend: Backend, operand: Operand, grid: Host, encoding: Encoding, buffer: Array
    ) -> None:
        self._backend, self._operand, self._encoding, self._buffer = backend, operand, encoding, buffer
        self._grid = np.asarray(grid, np.float64)
        self._held: tuple[slice, slice] | None = None
        self._planes = self._whole = None

    def keep_whole(self) -> None:
        """Has a prepared operand store all its planes, or takes those that it has."""
        store, x = self._operand.planes, self._operand.x
        if store is None:
            return
        slot = f"{self._backend.name} {self._encoding.magnitude}"
        key = self._encoding, self._grid.tobytes()
        stored_key, self._whole = store.get(slot, (None, None))
        if stored_key != key:
            size = _planes_bytes(
                self._encoding, round_up(x.shape[0], ROW_STEP), round_up(x.shape[1], DEPTH_STEP)
            )
            self._whole = self._encode(slice(None), slice(None), self._backend.xp.empty(size, np.uint8))
            store[slot] = key, self._whole

    def is_twin(self, other: _Encoder) -> bool:
        """Whether the two make the same planes, as they do for a matrix times its own transpose."""
        return (
            self._operand is other._operand
            and self._encoding == other._encoding
            and np.array_equal(self._grid, other._grid)
        )

    def planes(self, rows: slice, depth: slice) -> Array:
        if self._whole is not None:
            return self._backend.planes_part(self._whole, rows, depth)
        if self._held != (rows, depth):
            self._held, self._planes = (rows, depth), self._encode(rows, depth, self._buffer)
        return self._planes

    def _encode(self, rows: slice, depth: slice, buffer: Array) -> Array:
        x, scale = self._operand.part(rows, depth), self._operand.scale
        shape = round_up(x.shape[-2], ROW_STEP), round_up(x.shape[-1], DEPTH_STEP)
        out = _stack(buffer, self._encoding.planes, *shape, self._encoding.plane_type)
        backend, encoding, grid = self._backend, self._encoding, self._grid[rows]
        if not encoding.is_complex:
            backend.encode(x, None if scale is None else scale[depth], grid, encoding, out)
            return out
        for part, own, planes in zip((x.real, x.imag), encoding.parts, _halves(out), strict=True):
            backend.encode(part, None, grid, own, planes)
        if encoding.moduli:
            backend.butterfly(*_halves(out), encoding)
        return out


def _halves(stack: Array) -> tuple[Array, Array]:
    return stack[: len(stack) // 2], stack[len(stack) // 2 :]


def _real_products(
    a: Array, b: Array, recipe: Recipe, out: Array
) -> list[tuple[Array, Array, Recipe, Array]]:
    """The first arguments of `Backend.multiply`. Complex residues are two independent halves."""
    if not (recipe.a.is_complex and recipe.a.moduli):
        return [(a, b, recipe, out)]
    return [(x, y, recipe.half, z) for x, y, z in zip(*map(_halves, (a, b, out)), strict=True)]


def _spans(size: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


@contextmanager
def integer_tiles(
    backend: Backend, a: Operand, b: Operand, products: Sequence[IntegerProduct], band: Band = FULL
) -> Iterator[Iterator[Tile]]:
    """Takes all the memory for `products` of two nonempty operands, and gives the tiles that meet `band`."""
    (m, k), n = a.x.shape, b.x.shape[0]
    recipes = tuple(product.recipe for product in products)
    (height, width, depth), sizes = _tiling(backend, recipes, (m, n, k))
    nonzeros = a.statistics(backend).summary.nonzeros * b.statistics(backend).summary.nonzeros
    sparse = nonzeros < (1 - _SPARSE) * (m * k) * (n * k) * (4 if recipes[0].a.is_complex else 1)

    with backend.scratch(sum(sizes)) as scratch:
        ends = itertools.accumulate(sizes)
        mask, work, *buffers = (scratch[end - size : end] for size, end in zip(sizes, ends, strict=True))
        encoders = [
            (
                _Encoder(backend, a, grid_a, recipe.a, buffers[3 * i]),
                _Encoder(backend, b, grid_b, recipe.b, buffers[3 * i + 1]),
            )
            for i, (recipe, grid_a, grid_b) in enumerate(products)
        ]
        for left, right in encoders:
            left.keep_whole()
            right.keep_whole()

        def tile(rows: slice, columns: slice, part: Band) -> Tile:
            shape = rows.stop - rows.start, columns.stop - columns.start
            padded = round_up(shape[0], ROW_STEP), round_up(shape[1], ROW_STEP)
            sums = [_stack(buffers[3 * i + 2], r.sums, *padded, r.sum_type) for i, r in enumerate(recipes)]
            for recipe, (left, right), out in zip(recipes, encoders, sums, strict=True):
                source = right if rows == columns and left.is_twin(right) else left
                for span in _spans(k, depth):
                    planes = source.planes(rows, span), right.planes(columns, span)
                    for product in _real_products(*planes, recipe, out):
                        backend.multiply(*product, work, accumulate=span.start > 0, band=part, sparse=sparse)
            return Tile(rows, columns, sums, mask[: shape[0] * shape[1]].reshape(shape))

        yield (
            tile(rows, columns, part)
            for columns in _spans(n, width)
            for rows in _spans(m, height)
            if (part := band.within(rows, columns)) is not None
        )
