"""Float64 matrix products from exact int8 products, with their accuracy proved on every call.

PYTEST_DONT_REWRITE
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from _ozblas_host import float_mode as _float_mode

with _float_mode.default_mode():
    from . import _former_paths  # noqa: F401
    from ._api._analysis import choose_slices, error_bound, exact_slices, kappa, split
    from ._api._blas import dgemm, dsyr2k, dsyrk, sgemm
    from ._api._complex import zgemm, zherk
    from ._api._info import info
    from ._api._matmul import matmul
    from ._api._options import config
    from ._api._plan import plan
    from ._api._prepare import prepare
    from ._engine._record import record
    from ._model._slices import Slices
    from ._planning._plan import Plan

if TYPE_CHECKING:
    from .interposer import install, interpose, uninstall

__all__ = [
    "Plan",
    "Slices",
    "choose_slices",
    "config",
    "dgemm",
    "dsyr2k",
    "dsyrk",
    "error_bound",
    "exact_slices",
    "info",
    "install",
    "interpose",
    "kappa",
    "matmul",
    "plan",
    "prepare",
    "record",
    "sgemm",
    "split",
    "uninstall",
    "zgemm",
    "zherk",
]


def __dir__() -> list[str]:
    """Lists the names that load on first use too, for `help` and completion."""
    return sorted({*globals(), *__all__})


def __getattr__(name: str) -> Any:
    """The outer layers load on first use, so that importing ozblas imports neither SciPy nor Dask."""
    if name in ("install", "interpose", "uninstall"):
        with _float_mode.default_mode():
            return getattr(importlib.import_module(".interposer", __name__), name)
    if name == "dask":
        return importlib.import_module(".dask", __name__)
    if name == "__version__":
        return info()["version"]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
