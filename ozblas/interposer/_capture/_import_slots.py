"""Points the import slots of NumPy's and SciPy's extension modules at hooks or at a private copy, and back.

The BLAS and LAPACK libraries themselves are left alone, and `_guests` takes other packages' compiled code.
"""

from __future__ import annotations

import _imp
import ctypes
import functools
import sys
import warnings
from collections.abc import Callable
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple

from _ozblas_host.hooks import hooks, lock
from _ozblas_host.integers import takes_wide_integers
from _ozblas_host.libraries import Library, Refused, is_blas, library_of
from _ozblas_host.private_copy import Copy, copy_of
from _ozblas_host.slots import Slot, blas_slots, packed

from . import _guests, _tallies
from ._routines import BLAS, CBLAS_OPERATIONS, DRIVERS, Driver, is_double_lapack
from ._wrapping import Wrapping

_PACKAGES = ("numpy.", "scipy.")
_PRODUCTS = "_multiarray_umath"
_FACTORIZATIONS = ("_umath_linalg", "_fblas", "_flapack", "_batched_linalg", "cython_blas", "cython_lapack")


class Route(NamedTuple):
    """What the open sessions need."""

    pinned: bool
    """Every call runs in a pinned copy."""
    inside: bool
    """LAPACK runs in a copy, so that its products can be emulated."""
    tallied: bool
    """The calls of routines that have no hook are counted too."""
    refused: Callable[[str], None]
    """Is told the cause if a library cannot be copied."""


drivers: dict[int, tuple[Driver, bool]] = {}
"""For each hook of a LAPACK routine: that routine, and whether its integers have 64 bits."""
_hooks: dict[tuple[int, str, bool, bool], int] = {}


def hook_for(original: int, name: str, cblas: bool, wide: bool) -> int:
    """The hook that stands in for one routine of one library."""
    key = original, name, cblas, wide
    if key not in _hooks and name in BLAS:
        _hooks[key] = hooks.bind_blas(name, original, *BLAS[name], cblas, wide, False)
    elif key not in _hooks:
        driver = DRIVERS[name]
        _hooks[key] = hooks.bind_driver(name, original, driver.signature, wide, driver.bridged)
        drivers[_hooks[key]] = driver, wide
    return _hooks[key]


def _hook_of(slot: Slot, name: str, wide: bool, has_twin: bool) -> int | None:
    if slot.cblas:
        hooked = name in BLAS and BLAS[name][1] in CBLAS_OPERATIONS
    else:
        # Fortran compilers disagree on how a complex number is returned, so those need a library that we know.
        hooked = name in DRIVERS or (name in BLAS and (has_twin or name[:4] not in ("cdot", "zdot")))
    return hook_for(slot.original, name, slot.cblas, wide) if hooked else None


class _Plan(NamedTuple):
    writes: bytes
    copies: list[tuple[int, int, int]]
    """The arguments of `hooks.set_copy`."""
    refusals: list[str]


class _Module:
    def __init__(self, name: str, slots: list[Slot]) -> None:
        self.name, self.slots = name, slots
        self._plans: dict[tuple[bool, bool, bool], _Plan] = {}
        self._originals = packed((slot, slot.original) for slot in slots)

    def _plan(self, pinned: bool, inside: bool, tallied: bool) -> _Plan:
        writes, settings, refusals = [], [], []
        library = Library("", range(0))
        is_wide = functools.cache(functools.partial(takes_wide_integers, self.name))
        for slot in self.slots:
            name = slot.routine.removesuffix("_sub")
            if slot.original not in library.code:
                library = library_of(slot.original)
                in_blas = is_blas(library.path)
            # A module may also import Fortran routines that are no part of BLAS.
            if not (in_blas or name in BLAS or name in DRIVERS):
                continue
            wide = is_wide("64" if "64" in slot.symbol else "")
            copy: Copy | None = None
            try:
                copy = copy_of(library, wide, pinned) if inside else None
            except Refused as refusal:
                refusals.append(str(refusal))
            twin = copy.twin(slot, library) if copy else None
            target = twin or slot.original
            if pinned and copy and not twin:
                target = _tallies.counted(name, target, _guests.without_twin(self.name, slot, library))
            elif (hook := _hook_of(slot, name, wide, bool(twin))) is not None:
                settings.append((hook, copy.table if copy and twin else 0, target))
                target = hooks.address(hook)
            else:
                if not (pinned or (is_double_lapack(name) and not slot.cblas)):
                    target = slot.original
                if tallied:
                    target = _tallies.counted(name, target)
            writes.append((slot, target))
        return _Plan(packed(writes), settings, list(dict.fromkeys(refusals)))

    def apply(self, route: Route | None) -> None:
        if route is None:
            hooks.write_slots(self._originals)
            return
        key = route.pinned, route.inside or route.pinned, route.tallied
        if key not in self._plans:
            self._plans[key] = self._plan(*key)
        plan = self._plans[key]
        for arguments in plan.copies:
            hooks.set_copy(*arguments)
        hooks.write_slots(plan.writes)
        for cause in plan.refusals:
            route.refused(cause)


_modules: dict[str, _Module] = {}
_route: Route | None = None


def _cover(name: str, path: str) -> None:
    if path in _modules:
        return
    if slots := blas_slots(path):
        _modules[path] = _Module(name, slots)
        return
    problem = f"{name} imports no BLAS or LAPACK routine by a known name: it has none, or has them linked in"
    last_name = name.rpartition(".")[2]
    if last_name == _PRODUCTS:
        raise RuntimeError(f"the ozblas interposer cannot run: {problem}; NumPy's wheels from PyPI work")
    if last_name in _FACTORIZATIONS:
        warnings.warn(f"ozblas leaves some calls native, because {problem}", RuntimeWarning, stacklevel=1)
        if _route:
            _route.refused(problem)


def _load_module(create: Callable[..., ModuleType], spec: ModuleSpec, *more: Any) -> ModuleType:
    """Takes the calls with which Python loads an extension module."""
    with _guests.loading():
        module = create(spec, *more)
    if spec.name.startswith(_PACKAGES) and spec.origin:
        with lock:
            _cover(spec.name, spec.origin)
            if _route and spec.origin in _modules:
                _modules[spec.origin].apply(_route)
    return module


_imports = Wrapping({(_imp, "create_dynamic"): _load_module})
_ctypes = Wrapping(
    {(ctypes, "_dlopen"): _guests.open_with_ctypes, (ctypes.CDLL, "__getitem__"): _guests.find_with_ctypes}
)


def redirect(route: Route | None) -> None:
    """Send the calls of all modules, those imported later included, along this route. None restores the slots."""
    global _route
    _route = route
    with_guests = route.pinned if route and (route.pinned or route.tallied) else None
    (_imports.start if route else _imports.stop)()
    (_ctypes.stop if with_guests is None else _ctypes.start)()
    _guests.redirect(with_guests)
    for name, module in sys.modules.copy().items() if route else ():
        loader = getattr(module, "__loader__", None) if name.startswith(_PACKAGES) else None
        if isinstance(loader, ExtensionFileLoader):
            _cover(name, loader.path)
    for covered in list(_modules.values()):
        covered.apply(route)
