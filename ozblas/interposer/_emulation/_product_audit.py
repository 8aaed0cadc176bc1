"""Measures a product's error, and native BLAS's on the same operands, against the correctly rounded one."""

from __future__ import annotations

import contextvars
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import ozblas
from ozblas._model._state import observer


def largest_error(computed: np.ndarray, exact: np.ndarray, scale: np.ndarray) -> float:
    """max |computed - exact| / scale, over the entries whose exact value is finite.

    Below the least normal number the spacing of floats stays the same, so the scale stops there too.
    """
    with np.errstate(all="ignore"):
        differs = np.isfinite(exact) & (computed != exact)
        errors = np.abs(computed[differs] - exact[differs]) / np.maximum(scale[differs], np.finfo(float).tiny)
    return float(np.where(np.isnan(errors), np.inf, errors).max(initial=0.0))


class Audit:
    """The worst errors, relative to |alpha||A||B| + |beta||C|, of the products in one emulated call."""

    def __init__(self) -> None:
        self.error: float | None = None
        self.native_error: float | None = None
        self.normwise_error: float | None = None
        self.seconds = 0.0

    @contextmanager
    def watching(self) -> Iterator[None]:
        token = observer.set(self.measure)
        try:
            yield
        finally:
            observer.reset(token)

    def measure(self, *product: Any) -> None:
        """Takes the arguments of `_state.observer`."""
        # In an empty context the exact product is not observed, recorded or bound by the call's options.
        contextvars.Context().run(self._measure, *product)

    def _measure(
        self,
        alpha: Any,
        a: np.ndarray,
        b: np.ndarray,
        beta: Any,
        c: np.ndarray | None,
        result: np.ndarray,
        triangle: str | None,
    ) -> None:
        start = time.perf_counter()
        gemm = ozblas.zgemm if np.iscomplexobj(result) else ozblas.dgemm
        exact = gemm(alpha, a, b, beta, c, overwrite_c=False, slices="exact")
        with np.errstate(all="ignore"):
            native, scale = alpha * (a @ b), abs(alpha) * (np.abs(a) @ np.abs(b))
            if c is not None:
                native, scale = native + beta * c, scale + abs(beta) * np.abs(c)
        if triangle:
            lower = np.tri(len(exact), dtype=bool)
            exact = np.where(lower if triangle == "lower" else lower.T, exact, np.nan)
        self.error = max(self.error or 0.0, largest_error(result, exact, scale))
        self.native_error = max(self.native_error or 0.0, largest_error(native, exact, scale))
        largest = np.broadcast_to(scale.max(where=np.isfinite(exact), initial=0.0), scale.shape)
        self.normwise_error = max(self.normwise_error or 0.0, largest_error(result, exact, largest))
        self.seconds += time.perf_counter() - start
