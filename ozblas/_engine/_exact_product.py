"""The product of two float64 matrices with every bit kept. Call all of this under `_state.own_arithmetic`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from _ozblas_host.wide_types import format_of

from .._model._arrays import Host
from .._model._limbs import limb_count
from .._model._protocol import Backend
from .._model._settings import Settings
from .._model._update import Update
from .._model._wide_loops import SPECIAL_SIZE
from .._tiles._operand import Operand
from ._exact_sums import Exact, runs
from ._unrounded import Factor, UnroundedProduct, band_counts, product_price


class Integers(NamedTuple):
    """A matrix as limbs of shape (count, m, n), in units of ``2**(grid_a[i] + grid_b[j])``."""

    limbs: Host
    grid_a: Host
    grid_b: Host


def _factors(backend: Backend, a: Operand, b: Operand) -> tuple[Factor, Factor]:
    def factor(x: Operand) -> Factor:
        rows = x.statistics(backend)
        return Factor(backend, x.x[None], rows.top - rows.span, [rows])

    left = factor(a)
    return left, left if b is a else factor(b)


def has_bands(backend: Backend, a: Operand, b: Operand) -> bool:
    """Whether rows span too many bits for one set of moduli. An exact product is then many times as dear."""
    return bool(a.x.size and b.x.size) and band_counts(*_factors(backend, a, b)) != (1, 1)


def exact_integers(backend: Backend, a: Operand, b: Operand, settings: Settings) -> Integers:
    """``a @ b.T`` for operands that are not empty. A row or column with Inf or NaN gets some finite values."""
    (m, k), n = a.x.shape, len(b.x)
    left, right = _factors(backend, a, b)
    grids = left.grid.astype(np.int32), right.grid.astype(np.int32)
    pairs, loops = int(np.prod(band_counts(left, right))), backend.wide
    terms = m * n * min(x.statistics(backend).count.mean() for x in (a, b))
    if pairs == 1 or not loops or terms * loops.term_price > pairs * product_price(m, n, k):
        return Integers(UnroundedProduct(backend, left, right, settings).limbs(), *grids)

    x, y = (np.ascontiguousarray(z.x)[..., None].view(np.uint64) for z in (a, b))
    sizes = np.empty((m, k), np.int32), np.empty((n, k), np.int32)
    for z, own, operand in zip((x, y), sizes, (a, b), strict=True):
        loops.sizes(z, format_of(float), own)
        own[operand.statistics(backend).special] = SPECIAL_SIZE
    limbs = np.zeros((limb_count(left.top + right.top + k.bit_length()), m, n))
    loops.dot_limbs(x, y, sizes, grids, limbs)
    return Integers(limbs, *grids)


def exact_product(backend: Backend, a: Operand, b: Operand, settings: Settings) -> list[Exact]:
    """The `runs` of ``a @ b.T``."""
    shape = a.x.shape[0], b.x.shape[0]
    if not (a.x.size and b.x.size):
        return [Exact.of(run) for run in runs(np.zeros(shape))]
    limbs, *grids = exact_integers(backend, a, b, settings)
    result = [Exact.trimmed(*run) for run in zip(runs(limbs), runs(np.add.outer(*grids)), strict=True)]

    # Every entry in such a row or column has a term that is not finite, and those terms alone decide it.
    rows, columns = a.statistics(backend).special, b.statistics(backend).special
    if rows.any() or columns.any():
        special, wanted = backend.xp.zeros(shape), np.logical_or.outer(rows, columns).view(np.uint8)
        backend.direct(a.x, b.x, Update(1.0, 0.0, special), backend.from_host(wanted))
        for run, values in zip(result, runs(backend.to_host(special)), strict=True):
            run.special = values
    return result
