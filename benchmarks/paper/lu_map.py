"""HPL's residual of block LU on one dense matrix, core/blockhouse, for every pair (sA, sB) up to (8, 8)."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from ._figures import Row
from ._gallery import gallery
from ._trial import Trial
from .lu import THRESHOLD, solve

_COUNTS = range(1, 9)


def measure(trial: Trial) -> list[Row]:
    n = 40 if trial.quick else 500
    a, b = gallery(n, trial.rng)["core/blockhouse"](), trial.rng.random(n)
    methods = {f"{x}:{y}": (x, y) for x, y in itertools.product(_COUNTS, _COUNTS)}
    cases = trial.progress({"float64": None, **methods, "auto": "auto"}.items())
    return [{"n": n, "results": {method: solve(trial, a, b, slices)[0] for method, slices in cases}}]


def draw(figure: Any, rows: list[Row]) -> None:
    figure.set_size_inches(6.5, 5)
    axes, results = figure.subplots(), rows[0]["results"]
    residuals = np.array([[results[f"{x}:{y}"] for x in _COUNTS] for y in _COUNTS])
    mesh = axes.pcolormesh(_COUNTS, _COUNTS, residuals, norm="log", vmin=1e-2, vmax=1e13)
    for (y, x), residual in np.ndenumerate(residuals):
        text = f"{residual:.2g}" if residual < 100 else f"{residual:.0e}".replace("e+0", "e").replace("+", "")
        box = {"fill": False, "edgecolor": "white"} if residual <= THRESHOLD else None
        colour = "white" if residual < 1e8 else "black"
        axes.text(x + 1, y + 1, text, ha="center", va="center", fontsize=9, color=colour, bbox=box)
    title = f"Boxed: passes.  float64: {results['float64']:.2g}.  auto: {results['auto']:.2g}."
    axes.set(xlabel="sA (slices of L21)", ylabel="sB (slices of U12)", title=title)
    figure.colorbar(mesh, label="HPL residual")
