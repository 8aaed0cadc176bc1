"""How well a product and an LU factorization could use many cores.

Each case runs in two ways. On this machine's threads, it measures the share of the time in which no two tasks
run at once. Then it cuts the work as it would for --cores threads, and times the tasks one after another. The
projection deals those tasks out to that many cores. It assumes that a task takes as long beside others as it does
alone, so it ignores the limits of memory bandwidth and of a shared cache.
"""

from __future__ import annotations

import argparse
import functools
import heapq
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import lapack_bridge
import ozblas
from lapack_bridge._panels._thread_pool import _MOST_THREADS, Crew
from ozblas.backends.native._kernels import core

from .timing import machine

_CORE_STAGES = ("scan", "encode", "multiply", "decode", "pairwise", "direct")
# What the host does, by the method that shares the work out.
_HOST_STAGES = {
    "is_finite": "check and copy",
    "working": "check and copy",
    "_by_strips": "panels",
    "lu": "panels",
    "swap_rows": "row exchanges",
    "_with_triangle": "triangular solves",
}
_MOST_TASKS = 1 << 21
# The projection's allowance for starting and ending a step. A task that is written in Python needs the
# interpreter's lock to begin, so two of those also start at least this far apart.
_HANDOVER_SECONDS = 50e-6


class Step(NamedTuple):
    """Tasks that may run side by side, on up to `threads` threads. Each row of `tasks` has a start and an end."""

    stage: str
    threads: int
    tasks: np.ndarray

    def seconds(self) -> float:
        """The time that the tasks take one after another."""
        return float(np.diff(self.tasks).sum())

    def overlap(self) -> float:
        """The time for which two or more of the tasks were running."""
        order = np.argsort(self.tasks, axis=None)
        running = np.cumsum(np.where(order % 2, -1, 1))
        return float(np.diff(self.tasks.ravel()[order])[running[:-1] > 1].sum())

    def projected(self) -> float:
        """The time if each task in turn goes to the first thread that is free."""
        free, begun = [0.0] * min(self.threads, len(self.tasks)), -np.inf
        if len(free) < 2:
            return self.seconds()
        gap = 0.0 if self.stage in _CORE_STAGES else _HANDOVER_SECONDS
        for start, end in self.tasks.tolist():
            begun = max(free[0], begun + gap)
            heapq.heapreplace(free, begun + end - start)
        return max(free) + _HANDOVER_SECONDS


def trace(run: Callable[..., object], threads: int, in_turn: bool) -> tuple[float, list[Step]]:
    """The seconds and the steps of ``run(threads=threads)``. With `in_turn`, one thread runs all the tasks."""
    log, used = np.ones((_MOST_TASKS, 3)), 0
    core_calls: list[tuple[str, int, np.ndarray]] = []
    shares: list[tuple[str, list[tuple[float, float]]]] = []
    share = Crew.share

    def logged_stage(name: str, stage: Callable[..., Any], kernel: int, team: int, *arguments: Any) -> Any:
        nonlocal used
        core.log_tasks(log[used:], in_turn)
        try:
            return stage(kernel, team, *arguments)
        finally:
            count = core.log_tasks(None, False)
            core_calls.append((name, team, log[used : used + count]))
            used += count

    def logged_share(crew: Crew, work: Callable[[slice], object], *arguments: int, **keywords: int) -> None:
        def timed(piece: slice) -> None:
            start = time.perf_counter()
            work(piece)
            tasks.append((start, time.perf_counter()))

        tasks: list[tuple[float, float]] = []
        method = work.__qualname__.split(".")[1]
        shares.append((_HOST_STAGES.get(method, method), tasks))
        share(crew, timed, *arguments, **keywords)

    with ExitStack() as patches:
        for name in _CORE_STAGES:
            stage = functools.partial(logged_stage, name, getattr(core, name))
            patches.enter_context(mock.patch.object(core, name, stage))
        patches.enter_context(mock.patch.object(Crew, "share", logged_share))
        if in_turn:
            patches.enter_context(mock.patch.object(Crew, "_count", lambda *_: 1))
        start = time.perf_counter()
        run(threads=threads)
        seconds = time.perf_counter() - start
    if used > len(log):
        raise RuntimeError(f"{used} tasks ran, but the log has room for {len(log)}")
    steps = [Step(name, min(threads, _MOST_THREADS), np.array(tasks)) for name, tasks in shares if tasks]
    for name, team, rows in core_calls:
        # One call may have several steps. In turn, each of them begins with its task 0.
        parts = np.split(rows, np.flatnonzero(rows[:, 0] == 0)[1:]) if in_turn else [rows]
        steps += [Step(name, team, part[:, 1:]) for part in parts if len(part)]
    return seconds, steps


def report(title: str, run: Callable[..., object], cores: int) -> None:
    threads = ozblas.info()["threads"]
    run(threads=cores)  # so that no timed run has to take its scratch memory from the system
    seconds, steps = min((trace(run, threads, in_turn=False) for _ in range(2)), key=lambda found: found[0])
    alone = 1 - sum(step.overlap() for step in steps) / seconds
    print(f"\n{title}: {seconds:.2f} s on {threads} threads. Only one has work for {alone:.1%} of that time.")

    one_thread, _ = trace(run, 1, in_turn=True)
    seconds, steps = trace(run, cores, in_turn=True)
    between = seconds - sum(step.seconds() for step in steps)
    total = between + sum(step.projected() for step in steps)
    print(f"Projected, not measured: {one_thread / total:.0f} times as fast on {cores} cores as on one.\n")
    print(f"| Stage | Steps | Tasks in a typical step | Seconds on one core | Projected on {cores} |")
    print("|---" * 5 + "|")
    for stage in dict.fromkeys(step.stage for step in steps):
        own = sorted((step for step in steps if step.stage == stage), key=lambda step: len(step.tasks))
        elapsed = np.cumsum([step.seconds() for step in own])
        typical = own[np.searchsorted(elapsed, elapsed[-1] / 2)]  # half of the time is in smaller steps
        projected = sum(step.projected() for step in own)
        print(f"| {stage} | {len(own)} | {len(typical.tasks)} | {elapsed[-1]:.3f} | {projected:.4f} |")
    print(f"| between the steps | | | {between:.3f} | {between:.4f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="+", choices=["product", "lu"], default=["product", "lu"])
    parser.add_argument("--cores", type=int, default=64)
    parser.add_argument("-n", type=int, default=4096, help="the order of the product; LU has twice that")
    args = parser.parse_args()
    if core is None:
        parser.error("this needs the compiled core")
    print(machine())
    rng, n = np.random.default_rng(0), args.n
    if "product" in args.cases:
        a, b, c = rng.standard_normal((3, n, n))
        report(f"Product, n = {n}", functools.partial(ozblas.matmul, a, b, c), args.cores)
    if "lu" in args.cases:
        a = rng.standard_normal((2 * n, 2 * n))
        report(f"LU, n = {2 * n}", functools.partial(lapack_bridge.lu_factor, a), args.cores)


if __name__ == "__main__":
    main()
