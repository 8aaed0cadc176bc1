"""Sums over a part of k, kept so that adding them up loses nothing of the contract. docs/dask.md has the proof."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from _ozblas_host.float_mode import in_default_mode

from .. import _engine
from .._api._arguments import on_device
from .._api._backends import host_backend, select_backend
from .._api._half import to_half
from .._api._matmul import from_parts, is_exact_half, is_single, pairs, real_rows
from .._engine._exact_product import exact_product, has_bands
from .._engine._exact_sums import RUN, Exact, joined, runs, total
from .._model import _state
from .._model._arrays import Array, Host
from .._model._protocol import Backend
from .._model._settings import UNIT_ROUNDOFF, Settings, default_rtol
from .._model._update import Update
from .._planning._route import allows_pairwise
from .._tiles._operand import Operand
from ..backends.numpy._rounding import two_sum
from ._deferred import Deferred, round_alone, round_with

# Estimates are 2^64 too large, so that all that underflow takes from them is far below 2^-1074.
_HEADROOM = 64
# Their total stays below 2^900, so that it neither overflows nor matters much to an entry that does.
_HIGHEST = 900


class Job(NamedTuple):
    """What every task knows of the whole product."""

    settings: Settings
    k: int
    dtype: np.dtype[Any]

    @property
    def terms(self) -> int:
        return self.k * (2 if self.dtype.kind == "c" else 1)

    @property
    def single(self) -> bool:
        return is_single(self.dtype, self.settings)

    def for_estimates(self) -> Settings | None:
        """The settings that leave room for the last rounding, or None if only exact parts do."""
        if self.settings.slices != "auto":
            return None if self.settings.slices == "exact" else self.settings
        # The factor pays for underflow, for the compensated sum and for terms of second order.
        rtol = ((self.settings.rtol or default_rtol(self.terms)) - UNIT_ROUNDOFF) * (1 - 2.0**-20)
        if self.single or rtol < UNIT_ROUNDOFF:
            return None
        settings = replace(self.settings, rtol=rtol)
        if settings.scheme == "pairwise" and not allows_pairwise(self.terms, False, settings):
            return replace(settings, scheme="auto")  # pairwise sums would leave no such room
        return settings


class Estimate(NamedTuple):
    """``(hi + lo) / 2**64``, on the back end. It is exactly 0 outside the `rows` and `columns` marked.

    If it has `ties`, `lo` decides the rounding of those subnormal results that `hi` leaves half way.
    """

    hi: Array
    lo: Array | float
    rows: Host
    columns: Host
    ties: bool = False

    def plus(self, other: Estimate) -> Estimate:
        hi, lost = two_sum(self.hi, other.hi)
        lost += self.lo + other.lo
        return Estimate(
            hi, lost, self.rows | other.rows, self.columns | other.columns, self.ties or other.ties
        )


class Sum(NamedTuple):
    """One matrix, as the sum of an estimate, an exact part and deferred products. Any may be absent."""

    estimate: Estimate | None = None
    exact: Sequence[Exact] = ()
    deferred: Deferred = Deferred()

    def plus(self, other: Sum) -> Sum:
        estimate, exact = self.estimate or other.estimate, self.exact or other.exact
        if self.estimate and other.estimate:
            estimate = self.estimate.plus(other.estimate)
        if self.exact and other.exact:
            exact = [total(pair) for pair in zip(self.exact, other.exact, strict=True)]
        return Sum(estimate, exact, Deferred(self.deferred.pairs + other.deferred.pairs))

    def bounded(self, settings: Settings) -> Sum:
        """The same sum, with its deferred products carried out if their blocks have grown too large."""
        if not self.deferred.is_too_large:
            return self
        exact = exact_product(host_backend(settings), *self.deferred.operands(), settings)
        return Sum(self.estimate, self.exact).plus(Sum(exact=exact))


@dataclass(repr=False)
class Partial:
    """A block of the result: one `Sum` for each matrix of its stack, or none if the block is empty."""

    sums: list[Sum]
    shape: tuple[int, ...]
    on_device: bool

    def __sizeof__(self) -> int:
        """Dask's scheduler places tasks, and its workers spill, by this size."""
        estimates = (x for part in self.sums for x in part.estimate or ())
        exact = (run for part in self.sums for run in part.exact)
        return sum(
            getattr(x, "nbytes", 0) for x in (*estimates, *exact, *(part.deferred for part in self.sums))
        )


