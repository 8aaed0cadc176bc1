"""Opens and closes blocks, and brings the ways into the program in line with those that are open."""

from __future__ import annotations

import atexit
import functools
import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager

from _ozblas_host import own_calls, private_copy
from _ozblas_host.hooks import hooks, lock
from _ozblas_host.openblas import unattainable
from ozblas._model import _state

from . import _counts, _governing, _handlers
from ._capture import _import_slots, _loop_rules, _numpy_loops
from ._capture._policy import NEVER
from ._coverage import _caveats, _seeds, _unhooked_functions
from ._emulation import _refined_linalg
from ._emulation._fast_solve import FastSolve
from ._reports._report import Report
from ._reports._row import ONLY_COUNTED
from ._session import Session

_AUDITED_SMALL_PRODUCTS = 1000

_fast_solve = FastSolve(
    _governing.least_fast_solve, lambda shape, seconds: _counts.count("solve", shape, "emulated", seconds)
)
_unhooked = _unhooked_functions.counter(lambda name: _counts.count(name, (), ONLY_COUNTED))


def as_block(session: Session, on_entry: Callable[[], object]) -> AbstractContextManager[Report]:
    return _numpy_loops.Guard(
        lambda: (on_entry(), open_block(session))[1], functools.partial(close_block, session)
    )


def open_block(session: Session) -> Report:
    session.prepare()
    with lock:
        if session in _governing.open_sessions:
            raise RuntimeError("this interpose() is already open; call interpose() again to nest blocks")
        try:
            if not _governing.open_sessions:
                _counts.clear()
            _counts.collect()
            if session.audit and hooks:
                hooks.set_audit_turns(_AUDITED_SMALL_PRODUCTS)
            _caveats.watch(session.report)
            _governing.add(session)
            _apply(others_affected=session.audit)
        except BaseException:
            close_block(session)
            raise
    return session.report


def close_block(session: Session) -> None:
    """It is safe to call this again, and that finishes a call that was interrupted."""
    with lock:
        _counts.collect()
        _governing.remove(session)
        elsewhere = session.thread != threading.get_ident()
        _apply(others_affected=session.audit or elsewhere or not _governing.open_sessions)
        _caveats.unwatch(session.report)


@atexit.register
def _finish() -> None:
    for session in _governing.open_sessions:
        close_block(session)
    _handlers.wait_for_other_threads()


def _refused(cause: str) -> None:
    for session in _governing.open_sessions:
        session.note_refusal(cause)
    if any(session.settings.reproducible for session in _governing.open_sessions):
        raise unattainable(cause)


def _apply(others_affected: bool) -> None:
    """Bring the three ways into the program in line with the open sessions."""
    sessions = _governing.open_sessions
    _counts.open_reports[:] = [session.report for session in sessions]
    listeners = [_numpy_loops.set_own_calls, *([hooks.set_own_calls] if hooks else [])]
    own_calls.listeners[:] = listeners if sessions else []
    _divert_linalg()
    # A block is hidden by a later one on its thread, unless they may belong to two tasks.
    innermost = {session if session.in_loop else session.thread: session.rules for session in sessions}
    _numpy_loops.redirect(_loop_rules.joined(innermost.values()), _handlers.loop_handler)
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
    if any(session.refine for session in _governing.open_sessions):
        _fast_solve.stop()
        _refined_linalg.activate(_governing.refining_options, _counts.note_refined)
        return
    _refined_linalg.deactivate()
    if (
        smallest := min((session.least_solve for session in _governing.open_sessions), default=math.inf)
    ) < math.inf:
        _fast_solve.start(smallest)
    else:
        _fast_solve.stop()


def _apply_to_slots(others_affected: bool, tallied: bool) -> None:
    sessions = _governing.open_sessions
    hooks.set_shared_policy(
        sessions[-1].policy(sessions[-1].settings, _governing.is_audited()) if sessions else 0
    )
    if others_affected:
        hooks.expire_thread_policies()
    _governing.update_thread_policy()
    _state.config_watchers[:] = [_governing.update_thread_policy] if sessions else []
    pinned = private_copy.pinned_everywhere = any(session.pinned for session in sessions)
    inside = any(session.min_size < NEVER for session in sessions)
    needed = not all(session.fast for session in sessions)
    _import_slots.redirect(_import_slots.Route(pinned, inside, tallied, _refused) if needed else None)
