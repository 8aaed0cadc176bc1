"""Complex scalars applied to an exact product, which is right whatever the range of the numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._model._arrays import Array, Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._tiles._complex import LeftFactor, RightFactor
from ._exact_product import exact_product
from ._exact_sums import Exact, joined, runs, total


class Scalars(NamedTuple):
    """The alpha and beta of an update, and whether it rounds to float32."""

    alpha: complex
    beta: complex
    single: bool

    def applied(self, product: Exact, c: Host) -> Host:
        """The update of one run of parts. A part of a scalar that is zero adds no term, not even 0 * Inf."""
        result, scaled = np.empty(len(c)), [(self.alpha, product), (self.beta, Exact.of(c))]
        for part, sign in enumerate((-1, 1)):
            terms = [x[part::2].times(scalar.real) for scalar, x in scaled if scalar.real]
            terms += [x[1 - part :: 2].times(sign * scalar.imag) for scalar, x in scaled if scalar.imag]
            result[part::2] = total(terms).rounded(self.single)
        return result


def by_exact_sums(
    backend: Backend, a: LeftFactor, b: RightFactor, c: Array, scalars: Scalars, settings: Settings
) -> Array:
    """The new entries of `c`."""
    pairs = zip(exact_product(backend, a, b, settings), runs(backend.to_host(c)), strict=True)
    return backend.from_host(joined([scalars.applied(x, y) for x, y in pairs], c.shape))
