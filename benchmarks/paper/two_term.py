"""The inner product of (2^-phi x, 1) and (2^phi y, 1), for normal x and y, over phi and s."""

from __future__ import annotations

from typing import Any

import numpy as np

import ozblas

from ._figures import Row, curves
from ._trial import Trial, Truth

# The algorithms of Ootomo, Ozaki and Yokota, and of Uchino, Ozaki and Imamura.
VARIANTS: dict[str, dict[str, Any]] = {
    "truncate, float": {"rounding": "truncate", "accumulate": "float"},
    "nearest, integer": {"rounding": "nearest", "accumulate": "integer"},
}
_MOST_SLICES, _FLOOR = 30, 1e-18


def measure(trial: Trial) -> list[Row]:
    rows = []
    for phi in trial.progress(range(0, 101, 50 if trial.quick else 2)):
        x, y = trial.rng.standard_normal(2)
        a, b = np.array([[2.0**-phi * x, 1]]), np.array([[2.0**phi * y], [1]])
        truth = Truth(a, b)
        results = {method: truth.relative(c) for method, c in trial.products(a, b, truth, ())}
        row = {"phi": phi, "results": results, "rule": max(ozblas.choose_slices(a, b))}
        for name, style in VARIANTS.items():
            variants = (ozblas.Slices(count, count, **style) for count in range(1, _MOST_SLICES + 1))
            row[name] = [truth.relative(ozblas.dgemm(1.0, a, b, slices=variant)) for variant in variants]
        rows.append(row)
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    *maps, right = figure.subplots(1, 3)
    phis, counts = [row["phi"] for row in rows], range(1, _MOST_SLICES + 1)
    for axes, name in zip(maps, VARIANTS, strict=True):
        errors = np.maximum([row[name] for row in rows], _FLOOR).T
        mesh = axes.pcolormesh(phis, counts, errors, norm="log", vmin=1e-16, vmax=1)
        axes.plot(phis, [row["rule"] for row in rows], "w--", linewidth=1, label="choose_slices")
        axes.set(xlabel="phi", ylabel="s", title=name)
    maps[0].legend(loc="upper left", frameon=False, labelcolor="white")
    figure.colorbar(mesh, ax=maps, label="relative error")
    curves(right, rows, "phi", "float64 and auto")
    right.set(xscale="linear", ylim=(_FLOOR, 1e-13))
    right.legend(frameon=False)
