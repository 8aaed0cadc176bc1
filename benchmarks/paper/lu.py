"""Block LU at n = 500 with block size 10: HPL's residual for four pairs (sA, sB), on the paper's matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

import lapack_bridge
import ozblas

from ._figures import Row, published, styles
from ._gallery import gallery
from ._trial import Trial

BLOCK, THRESHOLD = 10, 16
PAIRS = {"8:8": (8, 8), "1:8": (1, 8), "8:1": (8, 1), "1:1": (1, 1)}


def solve(trial: Trial, a: np.ndarray, b: np.ndarray, slices: Any) -> tuple[float, np.ndarray]:
    """HPL's residual, and the factors. With no slices they are LAPACK's."""
    if slices is None:
        factors = scipy.linalg.lu_factor(a)
    else:
        with trial.using(slices):
            factors = lapack_bridge.lu_factor(a, block_size=BLOCK)
    return lapack_bridge.hpl_residual(a, scipy.linalg.lu_solve(factors, b), b), factors[0]


def slices_to_hold(lu: np.ndarray) -> list[int]:
    """The most slices that L21 and U12 needed at any step. Later pivots only reordered the rows of L21."""
    steps = range(BLOCK, len(lu), BLOCK)
    counts = [ozblas.exact_slices(lu[j:, j - BLOCK : j], lu[j - BLOCK : j, j:]) for j in steps]
    return np.max(counts, axis=0).tolist()


def published_cells() -> dict[str, dict[str, float]]:
    """The paper's residuals by matrix and pair, and its counts under "splitsA" and "splitsB"."""
    table = published("gaussian_IMMA_test")
    return {name: row | {pair: row[pair.replace(":", "")] for pair in PAIRS} for name, row in table.items()}


def measure(trial: Trial) -> list[Row]:
    rows, n = [], 40 if trial.quick else 500
    for name, make in trial.progress(gallery(n, trial.rng).items()):
        a, b = make().astype(float), trial.rng.random(n)
        methods = {"float64": None, **PAIRS, "auto": "auto"}
        solved = {method: solve(trial, a, b, slices) for method, slices in methods.items()}
        results = {method: residual for method, (residual, _) in solved.items()}
        rows.append({"matrix": name, "n": n, "results": results, "held": slices_to_hold(solved["8:8"][1])})
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    figure.set_figheight(8.5)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 1))
    table = published_cells() if rows[0]["n"] == 500 else {}
    theirs = [table.get(row["matrix"], {}) for row in rows]

    def marks(axes: Any, shift: float, ours: list[float], column: str, label: str, **style: Any) -> None:
        places = np.arange(len(rows)) + shift
        axes.plot(ours, places, linestyle="", label=label, **style)
        cells = [row.get(column, np.nan) for row in theirs]
        axes.plot(cells, places, "|", color=style["color"], markersize=10)

    for (method, style), shift in zip(styles(rows).items(), (-0.2, 0, -0.2, 0, 0.2, 0.2), strict=True):
        marks(left, shift, [row["results"][method] for row in rows], method, method, **style)
    for side, (column, label) in enumerate((("splitsA", "L21"), ("splitsB", "U12"))):
        held = [row["held"][side] for row in rows]
        marks(
            right,
            0.3 * side - 0.15,
            held,
            column,
            label,
            marker="po"[side],
            markersize=5,
            color=f"C{side + 4}",
        )
    left.axvline(THRESHOLD, color="black", linestyle="--", linewidth=1, label="threshold")
    right.axvline(8, color="black", linestyle=":", linewidth=1)
    left.set(xscale="log", xlabel="HPL residual" + " (bars: published)" * bool(table), ylim=(len(rows), -1))
    left.set_yticks(range(len(rows)), [row["matrix"] for row in rows])
    right.set(xlabel="slices to hold exactly")
    for axes in left, right:
        axes.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=9, frameon=False, columnspacing=1, handletextpad=0.3)
