"""Times long double and quad work over the float64 call of NumPy or SciPy, beside other libraries.

python -m benchmarks.wide [products] [shapes] [solvers] [-n 256 512 1024] [--peer-rows 16]

numpy-quaddtype, xprec and python-flint are timed if they are installed. They take up to a minute for one product, so
`--peer-rows` has the peers compute only so many rows, and scales their times up.
"""

from __future__ import annotations

import argparse
import functools
import importlib
import importlib.util
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

import lapack_bridge
import ozblas
from _ozblas_host.wide_types import assemble, format_of, is_wide, split

from .timing import best_times, machine, print_table


def _optional(name: str) -> Any:
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


def _types() -> dict[str, Any]:
    quad = _optional("numpy_quaddtype")
    types = {
        "long double": np.dtype(np.longdouble),
        "quad": quad.QuadPrecDType() if quad else np.dtype(float),
    }
    return {name: dtype for name, dtype in types.items() if is_wide(dtype)}


def _filled(dtype: Any, *shape: int, seed: int = 0) -> np.ndarray:
    """Normally distributed entries that fill the type's precision."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    return assemble([x, *(x * rng.uniform(-1, 1, shape) * 2.0**-bits for bits in (53, 106))], 0, dtype)


def _peers(a: np.ndarray, b: np.ndarray, rows: int) -> dict[str, Callable[[], object]]:
    """Each library's product of the first rows of a with b, in the nearest precision that it has."""
    peers: dict[str, Callable[[], object]] = {"own": functools.partial(operator.matmul, a[:rows], b)}
    words = [[np.ldexp(word, exponents) for word in own] for own, exponents in map(split, (a, b))]
    if xprec := _optional("xprec"):
        x, y = (own[0].astype(xprec.ddouble) + own[1] for own in words)
        peers["xprec"] = functools.partial(operator.matmul, x[:rows], y)
    if flint := _optional("flint"):  # its product works by blocks, so a few rows would not show its speed
        flint.ctx.prec, flint.ctx.threads = format_of(a.dtype).precision, ozblas.info()["threads"]
        x, y = (
            functools.reduce(operator.add, (flint.arb_mat(w.tolist()) for w in own)).mid() for own in words
        )
        peers["flint"] = functools.partial(operator.mul, x, y)
    return peers


def products(args: argparse.Namespace) -> None:
    def row(name: str, dtype: Any, n: int) -> list[object]:
        a, b, rows = _filled(dtype, n, n), _filled(dtype, n, n, seed=1), min(args.peer_rows or n, n)
        x, y, peers = a.astype(float), b.astype(float), _peers(a, b, rows)
        native, ours = best_times(lambda: x @ y, lambda: ozblas.matmul(a, b), budget=2)
        times = zip(peers, best_times(*peers.values(), budget=2), strict=True)
        theirs = {peer: seconds * (1 if peer == "flint" else n / rows) for peer, seconds in times}
        others = [
            round(theirs[peer] / native) if peer in theirs else "" for peer in ("own", "xprec", "flint")
        ]
        return [name, n, ours / native, *others, f"{ours / min(theirs.values()):.3f}"]

    print_table(
        [
            "Type",
            "n",
            "ozblas",
            "The type's own `@`",
            "xprec",
            "python-flint",
            "ozblas over the fastest other",
        ],
        (row(name, dtype, n) for name, dtype in _types().items() if name in args.types for n in args.n),
    )


def _hard_cases(dtype: Any, n: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    a, index = _filled(dtype, n, n), np.arange(n, dtype=np.intc)
    yield "matrix times vector", a, a[0]
    yield "vector times matrix", a[0], a
    yield "dot product", a.ravel(), a.ravel()
    yield "stack of 3 x 3", *(_filled(dtype, 50 * n, 3, 3),) * 2
    for side in 8, 32, 64:
        yield f"{side} x {side}", a[:side, :side].copy(), a[-side:, -side:].copy()
    yield "graded along k", np.ldexp(a, 9 * index), np.ldexp(a, -9 * index[:, None])
    yield "Gaussian kernel", *(np.ldexp(a, -((index - index[:, None]) ** 2) // 35),) * 2
    yield (
        "random exponents",
        *(np.ldexp(a, np.random.default_rng(0).integers(-500, 500, a.shape, np.intc)),) * 2,
    )


def shapes(args: argparse.Namespace) -> None:
    def row(name: str, case: str, a: np.ndarray, b: np.ndarray) -> list[object]:
        theirs, ours = best_times(lambda: a @ b, lambda: ozblas.matmul(a, b), budget=1, quick=True)
        return [name, case, ours / theirs]

    print_table(
        ["Type", f"Product, n = {args.n[0]}", "ozblas over the type's own `@`"],
        (
            row(name, *case)
            for name, t in _types().items()
            if name in args.types
            for case in _hard_cases(t, args.n[0])
        ),
    )


def solvers(args: argparse.Namespace) -> None:
    def row(name: str, dtype: Any, routine: str, n: int) -> list[object]:
        a = _filled(dtype, n, n)
        wide = (
            (a, _filled(dtype, n, seed=1))
            if routine == "solve"
            else (a + a.T,)
            if routine == "eigh"
            else (a,)
        )
        native, ours = best_times(
            functools.partial(getattr(scipy.linalg, routine), *(x.astype(float) for x in wide)),
            functools.partial(getattr(lapack_bridge, routine), *wide, refine=True),
            budget=3,
        )
        return [name, f"`{routine}`", n, ours / native]

    print_table(
        ["Type", "Routine with `refine=True`", "n", "Over SciPy in float64"],
        (
            row(name, dtype, routine, args.n[-1])
            for name, dtype in _types().items()
            if name in args.types
            for routine in ("solve", "eigh", "svd")
        ),
    )


TABLES = {"products": products, "shapes": shapes, "solvers": solvers}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument(
        "-n", type=int, nargs="+", default=[256, 512, 1024], help="the orders of the matrices"
    )
    parser.add_argument(
        "--types", nargs="+", choices=["long double", "quad"], default=["long double", "quad"]
    )
    parser.add_argument("--peer-rows", type=int, help="the rows that the slow peers compute (default: all)")
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()}")
    print(machine())
    for name in args.tables or TABLES:
        TABLES[name](args)


if __name__ == "__main__":
    main()
