"""ozblas beside the other ways to get an accurate product or solve in Python, and the two plots of docs/performance.md.

python -m benchmarks.alternatives [-n N] [--images FOLDER] [--mkl-only | --solves-only]

It needs the `plot` extra, and leaves out whichever of mkl, python-flint, ozaki-jax, torch and crlin is not installed.
"""

from __future__ import annotations

import argparse
import functools
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

import lapack_bridge
import ozblas
from ozblas._api._backends import select_backend
from ozblas._api._options import resolve
from ozblas._model._recipe import MAGNITUDES
from ozblas._model._update import FULL

from .mkl import mkl_product
from .timing import best_times, machine

Matrix = Any
Product = Callable[[Matrix, Matrix], Matrix]


def _optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"({name} is not installed)")
        return None


def _ours(**options: Any) -> Product:
    return functools.partial(ozblas.dgemm, 1.0, **options)


def _others() -> Iterator[tuple[str, Product]]:
    """Each from float64 arrays to a float64 array, conversions included."""
    if mkl := mkl_product():
        yield "MKL float64", mkl
    yield "numpy.longdouble", lambda a, b: (a.astype(np.longdouble) @ b.astype(np.longdouble)).astype(float)
    if flint := _optional("flint"):
        flint.ctx.prec, flint.ctx.threads = 106, ozblas.info()["threads"]

        def balls(a: Matrix, b: Matrix) -> Matrix:
            product = flint.arb_mat(a.tolist()) * flint.arb_mat(b.tolist())
            return np.array([float(x) for x in product.entries()]).reshape(len(a), -1)

        yield "python-flint arb_mat, 106 bits", balls
    if ozaki_jax := _optional("ozaki_jax"):
        yield "ozaki-jax", ozaki_jax.matmul


def _error_and_cost(product: Product, a: Matrix, b: Matrix) -> tuple[float, float]:
    """The largest error over u|A||B|, from a correctly rounded residual, and the time over NumPy's."""
    error = ozblas.dgemm(1.0, a, b, -1.0, product(a, b), overwrite_c=False, slices="exact")
    seconds, native = best_times(lambda: product(a, b), lambda: a @ b, rounds=2)
    return float(np.max(abs(error) / (abs(a) @ abs(b)))) * 2.0**53, seconds / native


def error_against_cost(n: int, path: Path) -> None:
    a, b = np.random.default_rng(0).standard_normal((2, n, n))
    _, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    curves = {
        "slices = 2 to 9": [_ours(slices=count) for count in range(2, 10)],
        '"auto", rtol = 1e-3 to 1e-15': [_ours(rtol=10.0**-digits) for digits in range(3, 16, 3)],
    }
    for label, products in curves.items():
        errors, costs = zip(*(_error_and_cost(product, a, b) for product in products), strict=True)
        axes.loglog(costs, errors, ".-", label=label)
    print(f"\n| Product, n = {n} | Time over native | Largest error over u\\|A\\|\\|B\\| |\n|---|---|---|")
    points: list[tuple[str, Product]] = [
        ("native float64", np.matmul),
        ('"auto"', _ours()),
        ('"exact"', _ours(slices="exact")),
        *_others(),
    ]
    for (label, product), marker in zip(points, "*osPD^v", strict=False):
        error, cost = _error_and_cost(product, a, b)
        axes.loglog(cost, error, marker, markersize=8, fillstyle="none", label=label)
        print(f"| {label} | {cost:.3g} | {error:.2g} |", flush=True)
    axes.set(
        xlabel="time over native float64",
        ylabel="largest error over u|A||B|",
        title=f"Normal entries, n = {n}",
    )
    axes.grid(alpha=0.3)
    axes.legend()
    plt.savefig(path, dpi=90)