def _lone_rows(backend: Backend, a: Operand, b: Operand) -> Host:
    """The rows of `a` with one nonzero entry whose products may be subnormal, and so would be rounded twice."""
    rows, columns = a.statistics(backend), b.statistics(backend)
    return np.flatnonzero((rows.count == 1) & (rows.bottom + columns.bottom.min() <= -1020))


def _tie_breakers(backend: Backend, a: Operand, b: Operand, rows: Host, hi: Host) -> Host:
    """For some rows of an estimate: the least float, with the sign that leads to the correctly rounded product."""
    product = backend.xp.empty((len(rows), len(b.x)))
    backend.direct(a.x[backend.from_host(rows)], b.x, Update(1.0, 0.0, product), sparse=True)
    rounded, hi = backend.to_host(product), hi[rows]
    signs = np.where(np.abs(hi) > 2.0**-1020, np.sign(rounded * 2.0**_HEADROOM - hi), 0.0)
    return np.where((hi == 0) & np.signbit(rounded), -1.0, np.nan_to_num(signs)) * 2.0**-1074


def _exact_sum(backend: Backend, a: Operand, b: Operand, job: Job) -> Sum:
    rows, columns = a.statistics(backend), b.statistics(backend)
    if rows.special.any() or columns.special.any() or (rows.count.any() and columns.count.any()):
        if backend.xp is not np or not has_bands(backend, a, b):
            return Sum(exact=exact_product(backend, a, b, job.settings))
        if (deferred := Deferred.of(a.x, b.x)).pairs:
            return Sum(deferred=deferred).bounded(job.settings)
    # All terms are zero. Under fixed slices even an exact part of zeros decides how the estimates are rounded.
    is_fixed = not isinstance(job.settings.slices, str)
    return Sum(exact=[Exact.of(run) for run in runs(np.zeros((len(a.x), len(b.x))))]) if is_fixed else Sum()


def _sum(backend: Backend, a: Operand, b: Operand, job: Job) -> Sum:
    settings, rows, columns = job.for_estimates(), a.statistics(backend), b.statistics(backend)
    if settings is None or rows.top.max() + columns.top.max() + job.terms.bit_length() > _HIGHEST:
        return _exact_sum(backend, a, b, job)
    lone_rows, lone_columns = _lone_rows(backend, a, b), _lone_rows(backend, b, a)
    ties = bool(len(lone_rows) or len(lone_columns))
    if ties and settings.slices != "auto":  # fixed slices keep their bits
        return _exact_sum(backend, a, b, job)
    hi = backend.xp.empty((len(a.x), len(b.x)))
    _engine.run(backend, a, b, Update(2.0**_HEADROOM, 0.0, hi), settings)
    if not ties:
        return Sum(Estimate(hi, 0.0, rows.count > 0, columns.count > 0))
    lo, on_host = np.zeros(hi.shape), backend.to_host(hi)
    lo[lone_rows] = _tie_breakers(backend, a, b, lone_rows, on_host)
    lo.T[lone_columns] = _tie_breakers(backend, b, a, lone_columns, on_host.T)
    return Sum(Estimate(hi, backend.from_host(lo), rows.count > 0, columns.count > 0, ties=True))


@in_default_mode
def multiply(job: Job, a: Array, b: Array) -> Partial:
    """The task for one pair of blocks."""
    backend = select_backend(job.settings, a, b)
    with _state.own_arithmetic():
        x, y = real_rows(backend.xp, backend.from_host(a), backend.from_host(b), job.dtype)
        shape = (*np.broadcast_shapes(x.shape[:-2], y.shape[:-2]), x.shape[-2], y.shape[-2])
        members = pairs(shape[:-2], x, y) if all(shape) else ()
        sums = [_sum(backend, left, right, job) for _, left, right in members]
    return Partial(sums, shape, on_device(a) or on_device(b))


