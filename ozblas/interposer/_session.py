"""One `interpose` block: its settings, which calls it takes, and its report."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from _ozblas_host.hooks import WHY_MISSING, hooks, lock
from _ozblas_host.openblas import is_wanted, unattainable
from ozblas._api._options import resolve
from ozblas._model._settings import Settings

from . import _counts
from ._capture import _gains, _loop_rules, _numpy_loops
from ._capture._policy import NEVER, policy_address
from ._modes import check_fast
from ._reports._format import mode_name
from ._reports._report import Report

DEFAULT_MIN_SIZE = 128
_NO_SLOTS = (
    "Here ozblas cannot reach BLAS and LAPACK themselves, so nothing is pinned and the products inside LAPACK "
    "stay native. It sees NumPy's products and, when refining, the functions of numpy.linalg and scipy.linalg. "
    "It cannot see scipy.linalg.blas, scipy.linalg.lapack, or compiled code that calls BLAS, as parts of SciPy "
    "and scikit-learn do."
)


def _checked_size(min_size: Any) -> float:
    message = f"min_size is {min_size!r}; expected an integer from 0 up, math.inf or None"
    if isinstance(min_size, float) and min_size == math.inf:
        return math.inf
    if isinstance(min_size, bool) or not isinstance(min_size, int | np.integer):
        raise TypeError(message)
    if min_size < 0:
        raise ValueError(message)
    return int(min_size)


class Session:
    def __init__(
        self,
        min_size: float | None = None,
        audit: bool = False,
        refine: bool = False,
        fast: bool = False,
        **options: Any,
    ) -> None:
        self.settings = settings = resolve(options)
        self.options, self.audit, self.refine, self.fast = options, bool(audit), bool(refine), fast
        if fast:
            check_fast(settings, self.refine)
        self.pinned = is_wanted(settings)
        self._size_is_given = min_size is not None
        default = 0 if fast or settings.slices == "exact" else DEFAULT_MIN_SIZE
        size = default if min_size is None else _checked_size(min_size)
        self._min_size = int(min(size, NEVER))
        self.min_size = NEVER if fast else self._min_size
        """For the calls that reach BLAS and LAPACK."""
        self.rules: _loop_rules.Rules = {}
        self.least_solve = math.inf
        self.thread, self.in_loop = 0, False
        """Where the block was opened: its thread, and whether an event loop was running there."""
        self.report = Report(
            mode_name(settings.slices),
            size,
            self.audit,
            lock,
            _counts.collect,
            reproducible=self.pinned,
            refine=self.refine,
            fast=fast,
        )

    def policy(self, settings: Settings, audit: bool) -> int:
        return policy_address(settings, self.min_size, self._size_is_given, audit)

    def prepare(self) -> None:
        """All that may import, or fail before anything has changed."""
        settings, report = self.settings, self.report
        if hooks:
            self.policy(settings, False)
        elif settings.reproducible:
            raise unattainable(f"ozblas cannot reach the calls of BLAS here ({WHY_MISSING})")
        elif not self.fast:
            report._pinned = False
            report._add_limit(_NO_SLOTS, varies=True)
        report._device = _gains.device(settings)
        report._float64_loses = _gains.never_gains_on_float64(settings)
        if _numpy_loops.WHY_MISSING:
            report._add_limit(
                f"Only products that NumPy gives to BLAS are seen, because {_numpy_loops.WHY_MISSING}.",
                varies=False,
            )
        elif self.fast:
            self.rules = _loop_rules.fast_rules(settings, self._min_size)
            self.least_solve = max(_gains.least_solve(settings), self._min_size)
        else:
            self.rules = _loop_rules.usual_rules(settings, self._min_size, self.refine)

    def note_refusal(self, cause: str) -> None:
        """A library cannot be copied, so LAPACK's products are out of reach and nothing in it can be pinned."""
        if self.pinned:
            self.report._pinned = False
            self.report._add_limit(
                f"BLAS and LAPACK could not be pinned to one kernel: {cause}. Products that are emulated give the "
                "same bits everywhere, but the rest may depend on the CPU and on the number of threads.",
                varies=True,
            )
        if self.min_size < NEVER:
            self.report._add_limit(
                f"The products inside LAPACK are out of reach: {cause}. Only real LU, Cholesky, QR, eigh and SVD "
                "are emulated.",
                varies=False,
            )
