"""Points the import slots of NumPy's and SciPy's extension modules at hooks or at a private copy, and back.

The BLAS and LAPACK libraries themselves, and other packages' modules, are left alone. Their worker threads
may run while the thread that started them holds the GIL, and would wait for it for ever in a hook.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from types import ModuleType
from typing import NamedTuple

from _ozblas_host.hooks import hooks, lock
from _ozblas_host.integers import takes_wide_integers
from _ozblas_host.openblas import Library, Refused, library_of
from _ozblas_host.private_copy import Copy, copy_of
from _ozblas_host.slots import Slot, blas_slots, packed

from . import _tallies
from ._routines import BLAS, CBLAS_OPERATIONS, DRIVERS, Driver, is_double_lapack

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


def _hook_of(module: str, slot: Slot, name: str, has_copy: bool) -> int | None:
    if slot.cblas:
        hooked = name in BLAS and BLAS[name][1] in CBLAS_OPERATIONS
    else:
        # Fortran compilers disagree on how a complex number is returned, so those need a library that we know.
        hooked = name in DRIVERS or (name in BLAS and (has_copy or name[:4] not in ("cdot", "zdot")))
    return (
        hook_for(slot.original, name, slot.cblas, takes_wide_integers(module, slot.symbol))
        if hooked
        else None
    )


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
        copies: dict[str, Copy | None] = {}
        writes, settings, refusals = [], [], []
        library = Library("", range(0))
        for slot in self.slots:
            name = slot.routine.removesuffix("_sub")
            if slot.original not in library.code:
                library = library_of(slot.original)
            # A module may also import Fortran routines that are no part of BLAS.
            if library.path not in copies and (pinned or inside) and _is_blas(library, name):
                try:
                    copies[library.path] = copy_of(library, pinned)
                except Refused as refusal:
                    copies[library.path] = None
                    refusals.append(str(refusal))
            copy = copies.get(library.path)
            target = copy.twin(slot.original) if copy else slot.original
            if (hook := _hook_of(self.name, slot, name, bool(copy))) is not None:
                settings.append((hook, copy.table if copy else 0, target))
                target = hooks.address(hook)
            elif not (pinned or (is_double_lapack(name) and not slot.cblas)):
                target = slot.original
            if tallied and hook is None and _is_blas(library, name):
                target = _tallies.counted(name, target)
            writes.append((slot, target))
        return _Plan(packed(writes), settings, refusals)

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


def _is_blas(library: Library, name: str) -> bool:
    return name in BLAS or name in DRIVERS or any(word in library.name for word in ("blas", "lapack", "mkl"))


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


class _Loader(ExtensionFileLoader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module = super().create_module(spec)
        with lock:
            _cover(self.name, self.path)
            if _route and self.path in _modules:
                _modules[self.path].apply(_route)
        return module


class _Finder:
    """Has extension modules that are imported later loaded by `_Loader`."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PACKAGES):
            return None
        for finder in sys.meta_path:
            if finder is _Finder or not hasattr(finder, "find_spec"):
                continue
            if spec := finder.find_spec(name, path, target):
                if isinstance(spec.loader, ExtensionFileLoader):
                    spec.loader = _Loader(spec.loader.name, spec.loader.path)
                return spec
        return None


def redirect(route: Route | None) -> None:
    """Send the calls of all modules, those imported later included, along this route. None restores the slots."""
    global _route
    _route = route
    # Each change makes a new list, because an import may be walking the old one.
    others = [finder for finder in sys.meta_path if finder is not _Finder]
    sys.meta_path = [_Finder, *others] if route else others
    for name, module in sys.modules.copy().items() if route else ():
        loader = getattr(module, "__loader__", None) if name.startswith(_PACKAGES) else None
        if isinstance(loader, ExtensionFileLoader):
            _cover(name, loader.path)
    for covered in list(_modules.values()):
        covered.apply(route)
