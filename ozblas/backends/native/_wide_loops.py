"""The native back end's loops on wide numbers."""

from __future__ import annotations

from collections.abc import Callable

from _ozblas_host.wide_types import Format

from ..._model._arrays import Host
from ._kernels import core


def _by_columns(x: Host) -> bool:
    return x.shape[-3] > 1 and abs(x.strides[-3]) < abs(x.strides[-2])


class NativeWideLoops:
    """The compiled side takes a view of each number's low half. `team` gives the kernel and threads for some work."""

    term_price = 3.0

    def __init__(self, team: Callable[[int], tuple[int, int]]) -> None:
        self._team = team

    def sizes(self, x: Host, form: Format, out: Host) -> None:
        low, out = (x[..., 0].swapaxes(-1, -2), out.swapaxes(-1, -2)) if _by_columns(x) else (x[..., 0], out)
        core.wide_sizes(*self._team(out.size), form.precision, low, out)

    def words(self, x: Host, form: Format, row_tops: Host, column_tops: Host, out: Host) -> None:
        if _by_columns(x):
            x, row_tops, column_tops, out = x.swapaxes(0, 1), column_tops, row_tops, out.swapaxes(1, 2)
        core.wide_words(*self._team(out.size), form.precision, x[..., 0], row_tops, column_tops, out)

    def round(self, limbs: Host, form: Format, rows: Host, columns: Host, out: Host, failed: Host) -> None:
        core.wide_round(*self._team(limbs.size), form.precision, limbs, rows, columns, out[..., 0], failed)

    def dots(
        self, a: Host, b: Host, sizes: tuple[Host, Host], form: Format, where: Host | None, out: Host
    ) -> None:
        team = self._team(out.size * (a.shape[-2] + 16))
        core.long_dots(
            *team, form.precision, a[..., 0], b[..., 0], *sizes, where, out[..., 0], None, None, None
        )

    def dot_limbs(
        self, a: Host, b: Host, sizes: tuple[Host, Host], grids: tuple[Host, Host], limbs: Host
    ) -> None:
        team = self._team(limbs[0].size * (a.shape[-2] + 16))
        core.long_dots(*team, 53, a[..., 0], b[..., 0], *sizes, None, None, limbs, *grids)
