"""The open `interpose` blocks: which one governs a call, and what they need of the slots and the hooks."""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import numpy as np

from _ozblas_host import own_calls, private_copy
from _ozblas_host.hooks import WHY_MISSING, hooks, lock
from _ozblas_host.openblas import is_wanted, unattainable
from ozblas._api._options import resolve
from ozblas._model import _state
from ozblas._model._settings import Settings

from . import _counts
from ._capture import _gains, _import_slots, _loop_rules, _numpy_loops
from ._capture._policy import NEVER, policy_address
from ._coverage import _caveats, _seeds, _unhooked_functions
from ._emulation import _refined_linalg
from ._emulation._fast_solve import FastSolve
from ._modes import check_fast
from ._reports._format import mode_name
from ._reports._report import Report
from ._reports._row import ONLY_COUNTED, Row

DEFAULT_MIN_SIZE = 128
_AUDITED_SMALL_PRODUCTS = 1000
_MOST_NOTED = 4096
_NO_SLOTS = (
    "Here ozblas cannot reach BLAS and LAPACK themselves, so nothing is pinned and the products inside LAPACK "
    "stay native. It sees NumPy's products and, when refining, the functions of numpy.linalg and scipy.linalg. "
    "It cannot see scipy.linalg.blas, scipy.linalg.lapack, or compiled code that calls BLAS, as parts of SciPy "
    "and scikit-learn do."
)

open_sessions: tuple[Session, ...] = ()
loop_handlers: list[_numpy_loops.Handler] = []
"""`_handlers` puts the one that there is here."""
_opened_here: ContextVar[tuple[Session, ...]] = ContextVar("ozblas_sessions", default=())
_configured_in_loop: weakref.WeakSet[Session] = weakref.WeakSet()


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
        self._thread, self._in_loop = 0, False
        self.report = Report(
            mode_name(settings.slices),
            size,
            self.audit,
            lock,
            _collect_counts,
            reproducible=self.pinned,
            refine=self.refine,
            fast=fast,
        )

    def policy(self, settings: Settings) -> int:
        return policy_address(settings, self.min_size, self._size_is_given, is_audited())

    def as_block(self, on_entry: Callable[[], object]) -> AbstractContextManager[Report]:
        return _numpy_loops.Guard(lambda: (on_entry(), self.open())[1], self.close)

    def _prepare(self) -> None:
        """All that may import, or fail before anything has changed."""
        settings, report = self.settings, self.report
        if hooks:
            policy_address(settings, self.min_size, self._size_is_given, False)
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

    def open(self) -> Report:
        global open_sessions
        self._prepare()
        with lock:
            if self in open_sessions:
                raise RuntimeError("this interpose() is already open; call interpose() again to nest blocks")
            try:
                if not open_sessions:
                    _counts.clear()
                _collect_counts()
                if self.audit and hooks:
                    hooks.set_audit_turns(_AUDITED_SMALL_PRODUCTS)
                _caveats.watch(self.report)
                self._thread, self._in_loop = threading.get_ident(), _in_event_loop()
                _opened_here.set((*_opened_here.get(), self))
                open_sessions = (*open_sessions, self)
                _apply(others_affected=self.audit)
            except BaseException:
                self.close()
                raise
        return self.report

    def close(self) -> None:
        """It is safe to call this again, and that finishes a call that was interrupted."""
        global open_sessions
        with lock:
            _collect_counts()
            open_sessions = tuple(session for session in open_sessions if session is not self)
            _opened_here.set(tuple(session for session in _opened_here.get() if session in open_sessions))
            _apply(others_affected=self.audit or self._thread != threading.get_ident() or not open_sessions)
            _caveats.unwatch(self.report)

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


def is_audited() -> bool:
    return any(session.audit for session in open_sessions)


def _refused(cause: str) -> None:
    for session in open_sessions:
        session.note_refusal(cause)
    if any(session.settings.reproducible for session in open_sessions):
        raise unattainable(cause)


def _apply(others_affected: bool) -> None:
    """Bring the three ways into the program in line with the open sessions."""
    sessions = open_sessions
    listeners = [_numpy_loops.set_own_calls, *([hooks.set_own_calls] if hooks else [])]
    own_calls.listeners[:] = listeners if sessions else []
    _divert_linalg()
    # A block is hidden by a later one on its thread, unless they may belong to two tasks.
    innermost = {session if session._in_loop else session._thread: session.rules for session in sessions}
    _numpy_loops.redirect(_loop_rules.joined(innermost.values()), *loop_handlers)
    tallied = any(session.report._wants_exact for session in sessions)
    # Both divert ARPACK's functions, so the one that starts last has to stop first.
    if not tallied:
        _unhooked.stop()
    _seeds.set_seeding(tallied or any(session.pinned for session in sessions))
    if hooks:
        _apply_to_slots(others_affected, tallied)
    elif tallied:
        _unhooked.start()


