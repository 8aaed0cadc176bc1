"""Looks for computation that the interposer cannot reach, and notes it in a report as caveats."""

from __future__ import annotations

import functools
import os
import re
from contextlib import suppress
from pathlib import Path

from _ozblas_host.memory_map import readable_memory

from .._reports._report import Report
from . import _child_processes, _numpy_dispatch

# PyTorch and JAX have their own kernels linked in.
_BLAS = re.compile(r"lib(\w*openblas|blas\b|blis|flexiblas|mkl_rt|mkl_core|torch_cpu)|xla_extension|libjax_")
_OPENMP = re.compile(r"lib[gi]?omp")
_HOOKED_FOLDERS = ("numpy.libs", "scipy.libs")


def watch(report: Report) -> None:
    """Keep the caveats of `report` up to date until `unwatch`."""
    _child_processes.watch(report)
    report._look = functools.partial(_look, report)


def unwatch(report: Report) -> None:
    """Take a last look, and undo `watch`. It is safe to call this again."""
    report._look()
    report._look = tuple
    _child_processes.unwatch(report)


def _look(report: Report) -> None:
    _child_processes.look(report)
    libraries = _libraries()
    for path in _other_blas(libraries):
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
    if caveat := _numpy_dispatch.caveat():
        report._add_caveat(caveat, varies=report is _child_processes.run_report, unseen=False)
    for path in libraries:
        if _OPENMP.match(path.name):
            report._add_caveat(
                f"OpenMP is loaded ({path.parent.name}/{path.name}). Sums in a package's own parallel loops may "
                "change with the number of threads, and from run to run. To rule that out, set OMP_NUM_THREADS=1.",
                varies=False,
            )


def _libraries() -> list[Path]:
    """The BLAS and OpenMP libraries in this process."""
    with suppress(OSError):
        paths = {piece.path for piece in readable_memory() if piece.permissions == "r-xp"}
        files = {os.fsencode(path).decode(errors="replace") for path in paths}  # so that they can be printed
        names = {file: file.rpartition("/")[2] for file in sorted(files) if not file.startswith("/memfd:")}
        return [Path(file) for file, name in names.items() if _BLAS.match(name) or _OPENMP.match(name)]
    return []


def _other_blas(libraries: list[Path]) -> list[Path]:
    """A NumPy that is not from a wheel uses the system's BLAS. Then only one inside a package is another."""
    blas = [path for path in libraries if _BLAS.match(path.name)]
    others = [path for path in blas if path.parent.name not in _HOOKED_FOLDERS]
    return others if others != blas else [path for path in others if "-packages/" in str(path)]
