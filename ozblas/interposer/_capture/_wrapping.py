"""Wraps functions of other modules for a while."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

Around = Callable[..., Any]
"""Takes the original function and then a call's arguments. Returns the call's result."""


class Wrapping:
    """`places` maps a module or a class, and the name of a function that it may have, to what takes its calls."""

    def __init__(self, places: dict[tuple[Any, str], Around]) -> None:
        self._places = places
        self._wrapped: dict[tuple[Any, str], tuple[Any, Any]] = {}

    def start(self) -> None:
        """It is safe to call this again."""
        for (owner, name), around in self._places.items():
            if (owner, name) not in self._wrapped and (original := getattr(owner, name, None)):
                wrapper = _wrapper(original, around)
                wrapper.__module__, wrapper.__qualname__ = owner.__name__, name  # where pickle will look
                self._wrapped[owner, name] = original, wrapper
                setattr(owner, name, wrapper)

    def stop(self) -> None:
        """Put the originals back, except where the program has put a function of its own since."""
        while self._wrapped:
            (owner, name), (original, wrapper) = self._wrapped.popitem()
            if getattr(owner, name) is wrapper:
                setattr(owner, name, original)


def _wrapper(original: Callable[..., Any], around: Around) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapper(*given: Any, **named: Any) -> Any:
        return around(original, *given, **named)

    return wrapper
