"""What the interposer adds to a large product and to a call that it passes on, and what the import costs."""

from __future__ import annotations

import argparse
import subprocess
import sys
from collections.abc import Callable

import numpy as np

import ozblas

from .timing import best_times, machine

_IMPORT = """
import time, numpy
start = time.perf_counter()
import ozblas
print(time.perf_counter() - start)
"""


def interposed(run: Callable[[], object]) -> Callable[[], None]:
    """`run` in a block of its own. Opening and closing the block is part of the time."""

    def wrapped() -> None:
        with ozblas.interpose():
            run()

    return wrapped


def large_product(n: int) -> str:
    a, b = np.random.default_rng(0).standard_normal((2, n, n))
    direct, hooked = best_times(
        lambda: ozblas.dgemm(1.0, a, b), interposed(lambda: a @ b), budget=30, rounds=9
    )
    return f"A @ B over ozblas.dgemm, n = {n}: {hooked / direct:.3f} (at most 1.05)"


def passed_call() -> str:
    # NumPy calls dgemm once for each matrix of a stack, with no Python in between.
    a, b, c = np.ones((3, 1000, 2, 2))
    rounds = 100

    def run() -> None:
        for _ in range(rounds):
            np.matmul(a, b, out=c)

    with ozblas.interpose() as report:
        run()
    if report.passed_through != rounds * len(a):
        raise RuntimeError(f"this NumPy does not call dgemm for each matrix of a stack:\n{report}")
    native, hooked = (
        1e9 * seconds / report.passed_through
        for seconds in best_times(run, interposed(run), budget=15, rounds=30)
    )
    return f"Added to a passed call of {native:.0f} ns: {hooked - native:.0f} ns (under 100)"


def import_time() -> str:
    seconds = min(float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(5))
    return f"import ozblas after NumPy: {1e3 * seconds:.0f} ms (at most 100)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=2048, help="the order of the large product")
    n = parser.parse_args().n
    print(machine(), large_product(n), passed_call(), import_time(), sep="\n")


if __name__ == "__main__":
    main()
