"""Solve a dense system by LU on ozblas and check it as the HPL benchmark does.

The refined solve and SciPy's are shown beside it.
The exit status is 0 if the LU's scaled residual is under 16, and 1 if not.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import ozblas
from ozblas.interposer._reports._format import as_json, as_table, mode_name

from ._common import CommandError, add_options, check_fits, count, options, positive
from ._files import FORMATS, add_layout_options, layout_of, read_finite

THRESHOLD = 16.0
# Left to itself, ozblas would run updates shallower than this without int8 products, which the run is meant to try.
_DEEP_UPDATE, _LEAST_EMULATED = 512, 64

_COPIES = 3  # the matrix, its factors and a temporary

# Each solver first runs untimed on a system of up to this order, which loads its code and starts its threads.
_WARM_UP_ORDER = 2048
# OpenBLAS's threads spin for about this long after a large call, and would slow the solver that runs next.
_SETTLE_SECONDS, _LEAST_THREADED = 0.15, 256

# The options that ask for a kind of arithmetic. They apply to the LU on ozblas, and not to the refined solve.
_ARITHMETIC = ("slices", "rtol", "scheme")

_REFINED = (
    "Refined: the solution is right to the last bit of its largest entry. "
    "SciPy's is off by {refinement[scipy_error]:.1e} of that entry."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument("-n", type=positive, default=2048, help="the order of a random matrix (default 2048)")
    source.add_argument("--matrix", metavar="FILE", help=f"a square matrix: {FORMATS}")
    parser.add_argument("--seed", type=count, default=1, help="for the random entries (default 1)")
    parser.add_argument("--block-size", type=positive, metavar="NB", help="the columns in one step of LU")
    parser.add_argument("--refine", action="store_true", help="refine the LU's solution to the last bit")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_options(parser)
    add_layout_options(parser)


def _real_form(a: np.ndarray) -> np.ndarray:
    """The real matrix of twice the order that maps the parts of x to those of ``a @ x``."""
    real = np.empty((2 * len(a), 2 * len(a)))
    real[::2, ::2] = real[1::2, 1::2] = a.real
    real[1::2, ::2], real[::2, 1::2] = a.imag, -a.imag
    return real


def _random_system(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """HPL's distribution, with the matrix stored by columns."""
    random = np.random.default_rng(seed)
    return random.uniform(-0.5, 0.5, (n, n)).T, random.uniform(-0.5, 0.5, n)


