"""Show the back ends, the kernel and the threads in use, and which modes of `ozblas run` work here."""

from __future__ import annotations

import argparse
import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

import ozblas
from ozblas.interposer._reports._format import as_json

from ._common import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _product() -> bool:
    return bool((np.array([[1e16, 1, -1e16]] * 2) @ np.ones((3, 2)) == 1).all())


def _solve() -> bool:
    return np.linalg.solve([[3.0, 1], [1, 3]], [1, 0]).tolist() == [0.375, -0.125]


def _verdict(trial: Callable[[], bool], emulated: int, **arguments: Any) -> str:
    """That the mode works, with whatever it leaves out here, or else why it does not."""
    try:
        with ozblas.interpose(**arguments) as report:
            right = trial()
    except (RuntimeError, ValueError) as error:
        return str(error)
    if not right or report.emulated < emulated:
        return "a trial went wrong; please report this. " + " ".join(report._summary().as_text(False).split())
    return " ".join(["works, with limits.", *report._limits]) if report._limits else "works"


def _fast() -> str:
    from ozblas._api._options import resolve

    verdict = _verdict(lambda: True, 0, fast=True)
    if not verdict.startswith("works"):
        return verdict
    from ozblas.interposer._capture import _gains, _loop_rules

    settings = resolve({})
    orders = {case: gain.order for case, gain in _gains.gains(settings).items()}
    if "solve" in orders:
        orders["solve"] = math.ceil(_gains.least_solve(settings))
    if np.dtype(float) not in _loop_rules.fast_rules(settings, 0):
        orders.pop("float64", None)
    sizes = [f"{case} from n = {order}" for case, order in orders.items()]
    return f"{verdict}. It takes {', '.join(sizes)}" if sizes else "nothing is known to gain on this back end"


def _modes() -> dict[str, str]:
    return {
        "no flag": _verdict(lambda: np.ones((2, 3)).dot(np.ones((3, 4))).all(), 1, min_size=0),
        "--exact": _verdict(lambda: _product() and _solve(), 2, exact=True),
        "--refine": _verdict(_solve, 1, refine=True),
        "--pinned": _verdict(_solve, 0, pinned=True),
        "--reproducible": _verdict(_solve, 0, reproducible=True),
        "--fast": _fast(),
    }


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {item}" for key, item in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def run(args: argparse.Namespace) -> int:
    import scipy.linalg  # so that its BLAS is tried too

    options(args)
    facts = {**ozblas.info(), "numpy": np.__version__, "scipy": scipy.__version__}
    modes = _modes()
    if args.json:
        interposer = "works" if modes["no flag"].startswith("works") else modes["no flag"]
        print(as_json({**facts, "interposer": interposer, "modes": modes}))
        return 0
    width = max(map(len, modes)) + 2
    print(*(f"{name:{width}}{_text(value)}" for name, value in facts.items()), sep="\n")
    print("\nThe modes of `ozblas run`:")
    for name, verdict in modes.items():
        print(textwrap.fill(f"{name:{width}}{verdict}", 110, subsequent_indent=" " * width))
    return 0
