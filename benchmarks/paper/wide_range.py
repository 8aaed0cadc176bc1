"""10 x k times k x 10 matrices with entries U(-0.5, 0.5) exp(phi N(0, 1)), for phi = 8 and 13."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ._figures import Row, panels, published, styles
from ._trial import Trial, Truth

COUNTS = 2, 4, 6, 8, 10


def measure(trial: Trial) -> list[Row]:
    rows, depths = [], np.logspace(1, 5, 20).astype(int).tolist()
    for phi, k in trial.progress(itertools.product((8, 13), depths[:7] if trial.quick else depths)):
        a, b = (
            trial.rng.uniform(-0.5, 0.5, shape) * np.exp(phi * trial.rng.standard_normal(shape))
            for shape in ((10, k), (k, 10))
        )
        truth = Truth(a, b)
        results = {method: truth.relative(c) for method, c in trial.products(a, b, truth, COUNTS)}
        rows.append({"panel": f"phi = {phi}", "phi": phi, "k": k, "results": results})
    return rows


def published_errors(phi: int) -> dict[str, dict[int, float]]:
    """The paper's errors by method and k."""
    table = published(f"test_matmul_berr_accuracy_phi{phi}")
    columns = {"float64": "standard-binary64"} | {f"s = {count}": f"split{count}" for count in COUNTS}
    return {method: {int(k): row[name] for k, row in table.items()} for method, name in columns.items()}


def draw(figure: Any, rows: list[Row]) -> None:
    for axes, phi in zip(panels(figure, rows, "k", "largest relative error"), (8, 13), strict=True):
        for method, errors in published_errors(phi).items():
            if errors:
                axes.plot(list(errors), list(errors.values()), ":", color=styles(rows)[method]["color"])
                axes.set_title(f"phi = {phi} (dotted: published)")
