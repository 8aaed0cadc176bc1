"""The time of ozblas over that of NumPy or SciPy in the same run, as the tables of docs/performance.md.

python -m benchmarks.speed [--large] [--kernels NAME ...]   the main table, with a column for each kernel
python -m benchmarks.speed --rows TEXT ...                  only the rows whose label has one of these texts
python -m benchmarks.speed --details                        more shapes and data, with the time of each stage
python -m benchmarks.speed CASE ...                         some rows of that second table

With --backend cupy, the matrices are on the GPU and the reference is cuBLAS's DGEMM.
"""

from __future__ import annotations

import argparse
import functools
import os
import subprocess
import sys
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg

import lapack_bridge
import ozblas
from ozblas.backends import _scratch

from . import gpu
from .factors import (
    Factors,
    bad_rows,
    band,
    complex_normal,
    detector,
    ill_conditioned,
    normal,
    orthogonal,
    phi,
    sparse,
)
from .interposer import interposed
from .stages import STAGES, int8_peak, stage_clock
from .timing import best_times, machine, native_kernel

# A CPU whose best kernel has 256-bit vectors would run OpenBLAS's Haswell kernel too, and has a smaller cache.
# Told of the real cache of a Zen 4 or 5, that kernel overruns a buffer in OpenBLAS 0.3.34.
_HASWELL = {"OPENBLAS_CORETYPE": "Haswell", "OPENBLAS_L2_SIZE": "512"}
NATIVE_SETTINGS = {"avx2": _HASWELL, "avx_vnni": _HASWELL}


def _over_fastest(ours: Callable[[], object], *natives: Callable[[], object]) -> float:
    # The scratch memory is taken before the timing, and is kept however long the native calls take.
    with mock.patch.object(_scratch, "_IDLE_SECONDS", 600.0):
        ours()
        seconds, *others = best_times(ours, *natives, budget=8, rounds=4)
    return seconds / min(others)


def product_ratio(n: int, factors: Factors = normal, **options: Any) -> float:
    a, b = factors(np.random.default_rng(0), n, n, n)
    out, gemm = np.ones((n, n), a.dtype), scipy.linalg.get_blas_funcs("gemm", (a,))
    return _over_fastest(
        lambda: ozblas.matmul(a, b, out, **options),
        lambda: np.matmul(a, b, out=out),
        lambda: gemm(1.0, b.T, a.T, c=out.T, overwrite_c=True),
    )


def solve_ratio(solve: Callable[..., object], n: int, factors: Factors = normal) -> float:
    a, b = factors(np.random.default_rng(0), n, n, 1)
    return _over_fastest(
        *(functools.partial(f, a, b[:, 0]) for f in (solve, np.linalg.solve, scipy.linalg.solve))
    )


def interposed_solve_ratio(n: int) -> float:
    """The block is opened anew for each call, so that the native calls never meet a hook."""
    return solve_ratio(lambda a, b: interposed(lambda: np.linalg.solve(a, b))(), n)


_refined_ratio = functools.partial(solve_ratio, functools.partial(lapack_bridge.solve, refine=True))


class Row(NamedTuple):
    """A row of the main table."""

    label: str
    n: int
    ratio: Callable[[int], float]
    large: bool = False


ROWS = [
    *(Row("Refined `solve`, n = {}", n, _refined_ratio, n > 4096) for n in (2048, 4096, 8192)),
    Row(
        "Refined `solve`, n = {}, condition 1e12",
        4096,
        functools.partial(_refined_ratio, factors=ill_conditioned(1e12)),
    ),
    *(Row('`"auto"`, n = {}', n, product_ratio, n > 4096) for n in (256, 384, 511, 512, 1024, 4096, 8192)),
    Row('`"exact"`, n = {}', 4096, functools.partial(product_ratio, slices="exact"), large=True),
    Row(
        '`"auto"`, complex128, n = {}',
        4096,
        functools.partial(product_ratio, factors=complex_normal),
        large=True,
    ),
    Row("Interposed `solve`, n = {}", 1000, interposed_solve_ratio),
    Row("`lu_solve`, n = {}", 8192, functools.partial(solve_ratio, lapack_bridge.lu_solve), large=True),
]


