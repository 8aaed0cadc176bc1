"""Times `ozblas.dask` on Dask's threads: decaying kernels over normal entries, and a tall fit over Dask's own.

python -m benchmarks.chunks [kernels] [fit] [-n 400 4000] [--parts 2] [--width 50] [--rows 10000000]
"""

from __future__ import annotations

import argparse
import functools

import dask
import dask.array as da
import numpy as np

import ozblas.dask

from .timing import best_times, machine, print_table


def kernels(args: argparse.Namespace) -> None:
    def row(n: int, slices: str) -> list[object]:
        kernel = np.exp(-(np.subtract.outer(range(n), range(n)) ** 2) / args.width)
        normal = np.random.default_rng(0).standard_normal((n, n))
        arrays = (da.from_array(x, n // args.parts, name=False) for x in (normal, kernel))
        usual, ours = best_times(*(ozblas.dask.matmul(x, x, slices=slices).compute for x in arrays), budget=2)
        return [n, n // args.parts, f'`"{slices}"`', usual, ours / usual]

    print_table(
        [
            "n",
            "Chunks",
            "`slices`",
            "Seconds for normal entries",
            f"exp(-(i - j)² / {args.width:g}) over that",
        ],
        (row(n, slices) for n in args.n for slices in ("auto", "exact")),
    )


def fit(args: argparse.Namespace) -> None:
    """Each block is a view of the same rows, so that neither memory nor making the data counts."""
    rng, height = np.random.default_rng(0), args.rows // 50
    a, b = (
        da.concatenate([da.from_array(x, -1, name=False) for _ in range(50)])
        for x in (rng.standard_normal((height, 20)), rng.standard_normal(height))
    )
    theirs, ours = best_times(
        *(functools.partial(dask.compute, *f(a, b)) for f in (da.linalg.lstsq, ozblas.dask.lstsq))
    )
    print_table(
        ["Fit", "Seconds for `dask.array.linalg.lstsq`", "`ozblas.dask.lstsq` over that"],
        [[f"{len(a)} x 20", theirs, ours / theirs]],
    )


TABLES = {"kernels": kernels, "fit": fit}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("-n", type=int, nargs="+", default=[400, 4000], help="the orders of the kernels")
    parser.add_argument("--parts", type=int, default=2, help="the chunks along each side of a kernel")
    parser.add_argument("--width", type=float, default=50, help="the divisor of the squared distance")
    parser.add_argument("--rows", type=int, default=10**7, help="the rows of the fit")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()}")
    print(machine())
    for name in args.tables or TABLES:
        TABLES[name](args)


if __name__ == "__main__":
    main()
