"""The several-word product for lapack_bridge, whose residuals need more digits than float64 has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from _ozblas_host.float_mode import in_default_mode

from .._engine._unrounded import MOST_WORDS, Factor, UnroundedProduct
from .._model import _state
from .._model._arrays import Host
from .._model._limbs import LIMB_BITS
from .._model._protocol import Backend
from ._arguments import check_inner
from ._backends import host_backend
from ._options import resolve


def _stacked(words: Sequence[Host]) -> Host:
    """The words as one aligned float64 array, in the first word's order of memory."""
    first = words[0]
    if isinstance(words, np.ndarray) or len(words) == 1:
        return np.require(words if isinstance(words, np.ndarray) else first[None], np.float64, "A")
    if abs(first.strides[0]) < abs(first.strides[1]):
        return np.array([word.T for word in words], np.float64).swapaxes(1, 2)
    return np.array(words, np.float64)


def _factor(backend: Backend, name: str, words: Host, grid: Host) -> Factor:
    if len(words) > MOST_WORDS:
        raise ValueError(
            f"the {name} factor has {len(words)} words, but at most {MOST_WORDS} can be added up"
        )
    factor = Factor(backend, words, np.broadcast_to(grid, words.shape[1:2]))
    if any(rows.special.any() for rows in factor.statistics):
        raise ValueError(f"the {name} factor holds Inf or NaN, so its product is not an integer")
    return factor


@in_default_mode
def unrounded_product(
    left_words: Sequence[Host], right_words: Sequence[Host], left_grid: Host, right_grid: Host, **options: Any
) -> tuple[Host, int]:
    """The exact product of two sums of finite float64 matrices, as limbs of shape (L, m, n), and a limb's bits.

    Each word of the left factor is first rounded, to nearest, to multiples of ``2**left_grid[i]`` in row i, and each
    of the right to multiples of ``2**right_grid[j]`` in column j. Entry (i, j) of the product is then
    ``sum(limbs[l] * 2**(l * bits)) * 2**(left_grid[i] + right_grid[j])``. Limbs are whole numbers of at most
    ``2**(bits - 1)`` in magnitude. Words that come as one 3-D array are not copied.
    """
    settings = resolve(options)
    left, right = _stacked(left_words), _stacked(right_words)
    check_inner(left.shape[1:], right.shape[1:])
    if not (left.size and right.size):
        return np.zeros((1, left.shape[1], right.shape[2])), LIMB_BITS
    backend = host_backend(settings)
    with _state.own_arithmetic():
        a = _factor(backend, "left", left, left_grid)
        b = _factor(backend, "right", right.swapaxes(1, 2), right_grid)
        return UnroundedProduct(backend, a, b, settings).limbs(), LIMB_BITS