def speed_against_size(largest: int, path: Path) -> None:
    sizes = [n for n in (16, 32, 64, 96, 128, 256, 512, 1024, 2048, 4096) if n <= largest]
    products: dict[str, Product] = {
        "native float64": np.matmul,
        "slices=3": _ours(slices=3),
        "rtol=1e-6": _ours(rtol=1e-6),
        '"auto"': _ours(),
        '"exact"': _ours(slices="exact"),
    }
    rates = []
    for n in sizes:
        a, b = np.random.default_rng(0).standard_normal((2, n, n))
        seconds = best_times(*(functools.partial(product, a, b) for product in products.values()), rounds=2)
        rates.append([2e-9 * n**3 / time for time in seconds])
    _, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    axes.loglog(sizes, rates, ".-", label=list(products))
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.set(
        xlabel="n", ylabel="Gflop/s, counting 2n³", title=f"Normal entries, {ozblas.info()['kernel']} kernel"
    )
    axes.grid(alpha=0.3)
    axes.legend()
    plt.savefig(path, dpi=90)


def against_mkl(largest: int) -> None:
    """Both native libraries beside ours, since on some CPUs one of them is much faster than the other."""
    if not (mkl := mkl_product()):
        print("(mkl is not installed)")
        return
    print(
        '\n| n | MKL over NumPy | "auto" over NumPy | "auto" over MKL | "exact" over MKL |',
        "|---" * 5 + "|",
        sep="\n",
    )
    for n in (largest // 2, largest, 2 * largest):
        a, b = np.random.default_rng(0).standard_normal((2, n, n))
        products = np.matmul, mkl, _ours(), _ours(slices="exact")
        native, theirs, auto, exact = best_times(*(functools.partial(f, a, b) for f in products), rounds=3)
        ratios = theirs / native, auto / native, auto / theirs, exact / theirs
        print(f"| {n} |", *(f"{ratio:.2f} |" for ratio in ratios), flush=True)


def int8_products(n: int) -> None:
    """One plain int8 product, packing included and without Strassen's algorithm."""
    if not (torch := _optional("torch")):
        return
    a, b = np.random.default_rng(0).integers(-128, 128, (2, 1, n, n), np.int8)
    backend, out = select_backend(resolve({})), np.empty((1, n, n))
    left, right = torch.from_numpy(a[0]), torch.from_numpy(b[0])
    with backend.scratch(backend.work_bytes(n, n, n)) as work:
        ours, theirs = best_times(
            lambda: backend.multiply(a, b, MAGNITUDES, out, work, accumulate=False, band=FULL, sparse=False),
            lambda: torch._int_mm(left, right),
        )
    exact = np.array_equal(torch._int_mm(left[:32], right).numpy(), a[0, :32].astype(float) @ b[0])
    print(f"\nint8 product, n = {n}: ozblas {2e-9 * n**3 / ours:.0f} Gop/s")
    print(
        f"torch._int_mm: {2e-9 * n**3 / theirs:.1f} Gop/s, {'exact' if exact else 'NOT exact'} on full bytes"
    )


def verified_solves(largest: int) -> None:
    """crlin proves an interval around each entry, about one ulp wide. We prove the nearest number."""
    if not (crlin := _optional("crlin")):
        return
    print(
        "\n| n | `solve(refine=True)` over NumPy | crlin over NumPy | Ours over crlin |",
        "|---" * 4 + "|",
        sep="\n",
    )
    for n in (2, 8, 32, 128, 192, 193, 256, 512, largest):
        a, b = np.random.default_rng(0).standard_normal((2, n, n))
        solvers = np.linalg.solve, functools.partial(lapack_bridge.solve, refine=True), crlin.solve
        native, ours, theirs = best_times(*(functools.partial(f, a, b[0]) for f in solvers), rounds=2)
        print(f"| {n} | {ours / native:.1f} | {theirs / native:.1f} | {ours / theirs:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=512, help="size of the comparison; the other plot goes to 4n")
    parser.add_argument("--images", type=Path, default=Path("docs/images"))
    parser.add_argument("--mkl-only", action="store_true", help="just the table against MKL, from 2n to 8n")
    parser.add_argument("--solves-only", action="store_true", help="just the table against crlin, up to 4n")
    args = parser.parse_args()
    print(machine())
    if not args.mkl_only:
        verified_solves(4 * args.n)
    if args.solves_only:
        return
    against_mkl(4 * args.n)
    if args.mkl_only:
        return
    args.images.mkdir(parents=True, exist_ok=True)
    speed_against_size(4 * args.n, args.images / "speed-against-n.png")
    error_against_cost(args.n, args.images / "error-against-cost.png")
    int8_products(2 * args.n)


if __name__ == "__main__":
    main()
