"""The orthogonality of the vectors from eigh, QR and SVD, for a matrix with eigenvalues 1, ..., 1, 1e-10."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

import lapack_bridge

from ._figures import Row, panels
from ._gallery import orthogonal
from ._trial import Trial

# From a library and a matrix to the orthogonal factor.
_ROUTINES: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "eigh": lambda library, a: library.eigh(a, driver="evd")[1],
    "qr": lambda library, a: library.qr(a)[0],
    "svd": lambda library, a: library.svd(a)[0],
}
_METHODS = {f"s = {count}": count for count in (3, 6, 7, 8)} | {"auto": "auto"}


def _loss(q: np.ndarray) -> float:
    return float(np.linalg.norm(np.eye(len(q)) - q @ q.T, 1)) / len(q)


def measure(trial: Trial) -> list[Row]:
    rows, matrices = [], {}
    for n in (48,) if trial.quick else (96, 192, 384, 768):
        u = orthogonal(trial.rng, n)
        a = u * np.append(np.ones(n - 1), 1e-10) @ u.T
        matrices[n] = (a + a.T) / 2
    for (name, routine), (n, a) in trial.progress(itertools.product(_ROUTINES.items(), matrices.items())):
        results = {"float64": _loss(routine(scipy.linalg, a))}
        for method, slices in _METHODS.items():
            with trial.using(slices):
                results[method] = _loss(routine(lapack_bridge, a))
        rows.append({"panel": name, "n": n, "results": results})
    return rows


def draw(figure: Any, rows: list[Row]) -> None:
    panels(figure, rows, "n", r"$\|I - U U^T\|_1 \,/\, n$")
