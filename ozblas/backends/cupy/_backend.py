"""The back end that runs cuBLAS's int8 products and the kernels in csrc/cuda/, on the current device and stream."""

from __future__ import annotations

import contextvars
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._model._arrays import DEPTH_STEP, ROW_STEP, Array, Host, round_up
from ..._model._limbs import rebuild_limbs
from ..._model._protocol import Backend
from ..._model._recipe import Encoding, Recipe
from ..._model._update import FULL, Band, Update
from ..._model._wide_loops import WideLoops
from ._dots import CupyDots
from ._launch import EXTRAS, MOST_TERMS, THREADS, WARP, WAY_OUT, Kernels, int8_product, load_cupy
from ._pairwise import CupyPairwise
from ._stages import lies_by_rows, parts, update_fields

# Some releases of cuBLAS refuse a side above 65,536, and one this long already runs at full speed.
_LONGEST_SIDE = 1 << 15
# A triangle is multiplied in up to 8 strips of at least this many rows, which skip up to 7/16 of the square.
_STRIP_ROWS = 1024
# Above the first count of rows, a product is cut into strips of the second, as GEMMul8 does for cuBLAS.
_UNCUT_ROWS, _CUT_ROWS = 12_288, 8192

# The devices that have passed their self-test.
_proven: dict[int, Kernels] = {}


