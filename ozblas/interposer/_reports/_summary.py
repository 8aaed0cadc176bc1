"""A report as people read it: the verdict, a short table and a legend, in text or HTML."""

from __future__ import annotations

import dataclasses
import functools
import html
import math
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator

from ._format import as_table, scientific
from ._row import ONLY_COUNTED, Row, residual_ratio, share, total_of

_MOST_ROWS = 20
_SHAPES_OF_A_ROUTINE = 8
_MUCH_WORSE = 10  # two stable algorithms' residuals differ by small factors
_WIDTH = 110
_LEFT = ("routine", "shape", "why passed")

_LEGEND = {
    "emulated": "calls that ozblas computed",
    "passed": "calls left to BLAS or LAPACK",
    "operations": "multiplications and additions in products, those inside a LAPACK routine included",
    "share": "the part of those that ozblas computed",
    "seconds": "the time that this part took",
    "worst kappa": "about the largest ratio of two nonzero entries in a row of A or a column of B",
    "products": "int8 products used",
    "repaired": "entries recomputed one by one",
    "error": "the worst error in an entry of a product AB, relative to that entry of |A||B|",
    "native error": "the same for native BLAS",
    "normwise": "the worst error, relative to the largest entry of |A||B|",
    "residual": "how far a factorization is from giving its input back, relative to that input",
    "native residual": "the same for native LAPACK",
}


@dataclasses.dataclass(frozen=True)
class Summary:
    settings: str
    rows: list[Row]
    caveats: list[str]
    audit: bool
    pinned: bool
    only_pinned: bool
    """Nothing was to be emulated, so all that concerns emulation is left out."""
    fast: bool
    device: str
    """The kernel, or the back end if that has none."""
    float64_loses: bool
    """Whether an emulated float64 product is known to be slower than a native one on that device."""
    reproducible: bool
    exact: bool | None
    """None if the run did not ask for it."""

    def as_text(self, with_table: bool = True) -> str:
        lines = [_wrap(line, "  ") for line in (*self._verdict(), *(f"- {text}" for text in self.caveats))]
        lines += self._warnings()
        if with_table and (table := self._table()):
            lines += ["", as_table(table, left=_LEFT), "", _wrap(_legend(table), "")]
        return "\n".join(lines)

    def as_html(self) -> str:
        title, *verdict = map(html.escape, self._verdict())
        parts = [f"<p><b>{title}</b><br/>{'<br/>'.join(verdict)}</p>"]
        if self.caveats:
            parts.append(f"<ul>{''.join(f'<li>{html.escape(caveat)}</li>' for caveat in self.caveats)}</ul>")
        parts += [f"<p><b>{html.escape(warning)}</b></p>" for warning in self._warnings()]
        if table := self._table():
            head = _html_row("th", {heading: heading for heading in table[0]})
            body = "".join(_html_row("td", cells) for cells in table)
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
            parts.append(f"<p><small>{html.escape(_legend(table))}</small></p>")
        return f"<div>{''.join(parts)}</div>"

    def doubts(self) -> list[str]:
        """Why the verdict that was asked for is "no". It is empty for "yes", and if none was asked for."""
        if self.exact is None:
            return [*self._reproducibility(), *self.caveats] if self.pinned and not self.reproducible else []
        return [] if self.exact else [*self._exactness(), *self._warnings()]

    def _verdict(self) -> Iterator[str]:
        total = total_of(self.rows)
        if self.fast:
            calls = f"{total.emulated} call{'s' * (total.emulated != 1)}"
            yield f"ozblas (fast, on {self.device}): took {calls}, in {total.seconds:.3f} s"
            yield "No other call was known to gain, so the rest ran as usual and were not counted."
            return
        if self.only_pinned:
            yield f"ozblas (pinned): {total.calls} calls of BLAS and LAPACK counted"
        else:
            yield f"ozblas ({self.settings}): {total.emulated} calls emulated, {total.passed_through} passed through"
            yield from self._exactness()
            yield self._share(total)
        if not self.exact:  # which is the stronger promise
            yield from self._reproducibility()
        if self.float64_loses and not self.only_pinned:
            yield f"Speed: emulating float64 in full is no gain on this CPU ({self.device}). For speed, use --fast."

    def _exactness(self) -> Iterator[str]:
        if self.exact:
            yield "Exact: yes. Every call that ozblas saw was correctly rounded, and has the same bits on any system."
            yield "It cannot see elementwise functions, sums, FFTs, sparse products or a package's own arithmetic."
        elif self.exact is not None:
            # The BLAS calls inside a routine that is only counted have rows too, with no shape. Leave them out.
            unrounded = _listed(
                self.rows, lambda row: row.unrounded if row.shape else row.reasons.get(ONLY_COUNTED, 0)
            ) or _listed(self.rows, lambda row: row.unrounded)
            warned = _listed(self.rows, lambda row: row.warned)
            yield "Exact: no." + ("" if unrounded or warned else " Some work was not seen.")
            if unrounded:
                yield f"{'Only pinned' if self.pinned else 'Native'}, not correctly rounded: {unrounded}."
            if warned:
                yield f"Warned that the rounding could not be decided: {warned}."

    def _share(self, total: Row) -> str:
        if total.operations:
            seen = f"{total.operations:.2g} operations seen"
            return f"Emulated: {_percent(total)} of the {seen}, in {total.seconds:.3f} s."
        if self.rows:
            return f"Emulated: {total.seconds:.3f} s of work. The operations of these calls could not be counted."
        return "Emulated: nothing. No call of BLAS or LAPACK was seen."

    def _reproducibility(self) -> Iterator[str]:
        if self.reproducible:
            yield "Reproducible: yes, as far as ozblas can see."
            yield "It cannot see a package's own arithmetic, such as OpenMP sums, or unseeded random numbers."
        elif self.pinned or self.caveats:
            yield "Reproducible: no." + ("" if self.pinned else " BLAS was not pinned to one kernel.")
        else:
            yield "Reproducible: no. To ask for it, use --reproducible or reproducible=True."

    def _warnings(self) -> list[str]:
        lines = sorted({f"{row.routine} failed: {row.failure}" for row in self.rows if row.failure})
        for rows in _by_routine(self.rows):
            worst = max(rows, key=residual_ratio)
            if residual_ratio(worst) > _MUCH_WORSE:
                lines.append(
                    f"WARNING: {worst.routine} on {_shape(worst)} was less accurate than native LAPACK: its "
                    f"residual is {scientific(worst.residual)}, against {scientific(worst.native_residual)}."
                )
        return lines

    def _table(self) -> list[dict[str, str]]:
        rows = [row for rows in _by_routine(self.rows) for row in _costliest(rows, _SHAPES_OF_A_ROUTINE + 1)]
        return [self._cells(row) for row in _costliest(rows, _MOST_ROWS)]

    def _cells(self, row: Row) -> dict[str, str]:
        if self.only_pinned or (self.fast and not self.audit):
            counts = {"calls": str(row.calls), "operations": scientific(row.operations or None)}
            time = {"seconds": f"{row.seconds:.3f}"} if self.fast else {}
            return {"routine": row.routine, "shape": _shape(row), **counts, **time}
        errors = {
            "error": scientific(row.error),
            "native error": scientific(row.native_error),
            "normwise": scientific(row.normwise_error),
            "residual": scientific(row.residual),
            "native residual": scientific(row.native_residual),
        }
        return {
            "routine": row.routine,
            "shape": _shape(row),
            "emulated": str(row.emulated),
            "passed": str(row.passed_through),
            "operations": scientific(row.operations or None),
            "share": _percent(row) if row.operations else "-",
            "seconds": f"{row.seconds:.3f}" if row.emulated or row.seconds else "-",
            "worst kappa": scientific(row.kappa),
            "products": str(row.products),
            "repaired": str(row.repaired),
            **(errors if self.audit else {}),
            "why passed": ", ".join(row.reasons),
        }


