"""Time over NumPy's ``A @ B`` in the same run, for the shapes and data that the speed targets name.

python -m benchmarks.speed [CASE ...] [--large] [--shrink 4] [--backend numpy|cupy]

With cupy, the matrices are on the GPU and the reference is cuBLAS's DGEMM.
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
from typing import Any

import numpy as np

import ozblas
from ozblas.backends import _scratch

from . import gpu
from .stages import STAGES, int8_peak, stage_clock
from .timing import best_times, machine

Matrix = Any
Factors = Callable[[np.random.Generator, int, int, int], tuple[Matrix, Matrix]]


def normal(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    return rng.standard_normal((m, k)), rng.standard_normal((k, n))


def phi(width: float) -> Factors:
    def entries(rng: np.random.Generator, *shape: int) -> Matrix:
        return rng.uniform(-0.5, 0.5, shape) * np.exp(width * rng.standard_normal(shape))

    return lambda rng, m, k, n: (entries(rng, m, k), entries(rng, k, n))


def orthogonal(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    q = np.linalg.qr(rng.standard_normal((k, n)))[0]
    return q.T.copy(), q  # the copy keeps NumPy from calling dsyrk


def detector(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    x, d = rng.uniform(1, 2, n), np.exp2(np.rint(np.linspace(-500, 500, n)))
    index = np.add.outer(np.arange(n), np.arange(n)) % n
    return (x * d)[index], (x / d)[index]


def bad_rows(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    a, b = normal(rng, m, k, n)
    rows = rng.choice(m, max(m // 100, 1), replace=False)
    a[rows] *= np.exp2(rng.integers(-200, 201, (len(rows), k)))
    return a, b


def band(below: int, above: int) -> Factors:
    def factors(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
        a, b = normal(rng, m, k, n)
        return np.tril(np.triu(a, -below), above), b

    return factors


def sparse(rng: np.random.Generator, m: int, k: int, n: int) -> tuple[Matrix, Matrix]:
    a, b = normal(rng, m, k, n)
    return a * (rng.random(a.shape) < 0.01), b * (rng.random(b.shape) < 0.01)


@dataclass(frozen=True)
class Case:
    """`target` is the most time over native allowed on a CPU with AVX-512 VNNI."""

    shape: tuple[int, int, int]  # m, k, n
    target: float | None
    options: dict[str, Any] = field(default_factory=dict)
    factors: Factors = normal
    beta: float = 0.0
    large: bool = False
    blas_kernel: str | None = None  # OpenBLAS's, which is chosen when it loads


def cube(n: int) -> tuple[int, int, int]:
    return n, n, n


CASES = {
    "auto-256": Case(cube(256), 4.5),
    "auto-1024": Case(cube(1024), 2.5),
    "auto-4096": Case(cube(4096), 1.9),
    "auto-8192": Case(cube(8192), 1.6, large=True),
    "auto-12288": Case(cube(12288), None, large=True),
    "exact-4096": Case(cube(4096), 2.5, {"slices": "exact"}),
    "exact-orthogonal-2048": Case(cube(2048), 4.5, {"slices": "exact"}, orthogonal),
    "rtol-1e-6-4096": Case(cube(4096), 0.95, {"rtol": 1e-6}),
    "slices-3-4096": Case(cube(4096), 1.0, {"slices": 3}),
    "slices-8-4096": Case(cube(4096), 5.3, {"slices": 8}),
    "rank-256-update": Case((4096, 256, 4096), 2.8, beta=1.0),
    "tall-gram": Case((64, 1_000_000, 64), 8),
    "exact-matvec-4096": Case((4096, 4096, 1), 6, {"slices": "exact"}),
    "phi-4-2048": Case(cube(2048), 3.5, factors=phi(4)),
    "phi-13-2048": Case(cube(2048), 8, factors=phi(13)),
    "bad-rows-2048": Case(cube(2048), 3.0, factors=bad_rows),
    "detector-1024": Case(cube(1024), 25, factors=detector),
    "triangular-2048": Case(cube(2048), None, factors=band(0, 2048)),
    "banded-2048": Case(cube(2048), None, factors=band(8, 8)),
    "sparse-2048": Case(cube(2048), None, factors=sparse),
    "numpy-back-end-2048": Case(cube(2048), 16, {"backend": "numpy"}),
    "avx2-2048": Case(cube(2048), 5, {"kernel": "avx2"}, blas_kernel="Haswell"),
}


def measure(name: str, case: Case, shrink: int, backend: str | None) -> str:
    """One row of the table."""
    m, k, n = (max(size // shrink, 1) for size in case.shape)
    a, b = case.factors(np.random.default_rng(0), m, k, n)
    if backend == "cupy":
        return gpu.measure(name, a, b, case.beta, case.options)
    c, out = np.ones((m, n)), np.ones((m, n))
    options: dict[str, Any] = {"backend": backend} | case.options

    def ours() -> None:
        ozblas.dgemm(1.0, a, b, case.beta, c, **options)

    def native() -> None:
        np.matmul(a, b, out=out)

    _scratch._kept.clear()  # so that the scratch memory is counted
    tracemalloc.start()
    with ozblas.record() as calls, stage_clock() as seconds:
        ours()
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    best = first = calls[0].seconds  # being watched adds nothing visible to a long product
    if case.large:
        (reference,) = best_times(native)
    else:
        again, reference = best_times(ours, native, budget=8)
        best = min(best, again)
        with stage_clock() as seconds:
            ours()

    with ozblas.config(**options):
        peak = int8_peak()
    products = calls[0].plan.products
    share = f"{products * 2 * m * k * n / best / peak:.0%}" if peak and products else ""
    stages = " / ".join(f"{100 * seconds[stage] / sum(seconds.values()):.0f}" for stage in STAGES)
    cells = [
        name,
        f"{best:.3g}",
        f"{first:.3g}" if best > 0.1 else "",  # tracing memory slows the Python of a short product
        f"{reference:.3g}",
        f"{best / reference:.2f}",
        case.target or "",
        products,
        share,
    ]
    return "| " + " | ".join(map(str, [*cells, stages, f"{memory / 2**20:.0f}"])) + " |"


def thread_scaling(shrink: int) -> None:
    a, b = normal(np.random.default_rng(0), *cube(4096 // shrink))
    runs = (functools.partial(ozblas.dgemm, 1.0, a, b, threads=count) for count in (1, 2))
    one, two = best_times(*runs, budget=40)
    print(f"\nTwo threads over one, n = {len(a)}: {one / two:.2f} times as fast (target 1.85)")


def small_products(shrink: int) -> None:
    rng = np.random.default_rng(0)
    a, b = normal(rng, 8, 8, 8)
    (seconds,) = best_times(lambda: ozblas.dgemm(1.0, a, b))
    print(f"\nOne 8 x 8 product: {seconds * 1e6:.1f} microseconds (target 25)")
    x, y = rng.standard_normal((2, 10_000 // shrink, 16, 16))
    ours, native = best_times(lambda: ozblas.matmul(x, y), lambda: x @ y)
    print(f"A stack of {len(x)} products of 16 x 16: {ours / native:.1f} times NumPy's")
    a, b = normal(rng, 2048 // shrink, 2048 // shrink, 64)
    fixed = ozblas.prepare(a)
    plain, prepared = best_times(lambda: ozblas.dgemm(1.0, a, b), lambda: ozblas.dgemm(1.0, fixed, b))
    print(f"{len(a)} x {len(a)} x 64 with A prepared: {prepared / plain:.2f} of the time without")


OTHERS = {"threads": thread_scaling, "small": small_products}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join([*CASES, *OTHERS])}")
    parser.add_argument("--large", action="store_true", help="also run n = 8192 and 12288")
    parser.add_argument("--shrink", type=int, default=1, help="divide every size by this")
    parser.add_argument("--backend", choices=["native", "numpy", "cupy"])
    parser.add_argument("--rows-only", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    names = args.cases or [*(name for name, case in CASES.items() if args.large or not case.large), *OTHERS]
    if unknown := set(names) - {*CASES, *OTHERS}:
        parser.error(f"unknown case {unknown.pop()}")
    if args.backend == "cupy":
        cpu_only = {"backend", "kernel"}
        names = [name for name in names if name in CASES and not cpu_only & CASES[name].options.keys()]
        try:
            print(gpu.heading(), flush=True)
        except RuntimeError as error:
            parser.error(str(error))
    elif not args.rows_only:
        print(f"{machine()}; int8 peak {int8_peak() / 1e9:.0f} Gop/s\n")
        columns = "Case | Seconds | First call | Native | Ratio | Target | Products | Of peak"
        print(f"| {columns} | % {' / '.join(STAGES)} | MiB |")
        print("|---" * 10 + "|", flush=True)
    for name in names:
        case = CASES.get(name)
        if case is None:
            OTHERS[name](args.shrink)
        elif case.options.get("kernel") not in [None, *ozblas.info()["kernels"]]:
            print(f"| {name} | this CPU cannot run it |", flush=True)
        elif case.blas_kernel and os.environ.get("OPENBLAS_CORETYPE") != case.blas_kernel:
            command = [sys.executable, "-m", __spec__.name, name, f"--shrink={args.shrink}", "--rows-only"]
            subprocess.run(command, env=os.environ | {"OPENBLAS_CORETYPE": case.blas_kernel}, check=True)
        else:
            print(measure(name, case, args.shrink, args.backend), flush=True)


if __name__ == "__main__":
    main()
