"""The part of a back end's protocol that multiplies in floating point, without int8 products."""

from __future__ import annotations

from typing import Protocol

from ._arrays import Array
from ._update import Update

#: The `dot_price` of a nominal CPU.
CPU_DOT_PRICE = 60.0


class DotProducts(Protocol):
    """Operands are float64 with any strides and hold k along their last axis."""

    @property
    def dot_price(self) -> float:
        """How many int8 multiply-adds take as long as one nonzero term of `direct`.

        Only plans for ``"exact"`` may depend on it, because there every plan gives the same bits.
        """

    def direct(
        self,
        a: Array,
        b: Array,
        update: Update,
        where: Array | None = None,
        finite: bool = False,
        sparse: bool = False,
    ) -> None:
        """The correctly rounded update with ``a @ b.T``, or with each product of two equally long stacks.

        `where` is a uint8 mask of the entries to update, and may be overwritten. Any dimension may be 0.
        `finite` vouches that b has no Inf or NaN, so that what meets only zeros of a need not be read.
        `sparse` hints that `a` is mostly zeros. It goes with one product and no mask.
        """

    def complex_direct(
        self, a: Array, b: Array, conjugate: tuple[bool, bool], alpha: complex, beta: complex, c: Array
    ) -> bool:
        """The correctly rounded ``c = alpha * a @ b.T + beta * c`` for complex128 matrices, or their conjugates.

        It is only a shortcut. A back end that has no loop for these arrays returns False, and leaves `c` alone.
        """
