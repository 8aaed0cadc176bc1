"""Correctly rounded calls on tiny matrices, in an unmodified program: time over the native call.

python -m benchmarks.tiny
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial

import numpy as np
import scipy.linalg

import ozblas

from .programs._inputs import Inputs
from .programs.small_calls import kalman_filter
from .timing import machine

ORDERS = 2, 3, 5, 8, 12
Work = Callable[[], object]


def _best(work: Work) -> float:
    """Seconds of one call, from the fastest of the batches that fit into 20 ms."""
    start = time.perf_counter()
    work()
    batch = 20 if time.perf_counter() - start < 1e-3 else 1
    best, start = float("inf"), time.perf_counter()
    while (before := time.perf_counter()) - start < 0.02:
        for _ in range(batch):
            work()
        best = min(best, (time.perf_counter() - before) / batch)
    return best


def _ratios(works: list[Work]) -> list[float]:
    """The two modes take turns, so that a slow spell of the machine falls on both."""
    times = []
    for refined in (False, True) * 3:
        with ozblas.interpose(exact=True) if refined else nullcontext():
            times.append([_best(work) for work in works])
    return list(np.min(times[1::2], axis=0) / np.min(times[::2], axis=0))


def _calls(n: int) -> dict[str, Work]:
    a, b = np.random.default_rng(n).standard_normal((2, n, n))
    s = a @ a.T + np.eye(n)
    return {
        "solve": partial(np.linalg.solve, a, b[0]),
        **{
            name: partial(getattr(np.linalg, name), a) for name in ("inv", "det", "eigh", "svd", "qr", "pinv")
        },
        "cholesky": partial(np.linalg.cholesky, s),
        "scipy.linalg.solve": partial(scipy.linalg.solve, a, b[0]),
        "scipy.linalg.det": partial(scipy.linalg.det, a),
        "scipy.linalg.cho_solve": partial(scipy.linalg.cho_solve, scipy.linalg.cho_factor(s), b[0]),
    }


def _programs() -> Iterator[tuple[str, Work]]:
    normal = np.random.default_rng(0).standard_normal
    stack = normal((10_000, 3, 3))
    yield "`lstsq`, 5000 x 4", partial(np.linalg.lstsq, normal((5000, 4)), normal(5000), rcond=None)
    yield (
        "`solve`, 3 x 3 with 300,000 right-hand sides",
        partial(np.linalg.solve, stack[0], normal((3, 300_000))),
    )
    for name in "inv", "eigh", "svd":
        yield f"`{name}` of 10,000 matrices of order 3", partial(getattr(np.linalg, name), stack)
    yield "A Kalman filter with 6 states", kalman_filter(Inputs(200))


def main() -> None:
    print(machine(), "\n")
    print("| Order |", *(f"{n} |" for n in ORDERS), "\n" + "|---" * (1 + len(ORDERS)) + "|")
    calls = [_calls(n) for n in ORDERS]
    for name in calls[0]:
        print(
            f"| `{name}` |",
            *(f"{ratio:.1f} |" for ratio in _ratios([each[name] for each in calls])),
            flush=True,
        )
    print("\n| Case | Time over native |\n|---|---|")
    for label, work in _programs():
        print(f"| {label} | {_ratios([work])[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