def _system(args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    if args.matrix is None:
        check_fits("the matrix", args.n, args.n, _COPIES)
        return _random_system(args.n, args.seed)
    a = read_finite(args.matrix, _COPIES, layout_of(args))
    if a.shape[0] != a.shape[1]:
        raise CommandError(f"{args.matrix} is {a.shape[0]} x {a.shape[1]}; hpl needs a square matrix")
    if np.iscomplexobj(a):
        check_fits(f"the real form of {args.matrix}", 2 * len(a), 2 * len(a), _COPIES)
        print(f"{args.matrix} is complex; solving its real form, of order {2 * len(a)}", file=sys.stderr)
        a = _real_form(a)
    return a, np.random.default_rng(args.seed).uniform(-0.5, 0.5, len(a))


class _Outcome(NamedTuple):
    x: np.ndarray
    seconds: float
    warning: str | None


def _timed(solve: Callable[[], np.ndarray], b: np.ndarray) -> _Outcome:
    from scipy.linalg import LinAlgWarning

    if len(b) >= _LEAST_THREADED:
        time.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")  # the residual shows whatever else went wrong
        warnings.simplefilter("always", LinAlgWarning)
        try:
            x, warning = solve(), str(caught[0].message) if caught else None
        except np.linalg.LinAlgError as error:
            x, warning = np.full_like(b, np.nan), str(error)
    return _Outcome(x, time.perf_counter() - start, warning)


def _error(x: np.ndarray, truth: np.ndarray) -> float:
    """The largest error of an entry, relative to the largest entry."""
    with np.errstate(all="ignore"):
        error = float(abs(x - truth).max() / abs(truth).max())
    return error if math.isfinite(error) else math.inf


def _digits(x: np.ndarray, refined: _Outcome) -> float | None:
    """A refined solution is the true one rounded to 53 bits, unless it came with a warning."""
    return None if refined.warning else max(0.0, -math.log10(max(_error(x, refined.x), 2.0**-53)))


def _measure(outcome: _Outcome, refined: _Outcome, a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    import lapack_bridge

    x, seconds, _ = outcome
    solved = bool(np.isfinite(x).all())
    residual = float(lapack_bridge.hpl_residual(a, x, b)) if solved else float("inf")
    operations = 2 / 3 * len(a) ** 3 + 3 / 2 * len(a) ** 2  # HPL's count
    return {
        "residual": residual,
        "passed": residual < THRESHOLD,
        "seconds": seconds,
        "gflops": operations / seconds / 1e9,
        "digits": _digits(x, refined),
    }


def _refinement(ours: _Outcome, theirs: _Outcome) -> dict[str, Any]:
    """A refined solution is as good as the true one, so it shows the error of SciPy's."""
    if ours.warning:
        return {"converged": False, "warning": ours.warning}
    return {"converged": True, "scipy_error": _error(theirs.x, ours.x)}


def _solve(
    a: np.ndarray, b: np.ndarray, block_size: int | None, refine: bool, arithmetic: dict[str, Any]
) -> dict[str, Any]:
    import scipy.linalg
    from tqdm import tqdm

    import lapack_bridge

    def emulated() -> np.ndarray:
        layout = "LU {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None) as bar:
            return lapack_bridge.lu_solve(
                a, b, refine=refine, block_size=block_size, progress=lambda done: bar.update(done - bar.n)
            )

    with ozblas.config(**arithmetic), ozblas.record() as calls:
        ours = _timed(emulated, b)
    refined = _timed(lambda: lapack_bridge.solve(a, b, refine=True), b)
    theirs = _timed(lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(a), b), b)
    products = [call.plan.products for call in calls]
    return {
        **_measure(ours, refined, a, b),
        "updates": len(calls),
        "products": sum(products),
        "most_products": max(products, default=0),
        "repaired": sum(call.repaired for call in calls),
        "refined": {**_measure(refined, refined, a, b), "warning": refined.warning},
        "scipy": _measure(theirs, refined, a, b),
        **({"refinement": _refinement(ours, theirs)} if refine else {}),
    }


def _text(result: dict[str, Any]) -> str:
    rows = [
        {
            "": name,
            "scaled residual": f"{figures['residual']:.4g}",
            "correct digits": "?" if figures["digits"] is None else f"{figures['digits']:.1f}",
            "seconds": f"{figures['seconds']:.3f}",
            "Gflop/s": f"{figures['gflops']:.1f}",
        }
        for name, figures in (
            ("ozblas LU", result),
            ("refined solve", result["refined"]),
            ("SciPy", result["scipy"]),
        )
    ]
    lines = [
        "HPL, n = {n}, slices = {slices}, back end {backend}, kernel {kernel}, threads {threads}",
        as_table(rows, left=("",)),
        "The LU ran {products} int8 products in {updates} updates (at most {most_products} in one), "
        "and repaired {repaired} entries.",
    ]
    if result["residual"] == float("inf"):
        lines.append("There is no finite solution: the matrix is singular at this precision.")
    elif "refinement" in result:
        lines.append(_REFINED if result["refinement"]["converged"] else "{refinement[warning]}")
    elif result["refined"]["warning"]:
        lines.append("The correct digits are unknown. The refined solve says: {refined[warning]}")
    verdict = "PASSED: the scaled residual is" if result["passed"] else "FAILED: the scaled residual is not"
    lines.append(f"{verdict} under {THRESHOLD:g}")
    return "\n".join(lines).format(**result)


def run(args: argparse.Namespace) -> int:
    given = options(args)
    with ozblas.config(**given) as settings:
        a, b = _system(args)
        info = ozblas.info()
    arithmetic = {name: given.pop(name) for name in _ARITHMETIC if name in given}
    unasked = settings.scheme == "auto" and isinstance(settings.slices, str)
    if unasked and len(a) >= _LEAST_EMULATED and (args.block_size or len(a) // 4) < _DEEP_UPDATE:
        arithmetic["scheme"] = "moduli"
    order = min(len(a), _WARM_UP_ORDER)
    with ozblas.config(**given):
        _solve(*_random_system(order, args.seed), args.block_size, args.refine, arithmetic)
        figures = _solve(a, b, args.block_size, args.refine, arithmetic)
    result = {
        "n": len(a),
        "slices": mode_name(settings.slices),
        **{key: info[key] for key in ("backend", "kernel", "threads")},
        "threshold": THRESHOLD,
        **figures,
    }
    print(as_json(result) if args.json else _text(result))
    return 0 if result["passed"] else 1