def _strips(m: int, n: int, band: Band) -> Iterator[tuple[slice, slice]]:
    """Padded blocks of an m x n tile that cover the band."""
    height = m if m <= _UNCUT_ROWS else _CUT_ROWS
    if band != FULL:
        height = max(round_up(m // 8, ROW_STEP), _STRIP_ROWS)
    for top in range(0, m, height):
        bottom = min(top + height, m)
        left = max(top + band.low, 0) // ROW_STEP * ROW_STEP
        right = min(round_up(bottom + band.high, ROW_STEP), n)
        if left < right:
            yield slice(top, bottom), slice(left, right)


class CupyBackend(CupyDots, CupyPairwise):
    """Serves one call. Planes are row-major matrices of signed bytes.

    All memory is taken before the first tile of C is written: the scratch at once, and the buffer for each
    tile's row terms with the first tile, which is the largest.
    """

    wide: WideLoops | None = None

    def residues_to_host(self, sums: Array) -> Host:
        return self.to_host(sums)

    def rebuild(self, sums: Array, weights: Host, limbs: Host) -> None:
        rebuild_limbs(self.to_host(sums), weights, limbs)

    def updates_in_place(self, c: Array) -> bool:
        return isinstance(c, self.xp.ndarray)

    def preferred(self, recipe: Recipe) -> Recipe:
        return recipe

    @staticmethod
    def largest_tile(m: int, n: int, k: int) -> tuple[int, int, int]:
        return _LONGEST_SIDE, _LONGEST_SIDE, 2 * _LONGEST_SIDE

    @staticmethod
    def work_bytes(m: int, n: int, k: int) -> int:
        return 4 * m * n

    @contextmanager
    def scratch(self, size: int) -> Iterator[Array]:
        # The pool lends a freed block only to later work on the same stream, so nothing need be waited for.
        yield self.xp.empty(size, np.uint8)

    def scan(self, x: Array, scale: Host | None, norm_bits: int) -> Host:
        (m, k), by_rows = x.shape, lies_by_rows(x)
        out = np.zeros((6, m))
        out[1:3] = np.inf
        # A warp reads 32 neighbours in memory, and a thread up to 128 entries.
        height = THREADS // WARP if by_rows else WARP
        width = 128 * THREADS // height
        batch = max(self._allowed // 8 // out[:, :1].nbytes, THREADS) if m else 1
        for first in range(0, m, batch):
            rows = slice(first, first + batch)
            part, factors = self._send(out[:, rows], scale)
            blocks = parts(part.shape[1], height) * parts(k, width)
            for kernel in ("scan_extremes", "scan_norms"):
                self._launch(kernel, blocks, x[rows], factors, by_rows, height, width, norm_bits, part)
            out[:, rows] = self.to_host(part)
        return out

    def encode(self, x: Array, scale: Host | None, grid: Host, encoding: Encoding, out: Array) -> None:
        factors, grids, table = self._send(scale, grid, encoding.table if encoding.moduli else None)
        digits = encoding.digits, encoding.bits, encoding.nearest, encoding.magnitude
        blocks = out.shape[1] // ROW_STEP * (out.shape[2] // DEPTH_STEP)
        self._launch("encode", blocks, x, factors, lies_by_rows(x), grids, *digits, table, out)

    def planes_part(self, planes: Array, rows: slice, depth: slice) -> Array:
        bottom, right = round_up(rows.stop, ROW_STEP), round_up(depth.stop, DEPTH_STEP)
        return planes[:, rows.start : bottom, depth.start : right]

    def multiply(
        self,
        a: Array,
        b: Array,
        recipe: Recipe,
        out: Array,
        work: Array,
        *,
        accumulate: bool,
        band: Band,
        sparse: bool,
    ) -> None:
        (_, m, k), n = a.shape, b.shape[1]
        product = work[: 4 * m * n].view(np.int32).reshape(m, n)
        strips, handle = list(_strips(m, n, band)), self._device.cublas_handle
        kernel = "fold_residues" if recipe.a.moduli else "fold_levels"
        blocks = parts(m, THREADS // WARP) * parts(n, 4 * WARP)
        started = -1
        # cuBLAS itself adds up the products of one sum and shift, as many as int32 is sure to hold.
        for (index, shift), group in itertools.groupby(
            recipe.terms.tolist(), lambda term: (term[0], term[3])
        ):
            modulus = int(recipe.a.table[index, 0]) if recipe.a.moduli else 0
            parameters = (modulus, 2**32 // modulus) if modulus else (shift, 0)
            while run := list(itertools.islice(group, MOST_TERMS // k)):
                for (place, (_, i, j, _)), (rows, columns) in itertools.product(enumerate(run), strips):
                    int8_product(handle, a[i, rows], b[j, columns], product[rows, columns], add=place > 0)
                self._launch(
                    kernel, blocks, product, out[index], accumulate or index == started, *band, *parameters
                )
                started = index

    def butterfly(self, x: Array, y: Array, encoding: Encoding) -> None:
        (table,) = self._send(encoding.table)
        blocks = parts(x.shape[1], THREADS // WARP) * parts(x.shape[2], 4 * WARP)
        self._launch("butterfly", blocks, x, y, x.dtype == np.int8, table)

    def decode(
        self,
        sums: Array,
        recipe: Recipe,
        rows: Host,
        columns: Host,
        magnitudes: Array | None,
        update: Update,
        exact: bool,
        failed: Array,
    ) -> int:
        weights, exponents, failures, *terms = self._send(
            recipe.weights, recipe.exponents, np.zeros(1, np.uint64), rows, columns
        )
        residues_or_levels = (sums, None) if recipe.a.moduli else (None, sums)
        limbs = (
            weights,
            recipe.inverse,
            recipe.limit,
            exponents,
            recipe.limb_bits,
            recipe.sequential,
            recipe.wide,
        )
        blocks = parts(failed.shape[0], THREADS // WARP) * parts(failed.shape[1], WARP)
        outputs = *update_fields(update), failed, failures
        self._launch("decode", blocks, *residues_or_levels, *limbs, exact, *terms, magnitudes, *outputs)
        return int(self.to_host(failures)[0])

    def converted(self, x: Array, dtype: np.dtype[Any]) -> Array:
        """A copy of `x`, real or complex, in the other of single and double precision."""
        flipped = x.flags.f_contiguous and not x.flags.c_contiguous
        source = self.xp.ascontiguousarray(x.T if flipped else x).reshape(-1)
        result = self.xp.empty(x.size, dtype)
        widen = dtype.itemsize > x.itemsize
        singles, doubles = (source, result) if widen else (result, source)
        if x.size:
            singles, doubles = singles.view(np.uint32), doubles.view(np.float64)
            self._launch("convert", parts(doubles.size, THREADS), singles, doubles, widen)
        return result.reshape(x.shape[::-1]).T if flipped else result.reshape(x.shape)


def _prove(cupy: Any, failures: Callable[[Backend], list[str]]) -> Kernels:
    """The current device's kernels, once it has computed known results exactly."""
    device = cupy.cuda.Device()
    if cupy.cuda.runtime.is_hip or int(device.compute_capability) < 61:
        raise RuntimeError(
            f"GPU {device.id} has no int8 products in cuBLAS, which need an NVIDIA GPU of compute capability "
            f"6.1 or more (7.5 for tensor cores); choose another with cupy.cuda.Device, {WAY_OUT}"
        )
    try:
        kernels = Kernels(cupy)
        wrong = failures(CupyBackend(cupy, kernels, 64 << 20))
    except MemoryError:
        raise
    except Exception as error:  # NVRTC's, cuBLAS's and the loader's errors have no other base in common
        extra = EXTRAS
        if int(device.compute_capability) < 75:
            extra = "the extra cuda12, as CUDA 13 does not support this GPU whatever the driver"
        raise RuntimeError(
            f"GPU {device.id} cannot run ozblas's kernels or cuBLAS's int8 products ({error}); "
            f"install the CUDA libraries with {extra}, {WAY_OUT}"
        ) from error
    if wrong:
        raise RuntimeError(
            f"GPU {device.id} failed ozblas's self-test ({'; '.join(wrong)}). Releases of cuBLAS before 13.0 "
            f"Update 1 have given wrong int8 products: update it and report `ozblas selftest`, {WAY_OUT}"
        )
    return kernels


def cupy_backend(
    workspace: int, device_arrays: Sequence[Array], failures: Callable[[Backend], list[str]]
) -> CupyBackend:
    """The back end on the current device, which `_device.follows_arrays` has made that of `device_arrays`.

    `failures` is the self-test, which runs once on each device.
    """
    cupy = load_cupy()
    current = cupy.cuda.Device().id
    if others := {x.device.id for x in device_arrays} - {current}:  # in a Dask task
        raise ValueError(
            f"an array is on GPU {min(others)}, but this thread's current device is GPU {current}; "
            "give each worker the one GPU that holds its blocks"
        )
    if current not in _proven:
        # In a new context, the caller's records and options know nothing of the test's products.
        _proven[current] = contextvars.Context().run(_prove, cupy, failures)
    return CupyBackend(cupy, _proven[current], workspace)
