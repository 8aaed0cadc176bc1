"""Looks for computation that the interposer cannot reach, and notes it in a report as caveats."""

from __future__ import annotations

import functools
import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from _ozblas_host.libraries import has_blas_linked_in, is_blas, is_openmp
from _ozblas_host.memory_map import readable_memory

from .._capture import _guests, _tallies
from .._reports._report import Report
from . import _child_processes, _numpy_dispatch

_HOOKED_FOLDERS = ("numpy.libs", "scipy.libs")


def watch(report: Report) -> None:
    """Keep the caveats of `report` up to date until `unwatch`."""
    _child_processes.watch(report)
    report._look = functools.partial(_look, report, _tallies.caveats.copy())


def unwatch(report: Report) -> None:
    """Take a last look, and undo `watch`. It is safe to call this again."""
    report._look()
    report._look = tuple
    _child_processes.unwatch(report)


def _look(report: Report, earlier: Counter[str]) -> None:
    _child_processes.look(report)
    _guests.look()
    libraries = _libraries()
    follows_guests = report._pinned or report._wants_exact
    for caveat in _tallies.caveats - earlier if follows_guests else ():
        report._add_caveat(caveat, varies=True)
    for path in _other_blas(libraries):
        if follows_guests and str(path.parent) in _guests.reached and is_blas(path.name):
            continue
        report._add_caveat(
            f"Another BLAS is loaded ({path}). ozblas does not see its calls, and their bits may depend on the "
            "CPU and on the number of threads. Hold it to one kernel and one thread by its own settings.",
            varies=True,
        )
    if not report._pinned:
        return
    if any(reason in row.reasons for row in report._rows.values() for reason in ("failed", "interrupted")):
        report._add_caveat(
            "An emulation failed or was interrupted, and BLAS finished the call with its own rounding. The table "
            "shows the routine.",
            varies=True,
        )
    # A block cannot tell whether the program called exp or log. `ozblas run` has promised that they agree.
    if dispatch := _numpy_dispatch.caveat():
        report._add_caveat(dispatch, varies=report is _child_processes.run_report, unseen=False)
    for caveat, varies in _thread_pools(libraries):
        report._add_caveat(caveat, varies, unseen=False)


def _thread_pools(libraries: list[Path]) -> Iterator[tuple[str, bool]]:
    """A caveat for each other pool of threads whose size is left to the machine, and whether it is surely at work."""
    effect = "may change with the number of threads"
    # Numba starts its pool for the first parallel function. Whichever library that is on, OpenMP's variable is ignored.
    numba = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    if numba and "NUMBA_NUM_THREADS" not in os.environ:
        yield (
            f"Numba runs parallel loops, whose sums {effect}. Set NUMBA_NUM_THREADS=1 before Python starts.",
            True,
        )
    if "polars" in sys.modules and os.environ.get("POLARS_MAX_THREADS") != "1":
        yield f"Polars is loaded, and its sums {effect}. To rule that out, set POLARS_MAX_THREADS=1.", False
    openmp = [path for path in libraries if is_openmp(path.name)]
    if openmp and os.environ.get("OMP_NUM_THREADS") != "1":
        yield (
            f"OpenMP is loaded ({', '.join(f'{path.parent.name}/{path.name}' for path in openmp)}). Sums in a "
            f"package's own parallel loops {effect}, and from run to run. To rule that out, set OMP_NUM_THREADS=1.",
            False,
        )


def _libraries() -> list[Path]:
    """The BLAS and OpenMP libraries in this process."""
    with suppress(OSError):
        paths = {piece.path for piece in readable_memory() if piece.permissions == "r-xp"}
        files = (path for path in sorted(paths) if not path.startswith("/memfd:") and _is_library(path))
        return [
            Path(os.fsencode(file).decode(errors="replace")) for file in files
        ]  # so that they can be printed
    return []


@functools.cache
def _is_library(path: str) -> bool:
    return is_blas(path) or is_openmp(path) or has_blas_linked_in(path)


def _other_blas(libraries: list[Path]) -> list[Path]:
    """One file of each BLAS that is not NumPy's or SciPy's.

    A NumPy that is not from a wheel uses the system's BLAS. Then only one inside a package is another.
    """
    blas = [path for path in libraries if not is_openmp(path.name)]
    others = [path for path in blas if path.parent.name not in _HOOKED_FOLDERS]
    if others == blas:
        others = [path for path in others if "-packages/" in str(path) or not is_blas(path.name)]
    return list({(path.parent, is_blas(path.name)): path for path in others}.values())
