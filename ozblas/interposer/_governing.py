"""Which blocks are open, and which of them decides on a call."""

from __future__ import annotations

import dataclasses
import functools
import math
import sys
import threading
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from _ozblas_host.hooks import hooks
from ozblas._api._options import resolve
from ozblas._model._settings import Settings

from ._session import Session

open_sessions: tuple[Session, ...] = ()
_opened_here: ContextVar[tuple[Session, ...]] = ContextVar("ozblas_sessions", default=())
_configured_in_loop: weakref.WeakSet[Session] = weakref.WeakSet()


def add(session: Session) -> None:
    global open_sessions
    session.thread, session.in_loop = threading.get_ident(), _in_event_loop()
    _opened_here.set((*_opened_here.get(), session))
    open_sessions = (*open_sessions, session)


def remove(session: Session) -> None:
    global open_sessions
    open_sessions = tuple(other for other in open_sessions if other is not session)
    _opened_here.set(tuple(other for other in _opened_here.get() if other in open_sessions))


def is_audited() -> bool:
    return any(session.audit for session in open_sessions)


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
    policy = session.policy(settings or session.settings, is_audited()) if session else 0
    hooks.set_thread_policy(policy, not shared)


@functools.lru_cache(maxsize=64)
def as_options(settings: Settings) -> dict[str, Any]:
    return {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}


def refining_options() -> Callable[[], dict[str, Any]] | None:
    """The options are worked out only on demand: that takes longer than a tiny call."""
    sessions = open_sessions
    if not sessions:
        return None
    own = _own_session()
    session = own or sessions[-1]
    return (lambda: as_options(resolve(own.options) if own else session.settings)) if session.refine else None


def least_fast_solve() -> float:
    return found[0].least_solve if (found := governing()) else math.inf