def _by_routine(rows: list[Row]) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.routine].append(row)
    return list(groups.values())


def _listed(rows: list[Row], count: Callable[[Row], int]) -> str:
    """The routines that have calls of this kind, the most called first, as in "dgees (2 calls), dtrsm (1 call)"."""
    calls = Counter({same[0].routine: sum(map(count, same)) for same in _by_routine(rows)})
    return ", ".join(f"{name} ({n} call{'s' * (n > 1)})" for name, n in calls.most_common() if n)


def _cost(row: Row) -> float:
    """Seconds. Only emulated work is timed, so the rest is put at 10 Gflop/s and 100 ns a call."""
    return row.seconds + (row.operations - row.emulated_operations) * 1e-10 + row.passed_through * 1e-7


def _costliest(rows: list[Row], most: int) -> list[Row]:
    """The rows by falling cost. If they are too many, the last one is the sum of the cheapest."""
    rows = sorted(rows, key=_cost, reverse=True)
    if len(rows) <= most:
        return rows
    kept, rest = rows[: most - 1], rows[most - 1 :]
    routine = rest[0].routine if all(row.routine == rest[0].routine for row in rest) else "others"
    return [*kept, dataclasses.replace(functools.reduce(Row.__add__, rest), routine=routine, shape=())]


def _shape(row: Row) -> str:
    return " x ".join(map(str, row.shape)) or "various"


def _percent(row: Row) -> str:
    """Rounded down, so that 100% means all."""
    tenths = math.floor(1000 * share(row.emulated_operations, row.operations))
    return "<0.1%" if row.emulated_operations and not tenths else f"{tenths / 10:g}%"


def _legend(table: list[dict[str, str]]) -> str:
    return " ".join(f"{heading}: {text}." for heading, text in _LEGEND.items() if heading in table[0])


def _wrap(text: str, indent: str) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _html_row(tag: str, cells: dict[str, str]) -> str:
    sides = {heading: "left" if heading in _LEFT else "right" for heading in cells}
    items = (f'<{tag} style="text-align:{sides[h]}">{html.escape(text)}</{tag}>' for h, text in cells.items())
    return f"<tr>{''.join(items)}</tr>"
