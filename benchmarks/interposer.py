"""What the interposer costs on single calls, how it uses threads, and how much of LAPACK it reaches.

`benchmarks.programs` times whole programs.
"""

from __future__ import annotations

import argparse
import json
import math
import subprocess
import sys
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ozblas

from .timing import best_times, machine

_IMPORT = """
import time, numpy
start = time.perf_counter()
import ozblas
print(time.perf_counter() - start)
"""


def interposed(run: Callable[[], object], **options: Any) -> Callable[[], None]:
    """`run` in a block of its own. Opening and closing the block is part of the time."""

    def wrapped() -> None:
        with ozblas.interpose(**options):
            run()

    return wrapped


def large_product(n: int) -> str:
    a, b = np.random.default_rng(0).standard_normal((2, n, n))
    direct, hooked = best_times(
        lambda: ozblas.dgemm(1.0, a, b), interposed(lambda: a @ b), budget=30, rounds=9
    )
    return f"| Interposed `A @ B`, n = {n} | {hooked / direct:.2f} times the time of `ozblas.dgemm` |"


def other_types(n: int) -> str:
    random = np.random.default_rng(0)
    operands = {
        "int64 below 100": random.integers(100, size=(2, n, n)),
        "int64 of 64 bits": random.integers(-(2**63), 2**63, (2, n, n)),
        "float16": random.standard_normal((2, n, n)).astype(np.float16),
    }
    lines = []
    for name, (a, b) in operands.items():
        with ozblas.interpose():
            direct, hooked = best_times(
                partial(ozblas.matmul, a, b), partial(np.matmul, a, b), rounds=25, quick=True
            )
        lines.append(
            f"| Interposed `A @ B`, {name}, n = {n} | {hooked / direct:.2f} times the time of `ozblas.matmul` |"
        )
    return "\n".join(lines)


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
    return f"| A call under `min_size` that takes {native:.0f} ns natively | {hooked - native:.0f} ns more |"


def import_time() -> str:
    seconds = min(float(subprocess.check_output([sys.executable, "-c", _IMPORT])) for _ in range(5))
    return f"| `import ozblas` after NumPy | {1e3 * seconds:.0f} ms |"


def two_threads(n: int) -> str:
    a, b = np.random.default_rng(0).standard_normal((2, n, n))
    runs = [interposed(lambda: a @ b, min_size=math.inf, reproducible=True, threads=t) for t in (1, 2)]
    one, two, native = best_times(*runs, lambda: a @ b, budget=10)
    return (
        f"| Reproducible `A @ B` with `min_size=inf`, n = {n} | {one / two:.2f} times as fast on two threads as "
        f"on one, and {two / native:.2f} times the native time |"
    )


def short_dot() -> str:
    x, y = np.random.default_rng(0).standard_normal((2, 10))

    def nanoseconds(statement: str) -> float:
        return 1e5 * min(timeit.repeat(statement, number=10_000, repeat=20, globals={"x": x, "y": y}))

    lines = []
    for statement in ("x @ y", "x.dot(y)"):
        native = nanoseconds(statement)
        with ozblas.interpose(slices="exact"):
            exact = nanoseconds(statement)
        lines.append(
            f"| Exact `{statement}` of ten terms | {exact / native:.2f} times NumPy's {native:.0f} ns |"
        )
    return "\n".join(lines)


def shares(n: int) -> str:
    a, b = np.random.default_rng(0).standard_normal((2, n, n))
    runs: dict[str, Callable[[], object]] = {
        "eig": lambda: np.linalg.eig(a),
        "lstsq": lambda: np.linalg.lstsq(a, b[0], rcond=None),
        "complex eigh": lambda: np.linalg.eigh(a + 1j * b),
    }
    lines = []
    for name, run in runs.items():
        with ozblas.interpose(slices="exact") as report:
            run()
        share = json.loads(report.to_json())["level3_emulated_share"]
        lines.append(f"| Exact {name}, n = {n} | {share:.0%} of the level-3 operations are emulated |")
    return "\n".join(lines)


def main() -> None:
    cases: dict[str, Callable[[], str]] = {
        "product": lambda: large_product(args.n or 2048),
        "types": lambda: other_types(args.n or 1024),
        "passed": passed_call,
        "import": import_time,
        "threads": lambda: two_threads(args.n or 2048),
        "dot": short_dot,
        "shares": lambda: shares(args.n or 2000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, help="the order of the matrices (default 1024 to 2048, by case)")
    parser.add_argument("--cases", nargs="+", choices=cases, default=list(cases))
    args = parser.parse_args()
    print(f"{machine()}\n\n| Case | Measured |\n|---|---|")
    for name in args.cases:
        print(cases[name](), flush=True)


if __name__ == "__main__":
    main()