@in_default_mode
def add(job: Job, *partials: Partial) -> Partial:
    """The task that adds partial sums, in the order given."""
    with _state.own_arithmetic():
        members = zip(*(partial.sums for partial in partials), strict=True)
        return replace(
            partials[0], sums=[functools.reduce(Sum.plus, x).bounded(job.settings) for x in members]
        )


def _round_estimate(xp: Any, estimate: Estimate) -> Array:
    hi = estimate.hi
    whole = hi + estimate.lo
    result = whole * 2.0**-_HEADROOM
    if estimate.ties:
        lost, rest = whole - result * 2.0**_HEADROOM, (hi - whole) + estimate.lo
        wrong_way = (abs(lost) == 2.0 ** (_HEADROOM - 1075)) & (rest != 0) & ((lost > 0) == (rest > 0))
        result = xp.where(wrong_way, (whole + lost) * 2.0**-_HEADROOM, result)
    finite = xp.isfinite(hi)
    return result if finite.all() else xp.where(finite, result, xp.where(hi == hi, hi, np.nan))


def _as_exact(backend: Backend, estimate: Estimate) -> list[Exact]:
    hi = backend.to_host(estimate.hi)
    lo = np.where(np.isfinite(hi), backend.to_host(estimate.lo + backend.xp.zeros(hi.shape)), 0.0)
    return [total([Exact.of(x, -_HEADROOM) for x in pair]) for pair in runs(np.stack([hi, lo]))]


def _round_exact(job: Job, uncertain: Host, run: Exact, places: Host | slice) -> Host:
    """Rounds the entries at these flat places. Those that are `uncertain` include an estimate's error.

    An entry whose overflow may be due to that error stays finite, which is within the bound.
    """
    if is_exact_half(job.dtype, job.settings):
        rounded = run.rounded()
        return to_half(rounded, lambda: total([run, Exact.of(-rounded)]).rounded())
    result = run.rounded(job.single and not len(uncertain))
    if len(uncertain) and (doubtful := np.isinf(result) & uncertain[places]).any():
        result = total([run, Exact.of(np.where(doubtful, -np.sign(result), 0.0), _HIGHEST)]).rounded()
    return result


def _round(backend: Backend, part: Sum, shape: tuple[int, ...], job: Job) -> Array:
    estimate, exact, deferred = part
    if not (exact or deferred.pairs):
        return _round_estimate(backend.xp, estimate) if estimate else backend.xp.zeros(shape)
    if not (exact or estimate):
        return backend.from_host(round_alone(host_backend(job.settings), deferred, job.single, job.settings))
    uncertain = (
        np.logical_and.outer(estimate.rows, estimate.columns).ravel() if estimate else np.zeros(0, bool)
    )
    if estimate:
        exact = Sum(exact=exact).plus(Sum(exact=_as_exact(backend, estimate))).exact
    rounded = functools.partial(_round_exact, job, uncertain)
    if deferred.pairs:
        single = job.single and not estimate
        results = round_with(host_backend(job.settings), deferred, exact, rounded, single, job.settings)
    else:
        results = [rounded(run, slice(i * RUN, (i + 1) * RUN)) for i, run in enumerate(exact)]
    return backend.from_host(joined(results, shape))


@in_default_mode
def finish(job: Job, *partials: Partial) -> Array:
    """The task that adds the last partial sums and rounds them."""
    whole, members = partials[0], zip(*(partial.sums for partial in partials), strict=True)
    backend = select_backend(replace(job.settings, backend="cupy") if whole.on_device else job.settings)
    parts = backend.xp.empty(whole.shape)
    with _state.own_arithmetic():
        for index, terms in zip(np.ndindex(whole.shape[:-2]), members, strict=False):
            parts[index] = _round(backend, functools.reduce(Sum.plus, terms), whole.shape[-2:], job)
        result = from_parts(parts, job.dtype)
    return result if whole.on_device else backend.to_host(result)
