"""(A D)(D^-1 B) for U(1, 2) entries and a geometric diagonal D, with row and column i rotated by i places."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

import ozblas

from ._figures import Row, panels
from ._trial import Trial, Truth


def factors(rng: np.random.Generator, n: int, condition: float) -> tuple[np.ndarray, np.ndarray]:
    d = np.geomspace(condition**-0.5, condition**0.5, n)
    i, j = np.indices((n, n))
    rotated = d[(j - i - 1) % n]
    return rng.uniform(1, 2, (n, n)) * rotated, rng.uniform(1, 2, (n, n)) / rotated.T


def measure(trial: Trial) -> list[Row]:
    rows, sizes = [], (24,) if trial.quick else (64, 128, 256, 512)
    for digits, n in trial.progress(itertools.product((10, 20, 30, 40), sizes)):
        a, b = factors(trial.rng, n, 10.0**digits)
        truth = Truth(a, b)
        results = {method: truth.relative(c) for method, c in trial.products(a, b, truth, (8, 12, 16, 18))}
        plan = ozblas.plan(a, b, slices="auto")
        runs = {"rule": plan.slices, "scheme": plan.scheme, "products": plan.products}
        rows.append({"panel": f"kappa_D = 1e{digits}", "n": n, "results": results, **runs})
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    panels(figure, rows, "n", "largest relative error")
