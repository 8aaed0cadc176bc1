"""Show the back ends, the kernel and the threads in use, and whether the interposer works."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np

import ozblas
from ozblas.interposer._reports._format import as_json

from ._common import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _interposer() -> str:
    try:
        with ozblas.interpose(min_size=0) as report:
            np.ones((2, 3)) @ np.ones((3, 4))
    except RuntimeError as error:
        return str(error)
    return "works" if report.emulated else f"did not emulate a trial product\n{report}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key}: {item}" for key, item in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def run(args: argparse.Namespace) -> int:
    import scipy

    options(args)
    facts = {
        **ozblas.info(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "interposer": _interposer(),
    }
    width = max(map(len, facts))
    print(as_json(facts) if args.json else "\n".join(f"{k:{width}}  {_text(v)}" for k, v in facts.items()))
    return 0
