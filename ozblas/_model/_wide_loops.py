"""The part of a host back end that reads and writes wide numbers, and adds up products in long integers."""

from __future__ import annotations

from typing import Protocol

from _ozblas_host.wide_types import Format

from ._arrays import Host

#: What `sizes` gives a zero, and Inf or NaN.
ZERO_SIZE, SPECIAL_SIZE = -(1 << 20), 1 << 24
#: `words` scales no entry by less than this power of two, so that no word underflows.
DEEPEST = -800


class WideLoops(Protocol):
    """Wide arrays come as their aligned `halves`, and are not empty. A float64 array comes with a last axis of 1."""

    #: The nanoseconds that one term of a dot product roughly takes. It decides no bit.
    term_price: float

    def sizes(self, x: Host, form: Format, out: Host) -> None:
        """Sets the int32 `out` to the exponent fields of a matrix or stack, with 1 for a subnormal number.

        A number of size s is below ``2**(s + form.minexp)``.
        """

    def words(self, x: Host, form: Format, row_tops: Host, column_tops: Host, out: Host) -> None:
        """Sets `out` to words that add up to ``x / 2**(row_tops[i] + column_tops[j] + form.minexp)``.

        No size may exceed the sum of its two int32 tops. One that is over `DEEPEST` below it is raised to that.
        Inf and NaN give a first word that is not finite.
        """

    def round(self, limbs: Host, form: Format, rows: Host, columns: Host, out: Host, failed: Host) -> None:
        """Rounds integers of up to 64 limbs. Sets `failed` to 1 where their errors leave that in doubt, else to 0.

        `rows` and `columns` each hold an exponent, a step and a norm. An entry's unit has the sum of its exponents,
        and its error is at most each one's step times the other's norm, added up. A NaN there fails it.
        """

    def dots(
        self, a: Host, b: Host, sizes: tuple[Host, Host], form: Format, where: Host | None, out: Host
    ) -> None:
        """The correctly rounded ``a @ b.T`` for two equally long stacks, whose `sizes` have contiguous rows.

        `where` is a uint8 mask of the entries to write, for stacks of one.
        """

    def dot_limbs(
        self, a: Host, b: Host, sizes: tuple[Host, Host], grids: tuple[Host, Host], limbs: Host
    ) -> None:
        """Puts the exact ``a @ b.T`` of float64 matrices into `limbs`, which start as zeros.

        Each row is a multiple of 2 to its int32 grid. An entry with a term that is not finite stays zero.
        """
