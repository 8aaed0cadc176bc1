"""The time of each ordinary program under `ozblas run`, over its native time."""

from __future__ import annotations

import argparse
import statistics
import sys
import time
from contextlib import ExitStack

from ..timing import machine
from ._child import FLAGS, Child, child, names

_WARM_UP_SIZE = 150
_SETTLE_SECONDS = 0.1  # OpenBLAS's threads spin after a call, and would slow the next process


def _best(children: list[Child], name: str, args: argparse.Namespace) -> list[float]:
    """The processes take turns, so that a slow spell of the machine falls on all of them."""
    best = [float("inf")] * len(children)
    for process in children:
        process.run(name, min(args.n, _WARM_UP_SIZE))
    for _ in range(args.rounds):
        for i, process in enumerate(children):
            best[i] = min(best[i], process.run(name, args.n)["cpu_seconds" if args.one_thread else "seconds"])
            time.sleep(0 if args.one_thread else _SETTLE_SECONDS)
    return best


def _print_row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.programs", description=__doc__)
    parser.add_argument("programs", nargs="*", help="parts of names, such as eig or sparse. (default: all)")
    parser.add_argument("-n", type=int, default=1000, help="scales every program")
    parser.add_argument("--rounds", type=int, default=2, help="the best of so many runs counts")
    parser.add_argument("--modes", nargs="+", choices=FLAGS, default=["exact", "pinned"])
    parser.add_argument("--one-thread", action="store_true", help="compare CPU times, for a busy machine")
    args = parser.parse_args()
    threads = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OZBLAS_THREADS") if args.one_thread else ()
    ratios: dict[str, dict[str, float]] = {mode: {} for mode in args.modes}
    flags = [f"`{' '.join(FLAGS[mode])}`" if FLAGS[mode] else "no flag" for mode in ratios]
    print(f"{machine()}\n\nTime over native time:\n")
    _print_row("Program", "Native, seconds", *flags)
    print("|---" + "|---:" * (1 + len(flags)) + "|")
    with ExitStack() as stack:
        variables = dict.fromkeys(threads, "1")
        children = [
            stack.enter_context(child(mode, [sys.executable], **variables)) for mode in (None, *ratios)
        ]
        for name in names(args.programs):
            native, *others = _best(children, name, args)
            for mode, seconds in zip(ratios, others, strict=True):
                ratios[mode][name] = seconds / native
            _print_row(name, f"{native:.3f}", *(f"{by_name[name]:.2f}" for by_name in ratios.values()))
    print("\n| Flags | Programs | Geometric mean | Median | Worst |\n|---|---|---|---|---|")
    for flag, by_name in zip(flags, ratios.values(), strict=True):
        worst = max(by_name, key=by_name.__getitem__)
        mean, median = statistics.geometric_mean(by_name.values()), statistics.median(by_name.values())
        _print_row(flag, str(len(by_name)), f"{mean:.2f}", f"{median:.2f}", f"{by_name[worst]:.1f} ({worst})")


if __name__ == "__main__":
    main()
