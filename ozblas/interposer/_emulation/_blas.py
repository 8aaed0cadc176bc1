"""The one general product to which the hooks reduce every BLAS call, in terms of ozblas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ozblas import Slices
from ozblas._api._complex import complex_gemm
from ozblas._api._gemm import gemm
from ozblas._model._settings import Settings
from ozblas._tiles._operand import Operand

from ._lapack_arguments import DTYPES, Results, view
from ._product_audit import Audit

Matrix = tuple[int, int, int, int]
"""An address, the steps down and across, and whether the entries are to be conjugated."""

_TRIANGLES = {0: None, ord("L"): "lower", ord("U"): "upper"}
_OTHER_TRIANGLE = {None: None, "lower": "upper", "upper": "lower"}


class Product(NamedTuple):
    """c = alpha a b^T + beta c, with the fields of `struct Product` in csrc/services.hpp."""

    type: int
    sides: tuple[int, int, int]
    matrices: tuple[Matrix, Matrix, Matrix]
    scalars: tuple[float, float, float, float]
    triangle: int

    def compute(self, settings: Settings, audit: Audit | None) -> Results:
        dtype, (m, n, k), triangle = DTYPES["sdcz"[self.type]], self.sides, _TRIANGLES[self.triangle]
        shapes = (m, k), (n, k), (m, n)
        a, b, c = (view(x[0], dtype, shape, x[1:3]) for x, shape in zip(self.matrices, shapes, strict=True))
        conjugate = bool(self.matrices[0][3]), bool(self.matrices[1][3])
        alpha, beta = complex(*self.scalars[:2]), complex(*self.scalars[2:])
        # With beta = 0 the original routine does not read c, so it can still take over after c has been written.
        in_place = beta == 0
        if dtype.kind == "f":
            left = Operand(a.astype(np.float64, copy=False))
            same = m == n and self.matrices[0] == self.matrices[1] and triangle
            right = left if same else Operand(b.astype(np.float64, copy=False))
            result = gemm(alpha.real, left, right, beta.real, c, in_place, settings, dtype, triangle)
        elif c.strides[0] < c.strides[1] and not isinstance(settings.slices, Slices):
            options = settings, dtype, _OTHER_TRIANGLE[triangle], conjugate[::-1]  # rows are quicker to write
            result = complex_gemm(alpha, b, a.T, beta, c.T, in_place, *options).T
        else:
            result = complex_gemm(alpha, a, b.T, beta, c, in_place, settings, dtype, triangle, conjugate)
        if audit and dtype.char in "dD":
            a, b = (x.conj() if flag else x for x, flag in zip((a, b), conjugate, strict=True))
            scalars = (alpha, beta) if dtype.kind == "c" else (alpha.real, beta.real)
            audit.measure(scalars[0], a, b.T, scalars[1], None if in_place else c, result, triangle)
        return [] if in_place else [(c, np.asarray(result))]
