"""The reference for the loops on wide numbers, in Python's integers."""

from __future__ import annotations

import math

import numpy as np

from _ozblas_host.wide_types import QUAD, SPECIAL_FIELD, Format, fields, split_halves

from ..._model._arrays import Host
from ..._model._limbs import LIMB_BITS
from ..._model._moduli import balanced
from ..._model._wide_loops import DEEPEST, SPECIAL_SIZE, ZERO_SIZE

_LOW = (1 << 64) - 1


def _packed(negative: bool, field: int, significand: int, form: Format) -> tuple[int, int]:
    head = negative << 15 | field
    return significand & _LOW, head << 48 | significand >> 64 & (1 << 48) - 1 if form == QUAD else head


def _rounded(n: int, exponent: int, form: Format) -> tuple[int, int]:
    """The two halves of the number nearest to ``n * 2**exponent``, with ties to even."""
    unit, size = form.minexp - form.precision, abs(n)
    drop = max(size.bit_length() - form.precision, unit + 1 - exponent)
    if drop > 0:
        size, lost = divmod(size, 1 << drop)
        size += 2 * lost + (size & 1) > 1 << drop
    else:
        size <<= -drop
    if size >> form.precision:
        size, drop = size >> 1, drop + 1
    field = exponent + drop - unit if size >> (form.precision - 1) else 0
    if field >= SPECIAL_FIELD:
        field, size = SPECIAL_FIELD, 1 << (form.precision - 1)
    return _packed(n < 0, field, size, form)


def _significands(x: Host, form: Format) -> Host:
    negative, _, high, low = fields(x, form)
    return np.where(negative, -1, 1) * (high.astype(object) << 64 | low.astype(object))


def _sum(x: Host, y: Host, sizes: Host) -> tuple[int, int]:
    """The sum of the finite terms with these significands and sums of sizes, and the size of its unit."""
    wanted = np.flatnonzero(sizes > 0)
    least = int(sizes[wanted].min(initial=SPECIAL_SIZE))
    return sum(x[wanted] * y[wanted] << (sizes[wanted] - least).astype(object)), least


class NumpyWideLoops:
    term_price = 300.0

    def sizes(self, x: Host, form: Format, out: Host) -> None:
        if x.shape[-1] == 1:
            values = x[..., 0].view(np.float64)
            field, special, zero = x[..., 0].view(np.int64) >> 52 & 0x7FF, ~np.isfinite(values), values == 0
        else:
            _, field, high, low = fields(x, form)
            special, zero = field == SPECIAL_FIELD, high | low == 0
        out[...] = np.where(special, SPECIAL_SIZE, np.where(zero, ZERO_SIZE, np.maximum(field, 1)))

    def words(self, x: Host, form: Format, row_tops: Host, column_tops: Host, out: Host) -> None:
        words, exponents = split_halves(x, form)
        exponents = np.maximum(exponents - form.minexp - row_tops[:, None] - column_tops, DEEPEST)
        for word, own in zip(words, out, strict=True):
            np.ldexp(word, exponents, out=own)

    def round(self, limbs: Host, form: Format, rows: Host, columns: Host, out: Host, failed: Host) -> None:
        totals = sum(limb.astype(np.int64).astype(object) << LIMB_BITS * i for i, limb in enumerate(limbs))
        errors = np.outer(rows[1], columns[2]) + np.outer(rows[2], columns[1])
        exponents = np.add.outer(rows[0], columns[0]).astype(int)
        results, doubts = [], []
        for total, error, exponent in zip(
            *(np.ravel(x).tolist() for x in (totals, errors, exponents)), strict=True
        ):
            width = math.ceil(error) if error == error else 0
            results.append(_rounded(total - width, exponent, form))
            doubts.append(
                error != 0 and (not width or results[-1] != _rounded(total + width, exponent, form))
            )
        out[...], failed[...] = (
            np.array(results, np.uint64).reshape(out.shape),
            np.reshape(doubts, failed.shape),
        )

    def dots(
        self, a: Host, b: Host, sizes: tuple[Host, Host], form: Format, where: Host | None, out: Host
    ) -> None:
        wanted = np.ones(out.shape[1:3], bool) if where is None else where
        leading, unit = 1 << (form.precision - 1), form.minexp - form.precision
        for left, right, sizes_a, sizes_b, own in zip(a, b, *sizes, out, strict=True):
            x, y = _significands(left, form), _significands(right, form)
            for i, j in np.argwhere(wanted).tolist():
                terms = sizes_a[i] + sizes_b[j]
                if (special := terms > SPECIAL_SIZE // 2).any():
                    signs = {np.sign(term) for term in x[i, special] * y[j, special]}
                    marked = [*x[i, sizes_a[i] == SPECIAL_SIZE], *y[j, sizes_b[j] == SPECIAL_SIZE]]
                    is_nan = signs not in ({1}, {-1}) or any(abs(z) != leading for z in marked)
                    result = _packed(
                        signs == {-1} and not is_nan, SPECIAL_FIELD, leading | leading >> is_nan, form
                    )
                else:
                    total, least = _sum(x[i], y[j], terms)
                    result = _rounded(total, least + 2 * unit, form) if total else (0, 0)
                own[i, j] = np.array(result, np.uint64)

    def dot_limbs(
        self, a: Host, b: Host, sizes: tuple[Host, Host], grids: tuple[Host, Host], limbs: Host
    ) -> None:
        x, y = (
            np.ldexp(np.nan_to_num(z[..., 0].view(np.float64)), 1075 - own).astype(np.int64).astype(object)
            for z, own in zip((a, b), sizes, strict=True)
        )
        for i, j in np.ndindex(limbs.shape[1:]):
            if 0 < (terms := sizes[0][i] + sizes[1][j]).max() < SPECIAL_SIZE // 2:
                total, least = _sum(x[i], y[j], terms)
                shift = least - 2 * 1075 - int(grids[0][i] + grids[1][j])
                total = total << shift if shift > 0 else total >> -shift
                for limb in limbs:
                    limb[i, j] = kept = balanced(total, 1 << LIMB_BITS)
                    total = (total - kept) >> LIMB_BITS
