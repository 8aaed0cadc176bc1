"""What a back end provides. It runs loops over arrays; every decision that changes bits is made above it."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, Protocol

from ._arrays import Array, Host
from ._dots import DotProducts
from ._pairwise import PairwiseSums
from ._recipe import Encoding, Recipe
from ._rows import RowFormulas
from ._update import Band, Update
from ._wide_loops import WideLoops


class Backend(DotProducts, PairwiseSums, Protocol):
    """The stages of a product. Operands are float64 with any strides and hold k along their last axis."""

    name: str
    #: The array module: NumPy, or one like it.
    xp: Any
    rows: RowFormulas
    #: None on a device.
    wide: WideLoops | None

    @property
    def workspace(self) -> int:
        """Bytes of scratch memory allowed. A back end's own temporaries take an eighth of it at most."""

    def from_host(self, x: Array) -> Array:
        """`x` in this back end's memory: `x` itself if it is there already."""

    def to_host(self, x: Array) -> Host:
        """`x` in the host's memory."""

    def updates_in_place(self, c: Array) -> bool:
        """Whether to write straight to `c`. If not, the caller stages the result in a new array."""

    def preferred(self, recipe: Recipe) -> Recipe:
        """The recipe for the same integer product that this back end runs fastest. It changes no bit."""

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
        """Fills `out`, of shape (planes, padded rows, padded depth), with the planes of ``x * scale``.

        The order within a plane is the back end's own. Inf and NaN may become any valid digits.
        On the host and with moduli, `x` may be a stack of words. Their digits are then added up, and there is no scale.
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

    def butterfly(self, x: Array, y: Array, encoding: Encoding) -> None:
        """Replaces x and y with x + y and x - y modulo each modulus. Both are planes, or both are sums."""

    def residues_to_host(self, sums: Array) -> Host:
        """The residues that `multiply` gave, in the host's memory and in the order of the entries."""

    def rebuild(self, sums: Array, weights: Host, limbs: Host) -> None:
        """Sets `limbs` to the integers that have the residues `sums`, given their `limb_weights`.

        `limbs` has contiguous rows, is not padded, and has room for every integer. Each limb is at most 2^31.
        """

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

        If ``update.c`` is a stack of three matrices, they get the product unrounded and no entry fails. The
        first two add up to within the third of it. The third is NaN where the entry is out of their range.
        """
