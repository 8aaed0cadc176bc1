"""The time of the products of `square`, over that of native float64 in the same run. It needs a quiet machine."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import ozblas

from ..timing import best_times, machine
from ._figures import Row, panels
from ._trial import Trial, Truth
from .square import COUNTS


def measure(trial: Trial) -> list[Row]:
    rows, methods = [], {f"s = {count}": count for count in COUNTS} | {"auto": "auto"}
    for n in trial.progress((96,) if trial.quick else (256, 512, 1024, 2048)):
        a, b, c = trial.rng.random((3, n, n))
        runs: dict[str, Callable[[], Any]] = {"float64": functools.partial(np.matmul, a, b, out=c)}
        for method, slices in methods.items():
            runs[method] = functools.partial(ozblas.dgemm, 1.0, a, b, 0.0, c, slices=slices)
        seconds = best_times(*runs.values(), budget=n / 200, rounds=1 if trial.quick else 3)
        trial.check(Truth(a, b, 16), c)  # "auto" wrote c last
        results = {method: time / seconds[0] for method, time in zip(runs, seconds, strict=True)}
        rows.append({"n": n, "results": results, "float64 seconds": seconds[0], "machine": machine()})
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    figure.set_figwidth(6.5)
    (axes,) = panels(figure, rows, "n", "time over native float64's")
    axes.set_yscale("linear")
    axes.set_ylim(bottom=0)
    figure.suptitle(rows[0]["machine"], fontsize=8)
