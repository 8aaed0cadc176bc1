"""Diverts the calls of a library's Python functions, however the program came by them.

A program may hold a function under any name, as after ``from numpy.linalg import solve``. So the function object
stays, and its code is exchanged. A module that is not loaded yet is diverted when it loads.
"""

from __future__ import annotations

import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

Handler = Callable[[Callable[..., Any], dict[str, Any]], Any]
"""Takes the original function and the call's arguments by name, defaults included. Returns the call's result."""

_FORWARDER = "<ozblas: "  # how the file name of a diverted function starts


def _forwarding_code(function: FunctionType, receiver: Callable[[dict[str, Any]], Any]) -> CodeType:
    """Code with the parameters of `function`, which passes them all to `receiver`."""
    signature = inspect.signature(function)
    bare = [p.replace(default=p.empty, annotation=p.empty) for p in signature.parameters.values()]
    arguments = ", ".join(f"{name!r}: {name}" for name in signature.parameters)
    scope: dict[str, Any] = {}
    source = (
        f"def {function.__name__}{inspect.Signature(bare)}:\n"
        f"    _receiver = ...\n"
        f"    return _receiver({{{arguments}}})"
    )
    exec(compile(source, f"{_FORWARDER}{function.__name__}>", "exec"), scope)
    code = scope[function.__name__].__code__
    # The code will run with the library's globals, so the receiver travels as one of its constants.
    return code.replace(co_consts=tuple(receiver if value is ... else value for value in code.co_consts))


@functools.lru_cache(maxsize=1024)
def _calling_code(filename: str, line: int, name: str) -> CodeType:
    code = (lambda function, args, keywords: function(*args, **keywords)).__code__
    return code.replace(co_filename=filename, co_firstlineno=line, co_name=name)


def call_as_program(original: Callable[..., Any], given: dict[str, Any]) -> Any:
    """For a handler: calls the original from a frame that stands for the diverted function's caller.

    A library blames a warning on the frame above its own, and Python shows or hides the warning by that frame.
    """
    args: list[Any] = []
    if count := original.__code__.co_posonlyargcount:
        given = dict(given)
        args = [given.pop(name) for name in original.__code__.co_varnames[:count]]
    if (own := original.__code__).co_flags & inspect.CO_VARKEYWORDS:
        given = dict(given)
        given.update(given.pop(own.co_varnames[own.co_argcount + own.co_kwonlyargcount]))
    frame: FrameType | None = sys._getframe(1)
    while frame and not frame.f_code.co_filename.startswith(_FORWARDER):
        frame = frame.f_back
    if not (caller := frame and frame.f_back):
        return original(*args, **given)
    code = _calling_code(caller.f_code.co_filename, caller.f_lineno or 0, caller.f_code.co_name)
    return FunctionType(code, caller.f_globals)(original, args, given)


class Diversion:
    """`handlers` maps the name of a module, and the name of one of its functions, to what takes its calls."""

    def __init__(self, handlers: dict[str, dict[str, Handler]]) -> None:
        self._handlers = handlers
        self._originals: dict[FunctionType, CodeType] = {}
        self._lock, self._searching = threading.RLock(), threading.local()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=lambda: setattr(self, "_lock", threading.RLock()))

    def start(self) -> None:
        with self._lock:
            if self not in sys.meta_path:
                sys.meta_path.insert(0, self)
            for name in self._handlers:
                if name in sys.modules:
                    self._divert(sys.modules[name])

    def stop(self) -> None:
        with self._lock:
            if self in sys.meta_path:
                sys.meta_path.remove(self)
            for function, code in self._originals.items():
                function.__code__ = code
            self._originals.clear()

    def _divert(self, module: ModuleType) -> None:
        for name, handler in self._handlers[module.__name__].items():
            # Below NumPy's dispatcher and SciPy's decorators is a plain function.
            function = inspect.unwrap(getattr(module, name, print))
            if (
                isinstance(function, FunctionType)
                and not function.__closure__
                and function not in self._originals
            ):
                self._divert_function(function, handler)

    def _divert_function(self, function: FunctionType, handler: Handler) -> None:
        original = FunctionType(
            function.__code__, function.__globals__, function.__name__, function.__defaults__
        )
        original.__kwdefaults__ = function.__kwdefaults__
        code = _forwarding_code(function, lambda arguments: handler(original, arguments))
        self._originals[function] = function.__code__
        function.__code__ = code

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """As a finder on `sys.meta_path`: lets the others find the module, and diverts it once it has run."""
        if name not in self._handlers or getattr(self._searching, "now", False):
            return None
        self._searching.now = True
        try:
            specs = (
                finder.find_spec(name, path, target)
                for finder in sys.meta_path
                if hasattr(finder, "find_spec")
            )
            spec = next(filter(None, specs), None)
        finally:
            self._searching.now = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec, self._loaded)  # type: ignore[assignment]
        return spec

    def _loaded(self, module: ModuleType) -> None:
        with self._lock:
            if self in sys.meta_path:
                self._divert(module)


class _Loader:
    """Stands in for a module's loader until the module runs, and reports when it has."""

    def __init__(self, spec: ModuleSpec, loaded: Callable[[ModuleType], None]) -> None:
        self._spec, self._loaded = spec, loaded
        self._loader: Any = spec.loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._spec.loader = module.__loader__ = self._loader
        self._loader.exec_module(module)
        self._loaded(module)
