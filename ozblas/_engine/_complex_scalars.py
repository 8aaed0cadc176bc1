"""Updates with a complex alpha or beta, in which each part of the result depends on both parts of the product.

Under "exact", intervals settle nearly every entry, and the last few get an exact sum.
"""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from .._model import _state
from .._model._arrays import Array, Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._model._update import Update
from .._planning._route import route_by_shape
from .._tiles._complex import LeftFactor, RightFactor
from . import _record
from ._complex import choose, paired_recipe, paired_tiles, report, run_complex
from ._complex_exact import Scalars, by_exact_sums
from ._complex_intervals import Intervals, times
from ._exact_product import has_bands

# A product that complex scalars will multiply is kept this much too large, so that what underflow takes
# from it does not matter. Parts of alpha in the range below divide by it exactly, and stay under 1/16.
_HEADROOM, _MODERATE = 2.0**64, (2.0**-900, 2.0**60)
# If a larger share of the entries stays open, exact int8 products are faster than dot products.
_MOST_OPEN = 1 / 32
# Two floats cost dot products several times as much as one, so int8 products pay from this few rows and columns.
_LEAST_INT8_SIDE = 32
# With a side this short, passes over the factors or the result take most of the time, so only one is made.
_THIN_SIDE = 31


class ComplexUpdate:
    """``c = alpha * a @ b.T + beta * c``, where `c` is contiguous and holds real and imaginary parts in turn."""

    def __init__(
        self, backend: Backend, alpha: complex, beta: complex, c: Array, single: bool, settings: Settings
    ) -> None:
        self._backend, self._xp, self._settings = backend, backend.xp, settings
        self._alpha, self._beta, self._c, self._single = alpha, beta, c, single
        self._scalars = Scalars(alpha, beta, single)
        self._intervals = Intervals(backend, self._scalars, c)

    def run(self, a: LeftFactor, b: RightFactor) -> None:
        if not self._c.size:
            return
        with _state.own_arithmetic():
            if self._settings.slices == "exact" and a.shape[1]:
                self._round_once(a, b)
            elif not self._is_moderate():
                self._c[...] = self._by_exact_sums(a, b, self._c)
            elif not self._estimate(a, b):
                still_open = np.ones((len(a.z), len(b.z)), bool)
                if has_bands(self._backend, a, b):
                    self._intervals.by_dots(a, b, still_open)
                self._finish(a, b, still_open)

    def _is_moderate(self) -> bool:
        parts = self._alpha.real, self._alpha.imag
        return all(_MODERATE[0] <= abs(part) <= _MODERATE[1] for part in parts if part)

    def _estimate(self, a: LeftFactor, b: RightFactor) -> bool:
        """Rounds the update once, with the product as the settings give it. Declines if a result is not finite."""
        backend, alpha, xp = self._backend, self._alpha, self._xp
        result = xp.zeros(self._c.shape)
        run_complex(backend, a, b, Update(_HEADROOM, 0.0, result), self._settings)
        terms = xp.concatenate([result.reshape(-1, 2), self._c.reshape(-1, 2)], axis=1)
        scalars = np.hstack([np.array(times(alpha)) / _HEADROOM, times(self._beta)])
        backend.direct(
            terms, backend.from_host(scalars), Update(1.0, 0.0, result.reshape(-1, 2), self._single)
        )
        if not xp.isfinite(result).all():
            return False
        self._c[...] = result
        return True

    def _round_once(self, a: LeftFactor, b: RightFactor) -> None:
        backend, start = self._backend, time.perf_counter()
        product = Update(1.0, 0.0, self._c, self._single)
        settings = self._settings
        small = route_by_shape(a.shape[0], *b.shape, self._single, settings)
        if small and min(*a.z.shape, len(b.z)) <= _THIN_SIDE and self._in_one_pass(a, b):
            if _record.is_open():
                report(backend, a, b, choose(backend, a, b, product, settings), product, settings, 0, start)
            return
        if small and min(len(a.z), len(b.z)) >= _LEAST_INT8_SIDE:
            settings = replace(settings, scheme="moduli")
        strategy = choose(backend, a, b, product, settings)
        still_open = np.ones((len(a.z), len(b.z)), bool)
        if recipe := paired_recipe(backend, strategy):
            with paired_tiles(backend, strategy, recipe) as tiles:
                for rows, columns, parts, spare in tiles:
                    c = self._c[rows, 2 * columns.start : 2 * columns.stop]
                    self._intervals.by_tile(parts, spare, c, still_open[rows, columns])
        count = int(np.count_nonzero(still_open))
        few = count <= _MOST_OPEN * still_open.size
        if count and (strategy.recipe is None or few or has_bands(backend, a, b)):
            self._intervals.by_dots(a, b, still_open)
        if recipe or not still_open.any():
            report(backend, a, b, strategy, product, self._settings, 2 * count if recipe else 0, start)
        self._finish(a, b, still_open)

    def _in_one_pass(self, a: LeftFactor, b: RightFactor) -> bool:
        """Rounds the update straight from the complex factors, if the back end can."""
        c, conjugate = self._c.view(np.complex128), (a.conjugate, b.conjugate)
        return not self._single and self._backend.complex_direct(
            a.z, b.z, conjugate, self._alpha, self._beta, c
        )

    def _finish(self, a: LeftFactor, b: RightFactor, still_open: Host) -> None:
        """Gives the open entries their exact sums."""
        backend = self._backend
        if still_open.any():
            rows, columns = (backend.from_host(np.flatnonzero(still_open.any(axis))) for axis in (1, 0))
            entries, where = self._c.view(np.complex128), (rows[:, None], columns)
            old = self._xp.ascontiguousarray(entries[where])
            left = LeftFactor(self._xp, a.z[rows], a.conjugate)
            right = RightFactor(self._xp, b.z[columns], b.conjugate)
            new = self._by_exact_sums(left, right, old.view(np.float64)).view(np.complex128)
            entries[where] = self._xp.where(backend.from_host(still_open)[where], new, old)

    def _by_exact_sums(self, a: LeftFactor, b: RightFactor, c: Array) -> Array:
        return by_exact_sums(self._backend, a, b, c, self._scalars, self._settings)
