"""Show how a product A B is scaled, and the plan, cost and error of each mode."""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import ozblas
from ozblas.interposer._emulation._product_audit import largest_error
from ozblas.interposer._reports._format import as_json, as_table, mode_name, scientific

from ._common import CommandError, add_options, check_fits, options, slices
from ._files import FORMATS, add_layout_options, layout_of, read_finite

_FIXED = [3, 6, 8]
_COPIES = 6  # of the result: the exact one, |A||B|, a mode's, and the temporaries of its error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help=FORMATS)
    parser.add_argument(
        "b", metavar="B", nargs="?", help="by default A if it is square, or else its conjugate transpose"
    )
    parser.add_argument(
        "--slices",
        type=slices,
        action="append",
        dest="fixed",
        metavar="SLICES",
        help="a count or a pair to try; may be repeated (default 3, 6 and 8)",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_options(parser, without=("slices",))
    add_layout_options(parser)


def _operands(args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    read = functools.partial(read_finite, copies=2, layout=layout_of(args))
    a = read(args.a)
    b = read(args.b) if args.b else a if a.shape[0] == a.shape[1] else a.conj().T
    if a.shape[1] != b.shape[0]:
        raise CommandError(
            f"{args.a} is {a.shape[0]} x {a.shape[1]} and {args.b} is {b.shape[0]} x {b.shape[1]}; "
            "the columns of A must match the rows of B"
        )
    check_fits("the product", a.shape[0], b.shape[1], _COPIES * (1 + _is_complex(a, b)))
    return a, b


def _is_complex(a: np.ndarray, b: np.ndarray) -> bool:
    return np.iscomplexobj(a) or np.iscomplexobj(b)


def _kappa(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The real and imaginary parts of a row or column share one scale."""
    if _is_complex(a, b):
        a, b = np.hstack([a.real, a.imag]), np.vstack([b.real, b.imag])
    return ozblas.kappa(a, b)


def _timed(product: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    """The result and the best time of up to three runs: a quick one is mostly start-up the first time."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.3:
        start = time.perf_counter()
        result = product()
        times.append(time.perf_counter() - start)
    return result, min(times)


def _emulated(a: np.ndarray, b: np.ndarray, mode: Any) -> tuple[np.ndarray, dict[str, Any]]:
    gemm = ozblas.zgemm if _is_complex(a, b) else ozblas.dgemm
    with ozblas.config(slices=mode) as settings, ozblas.record() as calls:
        result, seconds = _timed(functools.partial(gemm, 1.0, a, b))
    plan = {name: getattr(calls[0].plan, name) for name in ("scheme", "slices", "bits", "products")}
    name = mode if isinstance(mode, str) else f"slices={mode_name(settings.slices)}"
    return result, {"mode": name, **plan, "repaired": calls[0].repaired, "seconds": seconds}


def _compare(a: np.ndarray, b: np.ndarray, modes: list[Any]) -> list[dict[str, Any]]:
    from tqdm import tqdm

    scale = np.abs(a) @ np.abs(b)
    exact, exact_row = _emulated(a, b, "exact")
    result, seconds = _timed(lambda: a @ b)
    rows = [{"mode": "native", "seconds": seconds, "error": largest_error(result, exact, scale)}]
    for mode in tqdm(modes, "modes", delay=1, leave=False, disable=None):
        result, row = _emulated(a, b, mode)
        rows.append({**row, "error": largest_error(result, exact, scale)})
    return [*rows, {**exact_row, "error": 0.0}]


def _cell(value: Any) -> str:
    return "-" if value is None else ",".join(map(str, value)) if isinstance(value, tuple) else str(value)


def _text(facts: dict[str, Any]) -> str:
    native_seconds = facts["modes"][0]["seconds"]
    rows = [
        {
            **{name: _cell(row.get(name)) for name in ("mode", "scheme", "bits", "products", "repaired")},
            "seconds": f"{row['seconds']:.4f}",
            "over native": f"{row['seconds'] / native_seconds:.1f}",
            "error": scientific(row["error"]),
        }
        for row in facts["modes"]
    ]
    lines = [
        "A is {m} x {k} and B is {k} x {n}; kappa_A = {kappa_a:.2e}, kappa_B = {kappa_b:.2e}".format(**facts),
        as_table(rows, left=("mode", "scheme")),
        "The error is the largest of |computed - exact| / (|A||B|), where exact is correctly rounded.",
    ]
    return "\n".join(lines)


def run(args: argparse.Namespace) -> int:
    given = options(args)
    fixed = [mode for mode in args.fixed or _FIXED if not isinstance(mode, str)]
    for mode in fixed:
        options(argparse.Namespace(slices=mode))
    a, b = _operands(args)
    with ozblas.config(slices="auto", **given), np.errstate(all="ignore"):
        kappa_a, kappa_b = _kappa(a, b)
        modes = _compare(a, b, [*fixed, "auto"])
    facts = {
        "m": len(a),
        "k": len(b),
        "n": b.shape[1],
        "kappa_a": kappa_a,
        "kappa_b": kappa_b,
        "modes": modes,
    }
    print(as_json(facts) if args.json else _text(facts))
    return 0
