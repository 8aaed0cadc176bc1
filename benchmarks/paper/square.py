"""The error of square products of U(0, 1) entries against n, in the paper's normwise measure."""

from __future__ import annotations

import math
from typing import Any

from numpy.linalg import norm

import ozblas

from ._figures import Row, panels
from ._trial import Trial, Truth

COUNTS = 3, 6, 7


def measure(trial: Trial) -> list[Row]:
    rows = []
    for n in trial.progress((32, 96) if trial.quick else (64, 128, 256, 512, 1024, 2048)):
        a, b = trial.rng.random((2, n, n))
        truth = Truth(a, b)
        scale = math.sqrt(n + 2) * norm(truth.a) * norm(truth.b)
        products = dict(trial.products(a, b, truth, COUNTS, every_scheme=False))
        products["s = 7, nearest"] = ozblas.dgemm(1.0, a, b, slices=ozblas.Slices(7, 7, rounding="nearest"))
        results = {method: norm(truth.errors(c)) / scale for method, c in products.items()}
        rows.append({"n": n, "results": results})
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    figure.set_figwidth(6.5)
    panels(figure, rows, "n", r"$\|\hat{C} - C\|_F \,/\, (\sqrt{n + 2}\,\|A\|_F \|B\|_F)$")
