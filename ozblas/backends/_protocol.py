"""What a back end provides. It runs loops over arrays; every decision that changes bits is made above it."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy.typing as npt

if TYPE_CHECKING:
    from .._recipe import Encoding, Recipe

#: An array in a back end's own memory, and one in the host's.
Array = Any
Host = npt.NDArray[Any]

#: Planes and sums are padded with zeros to multiples of these.
ROW_STEP, DEPTH_STEP = 16, 64

_FAR = 1 << 60


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


class Band(NamedTuple):
    """The entries (i, j) with ``low <= j - i <= high``."""

    low: int
    high: int

    def within(self, rows: slice, columns: slice) -> Band | None:
        """The band in a tile's own coordinates: `FULL` if it covers the tile, and None if it misses it."""
        least, most = columns.start - (rows.stop - 1), (columns.stop - 1) - rows.start
        if self.low <= least and most <= self.high:
            return FULL
        if most < self.low or self.high < least:
            return None
        offset = columns.start - rows.start
        return Band(self.low - offset, self.high - offset)


FULL, LOWER, UPPER = Band(-_FAR, _FAR), Band(-_FAR, 0), Band(0, _FAR)


class Update(NamedTuple):
    """``c = alpha * product + beta * c`` on the entries in `band`, for nonzero alpha.

    `c` is float64 with any strides, and is not read if beta is 0. With `single`, results are rounded to
    float32. A NaN is written as ``numpy.nan``, and an exact zero as +0.
    """

    alpha: float
    beta: float
    c: Array
    single: bool = False
    band: Band = FULL

    def split_alpha(self) -> tuple[float, int]:
        """alpha as ``fraction * 2**exponent`` with ``1 <= |fraction| < 2``, or as it is if not finite."""
        fraction, exponent = math.frexp(self.alpha)
        return 2 * fraction, exponent - 1

    def transposed(self) -> Update:
        band = Band(-self.band.high, -self.band.low)
        return Update(self.alpha, self.beta, self.c.swapaxes(-1, -2), self.single, band)

    def tile(self, rows: slice, columns: slice) -> Update:
        """The part of the update on a tile that meets the band."""
        band = self.band.within(rows, columns)
        assert band is not None
        return Update(self.alpha, self.beta, self.c[rows, columns], self.single, band)


class Backend(Protocol):
    """The stages of a product. Operands are float64 with any strides and hold k along their last axis."""

    name: str
    #: The array module: NumPy, or one like it.
    xp: Any

    @property
    def workspace(self) -> int:
        """Bytes of scratch memory allowed. A back end's own temporaries take an eighth of it at most."""

    def from_host(self, x: Array) -> Array:
        """`x` in this back end's memory: `x` itself if it is there already."""

    def to_host(self, x: Array) -> Host:
        """`x` in the host's memory."""

    def updates_in_place(self, c: Array) -> bool:
        """Whether to write straight to `c`. If not, the caller stages the result in a new array."""

    def largest_tile(self, m: int, n: int, k: int) -> tuple[int, int, int]:
        """The tile beyond which more memory brings no speed. Its depth is below 2**17."""

    def work_bytes(self, m: int, n: int, k: int) -> int:
        """The size of `multiply`'s `work` for tiles up to this padded size."""

    def scratch(self, size: int) -> AbstractContextManager[Array]:
        """`size` bytes as a uint8 array, aligned to 64."""

    def scan(self, x: Array, scale: Host | None, norm_bits: int) -> Host:
        """Six statistics of each row of ``x * scale``, as an array of shape (6, rows).

        They are the largest magnitude (infinity if an entry is not finite), the smallest nonzero one, the
        value of the lowest bit set, the count of nonzero entries, and the sums of f and of f**2, where
        ``f = floor(|x| * 2**(norm_bits - top))`` and top is frexp's exponent of the largest magnitude.
        Only the first need be right for a row that is zero or not finite.
        """

    def encode(self, x: Array, scale: Host | None, grid: Host, encoding: Encoding, out: Array) -> None:
        """Fills `out`, int8 of shape (planes, padded rows, padded depth), with the planes of ``x * scale``.

        The order within a plane is the back end's own. Inf and NaN may become any valid digits.
        """

    def planes_part(self, planes: Array, rows: slice, depth: slice) -> Array:
        """A view of what `encode` would give for a part of x that starts at multiples of the steps."""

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
        """Sets `out`, of shape (sums, padded m, padded n), to the recipe's sums, or adds them to it.

        Entries outside `band` may be skipped. `sparse` hints that the planes have blocks of zeros.
        The order within a plane of residues is the back end's own.
        """

    def residues_to_host(self, sums: Array) -> Host:
        """The residues that `multiply` gave, in the host's memory and in the order of the entries."""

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
        """Updates the entries that it can vouch for. Sets `failed` to 1 for the rest, and returns their count.

        `rows` and `columns` are `RowTerms`. Unless `exact`, a certified entry gets the plain update, where
        that stays in range. Any other gets the correctly rounded update, if that is the same throughout its
        error interval. An entry whose error is 0 never fails.
        """

    def direct(
        self, a: Array, b: Array, update: Update, where: Array | None = None, finite: bool = False
    ) -> None:
        """The correctly rounded update with ``a @ b.T``, or with each product of two equally long stacks.

        `where` is a uint8 mask of the entries to update, and may be overwritten. Any dimension may be 0.
        `finite` vouches that b has no Inf or NaN, so that what meets only zeros of a need not be read.
        """
