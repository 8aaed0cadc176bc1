"""A square floating-point matrix X and its rough inverse Y. Conjugate pairs of columns cost only real arithmetic."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

_NONE = np.arange(0)


def rough_inverse(x: np.ndarray) -> np.ndarray:
    """The inverse, or infinities."""
    (gesv,) = get_lapack_funcs(("gesv",), (x,))
    *_, inverse, info = gesv(x, np.eye(len(x), dtype=x.dtype, order="F"), overwrite_b=True)
    return np.full(x.shape, np.inf) if info else inverse


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if a.dtype.kind == "c" or b.dtype.kind != "c":
        return a @ b
    return (a @ np.ascontiguousarray(b).view(float)).view(complex)


class Basis:
    """For each j in `firsts`, columns j and j + 1 of X are packed[:, j] plus and minus i packed[:, j + 1]."""

    def __init__(
        self, packed: np.ndarray, firsts: np.ndarray = _NONE, inverse: np.ndarray | None = None
    ) -> None:
        self._x, self._y = packed, rough_inverse(packed) if inverse is None else inverse
        self._firsts, self._seconds = firsts, firsts + 1
        self.is_complex = packed.dtype.kind == "c" or len(firsts) > 0
        self.gamma = (len(packed) + 8) * 2.0**-51.4
        """A bound on the error of a product with X or Y, relative to the product of the absolute values."""
        self.partners = np.arange(len(packed))
        """The column that is each one's exact conjugate. A column without one names itself."""
        self.partners[firsts], self.partners[firsts + 1] = firsts + 1, firsts

    def columns(self, chosen: np.ndarray) -> np.ndarray:
        if not len(self._firsts):
            return np.ascontiguousarray(self._x[:, chosen])
        partners, result = self.partners[chosen], np.empty((len(self._x), len(chosen)), complex)
        result.real = self._x[:, np.minimum(chosen, partners)]
        np.multiply(self._x[:, np.maximum(chosen, partners)], np.sign(partners - chosen), out=result.imag)
        return result

    def times(self, e: np.ndarray) -> np.ndarray:
        """X E. It overwrites E."""
        if len(self._firsts):
            upper, lower = e[self._firsts], e[self._seconds]
            e[self._firsts] += lower
            upper -= lower
            upper *= 1j
            e[self._seconds] = upper
        return _times(self._x, e)

    def coordinates(self, r: np.ndarray) -> np.ndarray:
        """Y R."""
        s = _times(self._y, r)
        if len(self._firsts):
            s = s.astype(complex, copy=False)
            upper, lower = s[self._firsts], s[self._seconds]
            upper *= 0.5
            lower *= 0.5j
            s[self._seconds] = upper + lower
            upper -= lower
            s[self._firsts] = upper
        return s

    def bound_of_x(self, v: np.ndarray) -> np.ndarray:
        """A bound on |X| v, for a vector with v[partners] = v."""
        return abs(self._x) @ (v * np.where(self.partners == np.arange(len(v)), 1, 2))

    def bound_of_y(self, v: np.ndarray) -> np.ndarray:
        """A bound on |Y| v."""
        product = self._magnitudes @ v
        return (product + product[self.partners]) / 2

    @cached_property
    def _magnitudes(self) -> np.ndarray:
        return abs(self._y)

    @cached_property
    def row_sums(self) -> np.ndarray:
        return self.bound_of_y(np.ones(len(self._y)))

    @cached_property
    def lengths(self) -> np.ndarray:
        """The 2-norms of the columns of X."""
        norms = np.linalg.norm(self._x, axis=0)
        return np.where(self.partners == np.arange(len(norms)), norms, np.hypot(norms, norms[self.partners]))

    @property
    def largest_of_y(self) -> float:
        return float(self._magnitudes.max())