def _divert_linalg() -> None:
    """`solve` has one diversion at a time. While any block refines, the fast ones leave it alone."""
    if any(session.refine for session in open_sessions):
        _fast_solve.stop()
        _refined_linalg.activate(_refining_options, _note_refined)
        return
    _refined_linalg.deactivate()
    if (smallest := min((session.least_solve for session in open_sessions), default=math.inf)) < math.inf:
        _fast_solve.start(smallest)
    else:
        _fast_solve.stop()


def _apply_to_slots(others_affected: bool, tallied: bool) -> None:
    sessions = open_sessions
    hooks.set_shared_policy(sessions[-1].policy(sessions[-1].settings) if sessions else 0)
    if others_affected:
        hooks.expire_thread_policies()
    update_thread_policy()
    _state.config_watchers[:] = [update_thread_policy] if sessions else []
    pinned = private_copy.pinned_everywhere = any(session.pinned for session in sessions)
    inside = any(session.min_size < NEVER for session in sessions)
    needed = not all(session.fast for session in sessions)
    _import_slots.redirect(_import_slots.Route(pinned, inside, tallied, _refused) if needed else None)


def _in_event_loop() -> bool:
    asyncio = sys.modules.get("asyncio")
    return bool(asyncio and asyncio._get_running_loop())


def _own_session() -> Session | None:
    """The innermost open block of this thread or task."""
    return next((session for session in reversed(_opened_here.get()) if session in open_sessions), None)


def governing() -> tuple[Session, Settings] | None:
    """The session that decides on this thread's call, and the settings for it."""
    sessions = open_sessions
    if session := _own_session():
        return session, resolve(session.options)
    # Other threads do not see the `config` blocks around the session, so they get all that it found there.
    return (sessions[-1], sessions[-1].settings) if sessions else None


def update_thread_policy() -> None:
    """Tell the hooks the policy for this thread's calls."""
    session = _own_session()
    try:
        settings = resolve(session.options) if session else None
    except (TypeError, ValueError):  # a config block that conflicts with it: the calls will say so
        settings = None
    # The tasks of an event loop share a thread. If their blocks may differ, each call has to ask.
    in_loop = bool(open_sessions) and _in_event_loop()
    if in_loop and session and settings != session.settings:
        _configured_in_loop.add(session)
    shared = in_loop and (len(open_sessions) > 1 or not _configured_in_loop.isdisjoint(open_sessions))
    if session is None and shared:
        session = open_sessions[-1]
    hooks.set_thread_policy(session.policy(settings or session.settings) if session else 0, not shared)


def add_row(row: Row) -> None:
    with lock:
        for session in open_sessions:
            session.report._add(_counts.as_unrefined(row) if session.refine else row)


def _collect_counts() -> None:
    """Move the counts into the open reports."""
    for row in _counts.take_rows():
        add_row(row)


@functools.lru_cache(maxsize=64)
def as_options(settings: Settings) -> dict[str, Any]:
    return {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}


def _refining_options() -> Callable[[], dict[str, Any]] | None:
    """The options are worked out only on demand: that takes longer than a tiny call."""
    sessions = open_sessions
    if not sessions:
        return None
    own = _own_session()
    session = own or sessions[-1]
    return (lambda: as_options(resolve(own.options) if own else session.settings)) if session.refine else None


def count(routine: str, shape: tuple[int, ...], outcome: str, seconds: float = 0.0) -> None:
    """Count a call that Python has seen. This is quick enough for the smallest."""
    _counts.noted.append((routine, shape, outcome, seconds))
    if len(_counts.noted) > _MOST_NOTED:
        with lock:
            _collect_counts()


_fast_solve = FastSolve(
    lambda: found[0].least_solve if (found := governing()) else math.inf,
    lambda shape, seconds: count("solve", shape, "emulated", seconds),
)
_unhooked = _unhooked_functions.counter(lambda name: count(name, (), ONLY_COUNTED))


def _note_refined(
    routine: str,
    shape: tuple[int, ...],
    seconds: float,
    products: list[Any],
    warned: bool = False,
    reason: str | None = None,
) -> None:
    """Count a call of `numpy.linalg` or `scipy.linalg`. With a `reason` it was not refined."""
    count(routine, shape, reason or ("warned" if warned else "rounded"), seconds)
    if products:
        operations = _counts.operations_of(products)
        row = _counts.products_row(routine, shape, 0.0, products)
        add_row(dataclasses.replace(row, operations=operations, emulated_operations=operations))
