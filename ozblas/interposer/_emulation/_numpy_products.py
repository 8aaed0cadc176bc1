"""The products that are taken in NumPy's own loops, in terms of ozblas."""

from __future__ import annotations

import dataclasses
from contextlib import nullcontext

import numpy as np

from ozblas._api._backends import select_backend
from ozblas._api._integers import integer_product
from ozblas._api._matmul import product
from ozblas._model._settings import Settings

from ._product_audit import Audit


def multiply(a: np.ndarray, b: np.ndarray, out: np.ndarray, settings: Settings, audit: Audit | None) -> None:
    """Stores the product of two stacks of matrices in `out`."""
    if out.dtype.kind in "biu" and settings.backend != "cupy":  # these are so quick that a copy would show
        for left, right, result in zip(a, b, out, strict=True):
            integer_product(select_backend(settings, left, right), left, right, out.dtype, settings, result)
        return
    double = out.dtype.char in "dD"
    if not double:  # a tolerance is meant for float64, and may be out of another type's reach or far below it
        settings = dataclasses.replace(settings, rtol=None)
    a, b = (x[0] if len(x) == 1 or not x.strides[0] else x for x in (a, b))
    with audit.watching() if audit and double else nullcontext():
        out[...] = product(a, b, out.shape[:1] if 3 in (a.ndim, b.ndim) else (), out.dtype, settings)
