"""Time, peak memory and emulated share of each lapack_bridge routine, beside SciPy's.

python -m benchmarks.factorizations [ROUTINE ...] [-n N] [--slices S] [--block-size B]
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

import lapack_bridge
import ozblas
from lapack_bridge._panels import Panels

from .timing import best_times, machine


@dataclass(frozen=True)
class Case:
    n: int
    run: Callable[..., object]
    """Takes the library, the matrix, and options for lapack_bridge."""
    definite: bool = False


def _lu_solve(library: Any, a: np.ndarray, **options: Any) -> object:
    """As in HPL, the factorization is all that counts, and all that SciPy is asked for."""
    return library.lu_factor(a) if library is scipy.linalg else library.lu_solve(a, a[:, 0], **options)


CASES = {
    "lu_factor": Case(4096, lambda library, a, **options: library.lu_factor(a, **options)),
    "lu_solve": Case(4096, _lu_solve),
    "cholesky": Case(4096, lambda library, a, **options: library.cholesky(a, **options), definite=True),
    "qr": Case(4096, lambda library, a, **options: library.qr(a, **options)),
    "qr_r": Case(4096, lambda library, a, **options: library.qr(a, mode="r", **options)),
    "eigh": Case(4096, lambda library, a, **options: library.eigh(a, driver="evd", **options)),
    "eigvalsh": Case(4096, lambda library, a, **options: library.eigh(a, eigvals_only=True, **options)),
    "svd": Case(2048, lambda library, a, **options: library.svd(a, **options)),
    "svdvals": Case(2048, lambda library, a, **options: library.svd(a, compute_uv=False, **options)),
    "lstsq": Case(2048, lambda library, a, **options: library.lstsq(a, a[:, 0], **options)),
}

DEFAULT = ["lu_factor", "lu_solve", "cholesky", "qr", "eigh", "svd"]

# Leading terms of the operation count of each kind of panel, from its m x n matrix and its next argument.
PANEL_OPERATIONS: dict[str, Callable[..., float]] = {
    "lu": lambda m, n: n * n * (m - n / 3),
    "cholesky": lambda m, n: n**3 / 3,
    "solve": lambda m, n, b, *_: n * b.size,
    "multiply": lambda m, n, b, *_: n * b.size,
    "qr": lambda m, n: 2 * n * n * (m - n / 3),
    "tridiagonal": lambda m, n, width: sum(2 * (n - j) * (n + 5 * j) for j in range(width)),
    "bidiagonal": lambda m, n, width: sum(
        4 * (m - j) * (n - j) + 8 * j * (m + n - 2 * j) for j in range(width)
    ),
}


def _matrix(case: Case, n: int) -> np.ndarray:
    """Standard normal entries. Routines for symmetric matrices read one triangle of them."""
    a = np.random.default_rng(0).standard_normal((n, n))
    if case.definite:
        np.fill_diagonal(a, 4 * math.sqrt(n))  # the eigenvalues of the rest lie within 2 sqrt(n)
    return a


def _peak_bytes() -> float:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else math.nan


def _count_panels() -> list[float]:
    """A list to which every later panel of this process adds its operations."""
    counts: list[float] = []

    def counting(method: Callable[..., Any], operations: Callable[..., float]) -> Callable[..., Any]:
        def counted(panels: Panels, a: np.ndarray, *rest: Any, **flags: bool) -> Any:
            counts.append(operations(*a.shape, *rest))
            return method(panels, a, *rest, **flags)

        return counted

    for name, operations in PANEL_OPERATIONS.items():
        setattr(Panels, name, counting(getattr(Panels, name), operations))
    return counts


def _profile(name: str, n: int, options: dict[str, Any] | None) -> dict[str, float]:
    """One run, of SciPy's routine if there are no options. It needs a fresh process for its peak memory."""
    case, library = CASES[name], scipy.linalg if options is None else lapack_bridge
    case.run(library, _matrix(case, 64))
    a, panels = _matrix(case, n), _count_panels()
    before, start = _peak_bytes(), time.perf_counter()
    with ozblas.record() as calls:
        case.run(library, a, **(options or {}))
    seconds, inside = time.perf_counter() - start, sum(call.seconds for call in calls)
    emulated = sum(call.m * call.n * call.k * (1 if call.triangle else 2) for call in calls)
    return {
        "copies": (_peak_bytes() - before) / a.nbytes,
        "inside": inside,
        "outside": seconds - inside,
        "share": emulated / max(1, emulated + sum(panels)),
    }


def _row(name: str, n: int, options: dict[str, Any]) -> str:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ours, theirs = (pool.apply(_profile, (name, n, given)) for given in (options, None))
    case, a = CASES[name], _matrix(CASES[name], n)
    mine, native = best_times(
        lambda: case.run(lapack_bridge, a, **options), lambda: case.run(scipy.linalg, a)
    )
    return (
        f"{name:10}{n:6}{mine:9.3f}{native:9.3f}{mine / native:7.2f}"
        f"{ours['inside']:9.3f}{ours['outside']:9.3f}{ours['share']:7.0%}{ours['copies']:8.1f}{theirs['copies']:7.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "routines", nargs="*", help=f"any of {', '.join(CASES)}\n(default: {', '.join(DEFAULT)})"
    )
    parser.add_argument("-n", type=int, help="order of the matrix (default: 4096, or 2048 for the SVD)")
    parser.add_argument("--slices", default="auto", type=lambda text: int(text) if text.isdigit() else text)
    parser.add_argument("--block-size", type=int)
    given = parser.parse_args()
    if unknown := [name for name in given.routines if name not in CASES]:
        parser.error(f"unknown routine {unknown[0]!r}; choose from {', '.join(CASES)}")
    print(machine())
    print("in, out: seconds of one more run inside and outside ozblas")
    print("share: operations through ozblas, of those in products and panels")
    print("memory: growth of the peak resident size in copies of the matrix, the workspace included")
    print(f"{'':10}{'n':>6}{'seconds':>9}{'SciPy':>9}{'ratio':>7}{'in':>9}{'out':>9}  share  memory  SciPy")
    options = {"slices": given.slices, "block_size": given.block_size}
    for name in given.routines or DEFAULT:
        print(_row(name, given.n or CASES[name].n, options), flush=True)


if __name__ == "__main__":
    main()
