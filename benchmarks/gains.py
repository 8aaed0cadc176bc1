"""Finds the sizes from which ozblas is faster than NumPy and SciPy. That is the table by which `--fast` decides.

Calls are timed as a program makes them, through the interposer, and on the entries that suit ozblas least.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import math
import re
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import lapack_bridge  # noqa: F401 (until it is imported, the fast mode leaves small solves alone)
import ozblas
from _ozblas_host.own_calls import own_calls
from ozblas.interposer._capture import _gains
from ozblas.interposer._capture._gains import Gain

from .timing import best_times, machine

_GAIN = 0.9  # of the native time; anything nearer to 1 is within the noise
# NumPy has only a plain loop for these, so the gain starts early and grows.
_WITHOUT_BLAS = ("int8", "int16", "int32", "int64", "float16", "longdouble")
_WITH_BLAS = ("float64", "complex128", "solve")
_SMALL_ORDERS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
_LARGE_ORDERS = (8192, 6144, 4096, 3072, 2048, 1536, 1024)


def _entries(case: str, *shape: int) -> np.ndarray:
    random = np.random.default_rng(shape)
    if case.startswith("int"):
        return random.integers(np.iinfo(case).min, np.iinfo(case).max, shape, case)
    values = random.standard_normal(shape)
    return values + 1j * values[::-1] if case == "complex128" else values.astype(case) / 3


def _natively(run: Callable[[], object]) -> Callable[[], None]:
    def native() -> None:
        with own_calls():
            run()

    return native


def _ratio(case: str, m: int, n: int, k: int, options: dict[str, Any]) -> float:
    """Our time over the native one, when the interposer is made to take every call of this kind."""
    if case == "solve":
        a, b = _entries("float64", n, n), _entries("float64", n)
        runs = [lambda: np.linalg.solve(a, b), lambda: scipy.linalg.solve(a, b)]
    else:
        a, b = _entries(case, m, k), _entries(case, k, n + 1)[:, :n].copy()
        runs = [lambda: a @ b]
    # On one thread the CPU time is as good a measure, and other programs disturb it far less.
    clock = time.process_time if ozblas.info()["threads"] == 1 else time.perf_counter
    everywhere = dict.fromkeys([case, "int8"], Gain(1, 1))
    with (
        mock.patch.object(_gains, "gains", lambda _: everywhere),
        ozblas.interpose(fast=True, **options),
    ):
        ours, *native = best_times(
            runs[0],
            *map(_natively, runs),
            budget=math.inf,
            rounds=3,
            clock=clock,
            quick=case in _WITHOUT_BLAS,
        )
    return ours / min(native)


def _thin_shapes(side: int, order: int) -> Iterator[tuple[int, ...]]:
    """Products with one or two sides this short, at the least size that is taken and at a larger one."""
    for volume in sorted({order**3, max(order**3, 2**22)}):
        long, longer = int((volume / side) ** 0.5) + 1, volume // side**2 + 1
        yield from {
            *itertools.permutations((side, long, long)),
            *itertools.permutations((side, side, longer)),
        }


def _gain_without_blas(case: str, options: dict[str, Any], least: Gain) -> Gain | None:
    @functools.cache
    def ratio(m: int, n: int, k: int) -> float:
        return _ratio(case, m, n, k, options)

    orders = [n for n in _SMALL_ORDERS if 1.5 * n >= least.order]
    # Of the first two orders in a row that gain, the second leaves a margin for other shapes.
    twice = (
        above for n, above in itertools.pairwise(orders) if all(ratio(x, x, x) <= _GAIN for x in (n, above))
    )
    if (order := next(twice, None)) is None:
        return None
    sides = (side for side in (4, 8, *_SMALL_ORDERS) if least.side <= side < order)
    side = next((s for s in sides if all(ratio(*shape) <= _GAIN for shape in _thin_shapes(s, order))), order)
    large = max(order, 384 if case == "int8" else 256)
    return Gain(side, order, float(f"{ratio(large, large, large):.2g}"))


def _gain_with_blas(case: str, options: dict[str, Any], largest: int) -> Gain | None:
    found = None
    for n in (order for order in _LARGE_ORDERS if order <= largest):
        ratio = _ratio(case, n, n, n, options)
        print(f"{case}, n = {n}: {ratio:.2f} of the native time", flush=True)
        if ratio > _GAIN:
            break
        found = Gain(n, n, found.ratio if found else round(ratio, 2))
    return found


def _gains_on(options: dict[str, Any], cases: list[str], largest: int) -> Iterator[tuple[str, Gain | None]]:
    narrower = anywhere = Gain(
        1, 1
    )  # wider integers cost more, so their search starts where the last one ended
    for case in cases:
        if case in _WITH_BLAS:
            yield case, _gain_with_blas(case, options, largest)
        elif case.startswith("int"):
            gain = _gain_without_blas(case, options, narrower)
            narrower = gain or narrower
            yield case, gain
        else:
            yield case, _gain_without_blas(case, options, anywhere)


def _write(device: str, source: str, found: dict[str, Gain | None]) -> None:
    table = json.loads(_gains.TABLE.read_text())
    gains = {**table.get(device, {}).get("gains", {}), **found}
    kept = {case: gains[case] for case in (*_WITHOUT_BLAS, *_WITH_BLAS) if gains.get(case)}
    table[device] = {"source": source, "threads": ozblas.info()["threads"], "gains": kept}
    text = json.dumps(dict(sorted(table.items())), indent=1)
    _gains.TABLE.write_text(re.sub(r"\[\s+(\S+)\s+(\S+)\s+(\S+)\s+\]", r"[\1 \2 \3]", text) + "\n")


def stored_table() -> str:
    """The least order at which each case is taken, as the manual shows it."""
    table = json.loads(_gains.TABLE.read_text())
    lines = [["Taken from n =", *(f"`{device}`" for device in table)], ["---"] * (len(table) + 1)]
    for case in (*_WITHOUT_BLAS, *_WITH_BLAS):
        rows = ({**table["portable"]["gains"], **row["gains"]} for row in table.values())
        name = re.sub(r"int(\d+)", r"integers of \1 bits", case)
        lines.append([name, *(str(row[case][1]) if case in row else "never" for row in rows)])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def main() -> None:
    cases = [*_WITHOUT_BLAS, *_WITH_BLAS]
    parser = argparse.ArgumentParser("python -m benchmarks.gains", description=__doc__)
    parser.add_argument("--devices", nargs="+", default=ozblas.info()["kernels"], help="kernels, or cupy")
    parser.add_argument("--cases", nargs="+", choices=cases, default=cases)
    parser.add_argument("--largest", type=int, default=4096, help="the largest order to try")
    parser.add_argument("--write", action="store_true", help="store the results in the imported ozblas")
    parser.add_argument("--one-thread", action="store_true", help="compare CPU times, for a busy machine")
    args = parser.parse_args()
    threadpool_limits(1 if args.one_thread else None)
    for device in args.devices:
        options: dict[str, Any] = {"backend" if device == "cupy" else "kernel": device}
        with ozblas.config(**options):
            print(source := f"measured on {machine()}")
        found: dict[str, Gain | None] = {}
        for case, gain in _gains_on(options, [case for case in cases if case in args.cases], args.largest):
            print(f"{case}:", f"from n = {gain.order}, with no side under {gain.side}" if gain else "no gain")
            found[case] = gain
        if args.write:
            _write(device, source, found)
    print(f"\nThe stored table:\n\n{stored_table()}")


if __name__ == "__main__":
    main()
