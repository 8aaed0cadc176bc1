"""Time, emulated share and peak memory of each lapack_bridge routine, beside SciPy's, as a Markdown table.

python -m benchmarks.factorizations [ROUTINE ...] [-n N] [--complex] [--memory] [--slices S] [--block-size B]
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg

import lapack_bridge
import ozblas
from lapack_bridge._panels._host_panels import Panels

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
    "tridiagonal_unblocked": lambda m, n: 4 * n**3 / 3,
    "bidiagonal_unblocked": lambda m, n: 4 * n * n * (m - n / 3),
    "bidiagonal": lambda m, n, width: sum(
        4 * (m - j) * (n - j) + 8 * j * (m + n - 2 * j) for j in range(width)
    ),
}


def _matrix(case: Case, n: int, is_complex: bool) -> np.ndarray:
    """Standard normal entries. Routines for symmetric matrices read one triangle of them."""
    a = np.random.default_rng(0).standard_normal((n, 2 * n if is_complex else n))
    a = a.view(np.complex128) if is_complex else a
    if case.definite:
        np.fill_diagonal(a, 4 * math.sqrt(n))  # the eigenvalues of the rest lie within 3 sqrt(n)
    return a


def _peak_bytes() -> float:
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(found[1]) if found else math.nan


def _copies(name: str, n: int, is_complex: bool, options: dict[str, Any] | None) -> float:
    """The growth of the peak memory in one run, of SciPy's routine if there are no options. It needs a new process."""
    case, library = CASES[name], scipy.linalg if options is None else lapack_bridge
    case.run(library, _matrix(case, 64, is_complex))
    a = _matrix(case, n, is_complex)
    before = _peak_bytes()
    case.run(library, a, **(options or {}))
    return (_peak_bytes() - before) / a.nbytes


@contextmanager
def _counted_panels() -> Iterator[list[float]]:
    """A list to which each panel inside the block adds its operations."""
    counts: list[float] = []

    def counting(method: Callable[..., Any], operations: Callable[..., float]) -> Callable[..., Any]:
        def counted(panels: Panels, a: np.ndarray, *rest: Any, **flags: bool) -> Any:
            counts.append(operations(*a.shape, *rest))
            return method(panels, a, *rest, **flags)

        return counted

    methods: dict[str, Any] = {
        name: counting(getattr(Panels, name), count) for name, count in PANEL_OPERATIONS.items()
    }
    with mock.patch.multiple(Panels, **methods):
        yield counts


def _row(name: str, n: int, is_complex: bool, memory: bool, options: dict[str, Any]) -> list[str]:
    case, shares = CASES[name], [0.0, 0.0]

    def ours() -> None:
        start = time.perf_counter()
        with _counted_panels() as panels, ozblas.record() as calls:
            case.run(lapack_bridge, a, **options)
        emulated: float = sum(call.m * call.n * call.k * (1 if call.triangle else 2) for call in calls)
        emulated /= 4 if is_complex else 1  # a complex product is recorded with twice its n and k
        inside = sum(call.seconds for call in calls) / (time.perf_counter() - start)
        shares[:] = emulated / max(1, emulated + sum(panels)), inside

    for library in lapack_bridge, scipy.linalg:  # the first call loads modules and starts threads
        case.run(library, _matrix(case, min(n, 64), is_complex))
    a = _matrix(case, n, is_complex)
    mine, native = best_times(ours, lambda: case.run(scipy.linalg, a), budget=10)
    row = [
        f"`{name}`" + ", complex" * is_complex,
        str(n),
        f"{mine:.2f}",
        f"{native:.2f}",
        f"{mine / native:.2f}",
    ]
    row += [f"{share:.0%}" for share in shares]
    if memory:
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            row += [f"{pool.apply(_copies, (name, n, is_complex, given)):.1f}" for given in (options, None)]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "routines", nargs="*", help=f"any of {', '.join(CASES)}\n(default: {', '.join(DEFAULT)})"
    )
    parser.add_argument("-n", type=int, help="order of the matrix (default: 4096, or 2048 for the SVD)")
    parser.add_argument("--complex", action="store_true", help="add a row for complex128 after each real one")
    parser.add_argument(
        "--memory",
        action="store_true",
        help="add the peak memory, in copies of the matrix, from one more run",
    )
    parser.add_argument("--slices", default="auto", type=lambda text: int(text) if text.isdigit() else text)
    parser.add_argument("--block-size", type=int)
    given = parser.parse_args()
    if unknown := [name for name in given.routines if name not in CASES]:
        parser.error(f"unknown routine {unknown[0]!r}; choose from {', '.join(CASES)}")
    heading = [
        "Routine",
        "n",
        "Seconds",
        "SciPy's",
        "Times as slow",
        "Operations in ozblas",
        "Time in ozblas",
    ]
    heading += ["Memory, in copies", "SciPy's"] * given.memory
    print(f"{machine()}\n\n| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    options = {"slices": given.slices, "block_size": given.block_size}
    for name in given.routines or DEFAULT:
        for is_complex in (False, True) if given.complex else (False,):
            row = _row(name, given.n or CASES[name].n, is_complex, given.memory, options)
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