def main_table(kernels: list[str], rows: list[Row], shrink: int) -> None:
    # Each column has a process of its own, because OpenBLAS chooses its kernel when it loads.
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--column-only"]
    columns = []
    for kernel in kernels:
        env = os.environ | {"OZBLAS_KERNEL": kernel} | NATIVE_SETTINGS.get(kernel, {})
        done = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True)
        columns.append(done.stdout.splitlines())
    print(f"{machine()}\n\n| Case | {' | '.join(f'`{kernel}`' for kernel in kernels)} |")
    print("|---" * (1 + len(kernels)) + "|")
    labels = ["Kernel of the native BLAS", *(row.label.format(row.n // shrink) for row in rows)]
    for cells in zip(labels, *columns, strict=True):
        print(f"| {' | '.join(cells)} |")


@dataclass(frozen=True)
class Case:
    """A row of the second table."""

    shape: tuple[int, int, int]  # m, k, n
    options: dict[str, Any] = field(default_factory=dict)
    factors: Factors = normal
    beta: float = 0.0
    large: bool = False


def cube(n: int) -> tuple[int, int, int]:
    return n, n, n


CASES = {
    "auto-512": Case(cube(512)),
    "auto-1024": Case(cube(1024)),
    "auto-4096": Case(cube(4096)),
    "auto-8192": Case(cube(8192), large=True),
    "exact-2048": Case(cube(2048), {"slices": "exact"}),
    "exact-orthogonal-2048": Case(cube(2048), {"slices": "exact"}, orthogonal),
    "rtol-1e-6-2048": Case(cube(2048), {"rtol": 1e-6}),
    "slices-3-2048": Case(cube(2048), {"slices": 3}),
    "slices-8-2048": Case(cube(2048), {"slices": 8}),
    "rank-512-update": Case((4096, 512, 4096), beta=1.0),
    "rank-256-update": Case((4096, 256, 4096), beta=1.0),
    "exact-rank-64-update": Case((4096, 64, 4096), {"slices": "exact"}, beta=1.0),
    "tall-gram": Case((64, 1_000_000, 64)),
    "exact-matvec-4096": Case((4096, 4096, 1), {"slices": "exact"}),
    "phi-4-2048": Case(cube(2048), factors=phi(4)),
    "phi-13-2048": Case(cube(2048), factors=phi(13)),
    "bad-rows-2048": Case(cube(2048), factors=bad_rows),
    "detector-1024": Case(cube(1024), factors=detector),
    "triangular-2048": Case(cube(2048), factors=band(0, 2048)),
    "banded-2048": Case(cube(2048), factors=band(8, 8)),
    "sparse-2048": Case(cube(2048), factors=sparse),
    "numpy-back-end-1024": Case(cube(1024), {"backend": "numpy"}),
}


def measure(name: str, case: Case, shrink: int, backend: str | None) -> str:
    """One row of the second table."""
    m, k, n = (max(size // shrink, 1) for size in case.shape)
    a, b = case.factors(np.random.default_rng(0), m, k, n)
    if backend == "cupy":
        return gpu.measure(name, a, b, case.beta, case.options)
    c, out = np.ones((m, n)), np.ones((m, n))
    options: dict[str, Any] = {"backend": backend} | case.options
    clocks = []

    def ours() -> None:
        with stage_clock() as seconds:
            ozblas.dgemm(1.0, a, b, case.beta, c, **options)
        clocks.append(seconds)

    _scratch._kept.clear()  # so that the scratch memory is counted
    tracemalloc.start()
    with ozblas.record() as calls:
        ours()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    _, native = best_times(ours, lambda: np.matmul(a, b, out=out), budget=2)
    seconds = min(clocks, key=lambda clock: sum(clock.values()))
    best = sum(seconds.values())
    shares = [f"{100 * seconds[stage] / best:.0f}" for stage in STAGES]
    cells = [
        name,
        f"{best:.3g}",
        f"{best / native:.2f}",
        calls[0].plan.products,
        *shares,
        f"{memory / 2**20:.0f}",
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def thread_scaling(shrink: int) -> None:
    a, b = normal(np.random.default_rng(0), *cube(2048 // shrink))
    runs = (functools.partial(ozblas.dgemm, 1.0, a, b, threads=count) for count in (1, 2))
    one, two = best_times(*runs, budget=8)
    print(f"\nTwo threads over one, n = {len(a)}: {one / two:.2f} times as fast")


def small_products(shrink: int) -> None:
    rng = np.random.default_rng(0)
    a, b = normal(rng, 8, 8, 8)
    (seconds,) = best_times(lambda: ozblas.dgemm(1.0, a, b))
    print(f"\nOne 8 x 8 product: {seconds * 1e6:.1f} microseconds")
    x, y = rng.standard_normal((2, 10_000 // shrink, 16, 16))
    ours, native = best_times(lambda: ozblas.matmul(x, y), lambda: x @ y)
    print(f"A stack of {len(x)} products of 16 x 16: {ours / native:.1f} times NumPy's")
    a, b = normal(rng, 2048 // shrink, 2048 // shrink, 64)
    fixed = ozblas.prepare(a)
    plain, prepared = best_times(lambda: ozblas.dgemm(1.0, a, b), lambda: ozblas.dgemm(1.0, fixed, b))
    print(f"{len(a)} x {len(a)} x 64 with A prepared: {prepared / plain:.2f} of the time without")


def complex_alpha(shrink: int) -> None:
    a, b = complex_normal(np.random.default_rng(0), *cube(1024 // shrink))
    runs = (functools.partial(ozblas.zgemm, alpha, a, b, slices="exact") for alpha in (0.3, 0.3 - 1.1j))
    real, other = best_times(*runs)
    print(f'\nComplex alpha under "exact", n = {len(a)}: {other / real:.2f} times the time of real alpha')


OTHERS = {"threads": thread_scaling, "small": small_products, "complex-alpha": complex_alpha}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join([*CASES, *OTHERS])}")
    parser.add_argument("--details", action="store_true", help="run every CASE")
    parser.add_argument("--large", action="store_true", help="also run the longest cases, which take minutes")
    parser.add_argument(
        "--rows", nargs="+", metavar="TEXT", help="the rows of the main table, by part of their label"
    )
    parser.add_argument("--kernels", nargs="+", choices=ozblas.info()["kernels"], help="the columns")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--backend", choices=["native", "numpy", "cupy"])
    parser.add_argument("--column-only", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if not (args.cases or args.details or args.backend):
        fast = [kernel for kernel in ozblas.info()["kernels"] if kernel != "portable"]
        if not (kernels := args.kernels or fast or ozblas.info()["kernels"]):
            parser.error("the main table needs the compiled core; try --backend numpy")
        rows = [row for row in ROWS if args.large or not row.large]
        if args.rows:
            rows = [row for row in ROWS if any(text in row.label.format(row.n) for text in args.rows)]
        if args.column_only:
            return print(
                native_kernel(), *(f"{row.ratio(row.n // args.shrink):.2f}" for row in rows), sep="\n"
            )
        return main_table(kernels, rows, args.shrink)

    names = args.cases or [*(name for name, case in CASES.items() if args.large or not case.large), *OTHERS]
    if unknown := set(names) - {*CASES, *OTHERS}:
        parser.error(f"unknown case {unknown.pop()}")
    if args.backend == "cupy":
        names = [name for name in names if name in CASES and "backend" not in CASES[name].options]
        try:
            print(gpu.heading(), flush=True)
        except RuntimeError as error:
            parser.error(str(error))
    elif CASES.keys() & names:
        print(f"{machine()}; the bare kernel runs at {int8_peak() / 1e9:.0f} Gop/s\n")
        stages = " | ".join(f"{stage.capitalize()} %" for stage in STAGES)
        print(f"| Case | Seconds | Over native | int8 products | {stages} | MiB |")
        print("|---" * (5 + len(STAGES)) + "|", flush=True)
    for name in names:
        if name in CASES:
            print(measure(name, CASES[name], args.shrink, args.backend), flush=True)
        else:
            OTHERS[name](args.shrink)


if __name__ == "__main__":
    main()
