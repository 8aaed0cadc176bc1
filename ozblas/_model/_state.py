"""What the core and the interposer tell each other about the current thread or task."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

from _ozblas_host.own_calls import own_calls

#: Called after each product as ``observer(alpha, a, b, beta, old_c, result, triangle)``, where `old_c` is
#: None if beta is 0, and `triangle` is None, "lower" or "upper".
observer: ContextVar[Callable[..., None] | None] = ContextVar("ozblas.observer", default=None)

#: Each is called in the thread concerned, right after a `config` block has been entered and after it has been left.
config_watchers: list[Callable[[], None]] = []

#: The core's own NumPy calls run inside this block.
own_arithmetic = own_calls
