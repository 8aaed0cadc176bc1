"""How the native multiply cuts a tile for the caches and the threads. No choice here changes a bit."""

from __future__ import annotations

import functools
from typing import NamedTuple

from ..._model._arrays import DEPTH_STEP, ROW_STEP, round_up
from ._kernels import Kernel, core

# The kernel reads the same packed slab of b again for every strip, so a slab must fit the second-level cache easily.
_CHUNK_BYTES = 384 << 10


class Blocking(NamedTuple):
    """The sizes of the pieces that csrc/stages/multiply.hpp describes.

    A block has `rows` by `columns` panels of 16 rows. A slab has `chunk` panels, and is `depth` bytes deep.
    """

    rows: int
    columns: int
    chunk: int
    depth: int
    strassen_levels: int


def strassen_levels(kernel: Kernel, m: int, n: int, k: int, triangle: bool) -> int:
    """How many times over to apply Strassen's algorithm to an m x n x k product.

    Each level halves the sides and saves an eighth of the multiplying, but reads and writes more memory. The saving
    grows with the volume of the smallest products, and the cost only with their faces. So a level pays if those
    products keep a certain side, and a faster kernel needs a longer one. A triangle has half the volume, but
    its parts cost nearly as much to read and write.
    """
    side = 3 / (1 / m + 1 / n + 1 / k)  # of a cube with the same ratio of volume to faces
    if triangle:
        side /= 1.75
    least = 256 if kernel.rate < 32 else min(max(384, 4 * kernel.rate), 1536)
    # The third level adds up eight blocks for some operands, and so needs longer sides than the first two.
    return sum(side / 2**level >= shortest for level, shortest in enumerate((least, least, 2 * least), 1))


def _even(size: int, most: int, step: int = 1) -> int:
    """The size of the fewest equal parts that are at most about `most`."""
    return round_up(-(-size // -(-size // most)), step)


@functools.lru_cache(maxsize=1024)
def choose_blocking(
    kernel: Kernel,
    shape: tuple[int, int, int],
    sums: int,
    levels: int,
    sparse: bool,
    threads: int,
    work_bytes: int,
    wide: bool = False,
) -> tuple[Blocking, int]:
    """The blocking of a padded m x n x k tile, and the threads that `work_bytes` has room for.

    It starts from the largest useful blocks. It then halves their longest side until they fit the work buffer and
    there are enough of them to keep the threads busy. Only if the smallest block does not fit are threads given up.
    """
    m, n = (-(-(size // ROW_STEP) // 2**levels) for size in shape[:2])
    k = round_up(-(-shape[2] * (1 + wide) // 2**levels), DEPTH_STEP)
    packed_bytes = 1 if wide else kernel.element_bytes
    # Only a panel that is zero through a whole slab's depth is skipped, so sparse operands get shallow slabs.
    most_rows, most_columns, most_depth = 64, 132, 256 if sparse else 1024
    while True:
        rows, depth = _even(m, most_rows), _even(k, most_depth, DEPTH_STEP)
        # Kernels take two or three panels of b at once, so widths are multiples of those where they can be.
        columns = min(_even(n, most_columns, 3 if most_columns > 2 else 1), n)
        most_chunk = min(max(_CHUNK_BYTES // (ROW_STEP * depth * packed_bytes) // 6 * 6, 6), 48)
        chunk = min(_even(columns, most_chunk, 6), columns)
        blocking = Blocking(rows, columns, chunk, depth, levels)
        tasks = sums * 7**levels * -(-m // rows) * -(-n // columns)
        fits = threads * core.work_bytes(kernel.index, blocking, wide) <= work_bytes
        # With twelve tasks each, no thread waits long for the last one. Small blocks are slow, so fewer tasks are
        # accepted once blocks are down to 18 panels, or to 6 if there are under four tasks for each thread.
        if fits and (
            threads == 1 or tasks >= 12 * threads or max(rows, columns) <= (6 if tasks < 4 * threads else 18)
        ):
            return blocking, threads
        if not fits and depth > max(4 * ROW_STEP * max(rows, columns), DEPTH_STEP):
            most_depth = round_up(depth // 2, DEPTH_STEP)
        elif columns > rows:
            most_columns = -(-min(columns, most_columns) // 2)
        elif rows > 1:
            most_rows = -(-rows // 2)
        elif threads > 1:
            threads -= 1
        else:
            raise MemoryError(f"{work_bytes} bytes are too few for the smallest block")
