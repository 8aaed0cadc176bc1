"""Solve a dense system by LU on ozblas and check it as the HPL benchmark does.

The exit status is 0 if the scaled residual is under 16, and 1 if not.
"""

from __future__ import annotations

import argparse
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
_DEEP_UPDATE, _LEAST_EMULATED = 256, 64

_COPIES = 3  # the matrix, its factors and a temporary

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
    parser.add_argument("--refine", action="store_true", help="refine the solution to the last bit")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_options(parser)
    add_layout_options(parser)


def _real_form(a: np.ndarray) -> np.ndarray:
    """The real matrix of twice the order that maps the parts of x to those of ``a @ x``."""
    real = np.empty((2 * len(a), 2 * len(a)))
    real[::2, ::2] = real[1::2, 1::2] = a.real
    real[1::2, ::2], real[::2, 1::2] = a.imag, -a.imag
    return real


def _system(args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(args.seed)
    if args.matrix is None:
        check_fits("the matrix", args.n, args.n, _COPIES)
        a = random.uniform(-0.5, 0.5, (args.n, args.n)).T  # HPL's distribution, stored by columns
    else:
        a = read_finite(args.matrix, _COPIES, layout_of(args))
        if a.shape[0] != a.shape[1]:
            raise CommandError(f"{args.matrix} is {a.shape[0]} x {a.shape[1]}; hpl needs a square matrix")
        if np.iscomplexobj(a):
            check_fits(f"the real form of {args.matrix}", 2 * len(a), 2 * len(a), _COPIES)
            print(f"{args.matrix} is complex; solving its real form, of order {2 * len(a)}", file=sys.stderr)
            a = _real_form(a)
    return a, random.uniform(-0.5, 0.5, len(a))


class _Outcome(NamedTuple):
    x: np.ndarray
    seconds: float
    warning: str | None


def _timed(solve: Callable[[], np.ndarray], b: np.ndarray) -> _Outcome:
    from scipy.linalg import LinAlgWarning

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")  # the residual shows whatever else went wrong
        warnings.simplefilter("always", LinAlgWarning)
        try:
            x, warning = solve(), str(caught[0].message) if caught else None
        except np.linalg.LinAlgError as error:
            x, warning = np.full_like(b, np.nan), str(error)
    return _Outcome(x, time.perf_counter() - start, warning)


def _measure(outcome: _Outcome, a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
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
    }


def _refinement(ours: _Outcome, theirs: _Outcome) -> dict[str, Any]:
    """A refined solution is as good as the true one, so it shows the error of SciPy's."""
    if ours.warning:
        return {"converged": False, "warning": ours.warning}
    error = float(abs(theirs.x - ours.x).max() / abs(ours.x).max())
    return {"converged": True, "scipy_error": error if np.isfinite(error) else float("inf")}


def _solve(a: np.ndarray, b: np.ndarray, block_size: int | None, refine: bool) -> dict[str, Any]:
    import scipy.linalg
    from tqdm import tqdm

    import lapack_bridge

    def emulated() -> np.ndarray:
        layout = "LU {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None) as bar:
            return lapack_bridge.lu_solve(
                a, b, refine=refine, block_size=block_size, progress=lambda done: bar.update(done - bar.n)
            )

    with ozblas.record() as calls:
        ours = _timed(emulated, b)
    theirs = _timed(lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(a), b), b)
    products = [call.plan.products for call in calls]
    return {
        **_measure(ours, a, b),
        "updates": len(calls),
        "products": sum(products),
        "most_products": max(products, default=0),
        "repaired": sum(call.repaired for call in calls),
        "scipy": _measure(theirs, a, b),
        **({"refinement": _refinement(ours, theirs)} if refine else {}),
    }


def _text(result: dict[str, Any]) -> str:
    rows = [
        {
            "": name,
            "scaled residual": f"{figures['residual']:.4g}",
            "seconds": f"{figures['seconds']:.3f}",
            "Gflop/s": f"{figures['gflops']:.1f}",
        }
        for name, figures in (("ozblas", result), ("SciPy", result["scipy"]))
    ]
    lines = [
        "HPL, n = {n}, slices = {slices}, back end {backend}, kernel {kernel}, threads {threads}",
        as_table(rows, left=("",)),
        "{products} int8 products in {updates} updates (at most {most_products} in one), "
        "{repaired} entries repaired",
    ]
    if result["residual"] == float("inf"):
        lines.append("There is no finite solution: the matrix is singular at this precision.")
    elif "refinement" in result:
        lines.append(_REFINED if result["refinement"]["converged"] else "{refinement[warning]}")
    verdict = "PASSED: the scaled residual is" if result["passed"] else "FAILED: the scaled residual is not"
    lines.append(f"{verdict} under {THRESHOLD:g}")
    return "\n".join(lines).format(**result)


def run(args: argparse.Namespace) -> int:
    with ozblas.config(**options(args)) as settings:
        a, b = _system(args)
        info = ozblas.info()
        unasked = settings.scheme == "auto" and isinstance(settings.slices, str)
        shallow = len(a) >= _LEAST_EMULATED and (args.block_size or len(a) // 4) < _DEEP_UPDATE
        with ozblas.config(scheme="moduli" if unasked and shallow else None):
            figures = _solve(a, b, args.block_size, args.refine)
        result = {
            "n": len(a),
            "slices": mode_name(settings.slices),
            **{key: info[key] for key in ("backend", "kernel", "threads")},
            "threshold": THRESHOLD,
            **figures,
        }
    print(as_json(result) if args.json else _text(result))
    return 0 if result["passed"] else 1
