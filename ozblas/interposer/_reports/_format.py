"""Tables and JSON, for the report and the command line."""

from __future__ import annotations

import json
import math
from collections.abc import Collection
from typing import Any

from ozblas import Slices


def mode_name(slices: str | Slices) -> str:
    """The `slices` of `ozblas.config`'s settings, as the command line takes it where it can."""
    if isinstance(slices, Slices) and slices == Slices(slices.a, slices.b):
        return str(slices.a) if slices.a == slices.b else f"{slices.a},{slices.b}"
    return str(slices)


def scientific(value: float | None) -> str:
    return "-" if value is None else "0" if value == 0 else f"{value:.1e}"


def as_table(rows: list[dict[str, str]], left: Collection[str]) -> str:
    """Rows of cells by heading, aligned to the right except in the columns `left`."""
    lines = [{heading: heading for heading in rows[0]}, *rows]
    widths = {heading: max(len(line[heading]) for line in lines) for heading in rows[0]}
    formats = {heading: f"{'<' if heading in left else '>'}{width}" for heading, width in widths.items()}
    return "\n".join(
        "  ".join(format(line[h], spec) for h, spec in formats.items()).rstrip() for line in lines
    )


def as_json(value: Any) -> str:
    """Standard JSON, which has no infinity or NaN: those become the strings that float() reads."""
    return json.dumps(_standard(value), indent=1, default=str)


def _standard(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _standard(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_standard(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
