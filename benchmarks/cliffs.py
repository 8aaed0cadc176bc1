"""Times ordinary matrices that are hard for int8 products against normal entries, and small sizes against NumPy.

python -m benchmarks.cliffs [products] [factorizations] [sizes] [scalars] [planning] [--shrink 4]
    [--matrices FOLDER]

`--matrices` names a folder that holds adder_dcop_05.mtx and hangGlider_2.mtx from the SuiteSparse collection.
"""

from __future__ import annotations

import argparse
import copy
import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.linalg
import scipy.special
from scipy.spatial.distance import cdist

import lapack_bridge
import ozblas
from ozblas._api._backends import select_backend
from ozblas._api._options import resolve
from ozblas._model._update import Update
from ozblas._planning._planner import choose_strategy
from ozblas._tiles._operand import Operand

from .timing import best_times, machine, print_table

Matrix = Any
_MODES = "auto", "exact"


def _from_file(folder: Path | None, name: str, shrink: int) -> list[Matrix]:
    """The matrix in a list, which is empty if no folder was given."""
    if folder is None:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the sparse type that SciPy will return in future
        whole = scipy.io.mmread(folder / f"{name}.mtx").toarray()
    return [whole[: len(whole) // shrink, : len(whole) // shrink].copy()]


def _gaussian_kernel(points: Matrix, width: float) -> Matrix:
    return np.exp(-cdist(points, points, "sqeuclidean") / (2 * width**2))


def products(n: int) -> Iterator[tuple[str, Matrix, Matrix]]:
    """Each case's name and its two factors. N stands for normal entries."""
    rng = np.random.default_rng(0)
    normal, other = rng.standard_normal((2, n, n))
    eye, up, distance = np.eye(n), np.eye(n, k=1), abs(np.subtract.outer(range(n), range(n)))

    def squared(name: str, x: Matrix) -> tuple[str, Matrix, Matrix]:
        return f"{name}, squared", x, x.copy()

    yield "difference matrix times N", up - eye, normal
    yield "N times a difference matrix", normal, up - eye
    yield "1-D Laplacian times N", 2 * eye - up - up.T, normal
    yield "1% adjacency matrix times N", (rng.random((n, n)) < 0.01) * 1.0, normal
    yield "10% adjacency matrix times N", (rng.random((n, n)) < 0.1) * 1.0, normal
    yield "transposed one-hot columns times N", eye[rng.integers(n, size=n)].T, normal
    yield squared("1e-140 I", 1e-140 * eye)
    yield squared("row softmax of 100 N", scipy.special.softmax(100 * normal, axis=1))
    yield "row softmax of 10 N, times N", scipy.special.softmax(10 * other, axis=1), normal
    yield (
        "tridiag(-1, 4, -1) times its inverse",
        (tridiagonal := 4 * eye - up - up.T),
        np.linalg.inv(tridiagonal),
    )
    yield squared("0.25^abs(i - j)", 0.25**distance)
    yield squared("1-D Gaussian kernel", _gaussian_kernel(np.linspace(0, 1, n)[:, None], 0.02))
    yield squared("2-D Gaussian kernel", _gaussian_kernel(rng.random((n, 2)), 0.03))
    yield "1e-303 N times N", 1e-303 * other, normal
    yield "1e-315 N times N", 1e-315 * other, normal
    yield "1e305 N times N", 1e305 * other, normal
    yield "three columns of Inf, times N", np.where(np.arange(n) % (n // 3 + 1) == 5, np.inf, other), normal
    yield "1% of NaN, times N", np.where(rng.random((n, n)) < 0.01, np.nan, other), normal


def factorizations(n: int) -> Iterator[tuple[str, Callable[..., Any], Matrix]]:
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, (n, 5)).astype(float)
    kernel = _gaussian_kernel(rng.random((2 * n, 2)), 0.03) + 1e-6 * np.eye(2 * n)
    yield "LU of Z Z^T, where Z has 5 columns of 0 and 1", _lu, z @ z.T
    yield "LU of a 2-D Gaussian kernel", _lu, kernel
    yield "Cholesky of a 2-D Gaussian kernel", lapack_bridge.cholesky, kernel


def _lu(a: Matrix, **options: Any) -> Any:
    return lapack_bridge.lu_factor(a, warn_singular=False, **options)


@functools.cache
def _on_normal_entries(routine: Callable[..., Any], n: int) -> list[float]:
    a, b = np.random.default_rng(1).standard_normal((2, n, n))
    if routine is lapack_bridge.cholesky:
        a = a @ a.T + n * np.eye(n)
    return _in_each_mode(routine, *((a, b) if routine is ozblas.matmul else (a,)), rounds=5)


def _in_each_mode(routine: Callable[..., Any], *arguments: Matrix, rounds: int = 3) -> list[float]:
    runs = (functools.partial(routine, *arguments, slices=mode) for mode in _MODES)
    return best_times(*runs, budget=rounds / 2, rounds=rounds)


def _over_normal(routine: Callable[..., Any], *arguments: Matrix) -> list[float]:
    usual = _on_normal_entries(routine, len(arguments[0]))
    return [ours / theirs for ours, theirs in zip(_in_each_mode(routine, *arguments), usual, strict=True)]


def product_table(shrink: int, folder: Path | None) -> None:
    real = [("adder_dcop_05, squared", x, x.copy()) for x in _from_file(folder, "adder_dcop_05", shrink)]
    print_table(
        ["Product", "n", 'Route of `"auto"`', *(f'`"{mode}"` over normal entries' for mode in _MODES)],
        (
            [name, len(a), ozblas.plan(a, b).scheme, *_over_normal(ozblas.matmul, a, b)]
            for cases in (products(1000 // shrink), real)
            for name, a, b in cases
        ),
    )


def factorization_table(shrink: int, folder: Path | None) -> None:
    real = [("LU of hangGlider_2", _lu, x) for x in _from_file(folder, "hangGlider_2", shrink)]
    print_table(
        ["Factorization", "n", *(f'`"{mode}"` over normal entries' for mode in _MODES)],
        (
            [name, len(a), *_over_normal(routine, a)]
            for name, routine, a in [*factorizations(1000 // shrink), *real]
        ),
    )


def size_table(shrink: int, folder: Path | None) -> None:
    def row(m: int, k: int, n: int) -> list[object]:
        rng = np.random.default_rng(0)
        a, b, c = rng.standard_normal((m, k)), rng.standard_normal((k, n)), np.empty((m, n))
        choices: list[dict[str, Any]] = [{}, {"scheme": "pairwise"}, {"slices": "exact"}]
        runs = (functools.partial(ozblas.matmul, a, b, c, **options) for options in choices)
        native, *ours = best_times(lambda: np.matmul(a, b, out=c), *runs, rounds=3)
        return [f"{m} x {k} x {n}", ozblas.plan(a, b).scheme, *(seconds / native for seconds in ours)]

    cubes = [(n, n, n) for n in (32, 64, 128, 256, 300, 384, 511, 512, 768, 1024, 2048)]
    print_table(
        ["m x k x n", 'Route of `"auto"`', '`"auto"` over NumPy', '`scheme="pairwise"`', '`"exact"`'],
        (row(*(max(side // shrink, 1) for side in shape)) for shape in [*cubes, (2048, 32, 2048)]),
    )


def scalar_table(shrink: int, folder: Path | None) -> None:
    def row(m: int, k: int, n: int) -> list[object]:
        rng = np.random.default_rng(0)
        a, b = (rng.standard_normal((rows, 2 * columns)).view(complex) for rows, columns in ((m, k), (k, n)))
        plain, scaled = best_times(
            lambda: ozblas.matmul(a, b, slices="exact"),
            lambda: ozblas.zgemm(0.3 - 1.1j, a, b, slices="exact"),
            rounds=3,
        )
        return [f"{m} x {k} x {n}", scaled / plain]

    shapes = (
        (1, 10**7, 1),
        (6, 10**6, 6),
        (2000, 2000, 1),
        (1, 2000, 2000),
        (2000, 2, 2000),
        (1000, 1000, 1000),
    )
    print_table(
        ["m x k x n", "Exact `zgemm` with a complex alpha, over exact `matmul`"],
        (row(*(max(side // shrink, 1) for side in shape)) for shape in shapes),
    )


def planning_table(shrink: int, folder: Path | None) -> None:
    """The time to choose a plan, less that of the two scans, which grows with the operands."""
    a, b, c = np.random.default_rng(0).standard_normal((3, 512, 512))

    def microseconds(x: Matrix, y: Matrix, update: Update) -> int:
        settings = resolve({})
        backend = copy.copy(select_backend(settings))
        scans = {id(z): backend.scan(z, None, 20) for z in (x, y)}
        vars(backend)["scan"] = lambda z, *_: scans[id(z)]
        (seconds,) = best_times(lambda: choose_strategy(backend, Operand(x), Operand(y), update, settings))
        return round(seconds * 1e6)

    cases = {"A B": (a, b.T, Update(1.0, 0.0, c)), "C - A^T B^T": (a.T, b, Update(-1.0, 1.0, c))}
    print_table(
        ["Planning at n = 512", "Microseconds"],
        ([name, microseconds(*case)] for name, case in cases.items()),
    )


TABLES = {
    "products": product_table,
    "factorizations": factorization_table,
    "sizes": size_table,
    "scalars": scalar_table,
    "planning": planning_table,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--matrices", type=Path, help="the folder of the two real matrices")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()}")
    print(machine())
    for name in args.tables or TABLES:
        TABLES[name](args.shrink, args.matrices)


if __name__ == "__main__":
    main()
