"""Keeps the module paths that old pickles name importable, after their contents have moved."""

from __future__ import annotations

import sys
from types import ModuleType


def keep(package: str, former: str, present: ModuleType, names: str) -> None:
    """Make `package.former` give these names of the present module."""
    path = f"{package}.{former}"
    module = sys.modules.setdefault(path, ModuleType(path))
    vars(module).update({name: getattr(present, name) for name in names.split()})
