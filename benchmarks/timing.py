"""The one way in which every benchmark here takes a time."""

from __future__ import annotations

import platform
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import scipy
import threadpoolctl

import ozblas

# OpenBLAS's threads spin for about this long after a call, and would be timed with whatever runs next.
_SETTLE_SECONDS = 0.15


def best_times(
    *runs: Callable[[], object],
    budget: float = 4.0,
    rounds: int = 5,
    quick: bool = False,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """Seconds of the fastest call of each of `runs`.

    The runs take turns, so that a slow spell of the machine falls on all of them. Turns end after `rounds`,
    or after the first round that ends more than `budget` seconds from the start. A short run is repeated
    within its turn. `quick` is for runs that use no BLAS: their turns are short, with no pause between them.
    """
    best = [float("inf")] * len(runs)
    start = clock()
    for _ in range(rounds):
        for i, run in enumerate(runs):
            time.sleep(0 if quick else _SETTLE_SECONDS)
            turn = now = clock()
            while now - turn < (0.004 if quick else 0.1):
                before = now
                run()
                now = clock()
                best[i] = min(best[i], now - before)
        if clock() - start > budget:
            break
    return best


def native_kernel() -> str:
    """Which code NumPy's BLAS runs. The variable OPENBLAS_CORETYPE can hold it to one that is slow for this CPU."""
    libraries = (found for found in threadpoolctl.threadpool_info() if found["user_api"] == "blas")
    names = (found.get("architecture") or found["internal_api"] for found in libraries)
    return next((name for name in names if name != "ozblas"), "unknown")


def machine() -> str:
    """One line that names the hardware and software of a measurement."""
    cpu = platform.processor() or platform.machine()
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            cpu = line.partition(":")[2].strip()
            break
    info = ozblas.info()
    return (
        f"{cpu}, {info['threads']} threads, kernel {info['kernel']}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}, native kernel {native_kernel()}"
    )


def print_table(heading: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Prints a Markdown table, each row as soon as it is known."""
    names = list(heading)
    print(f"\n| {' | '.join(names)} |\n{'|---' * len(names)}|")
    for row in rows:
        print(f"| {' | '.join(f'{x:.2f}' if isinstance(x, float) else str(x) for x in row)} |", flush=True)
