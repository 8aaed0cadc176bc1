"""Products and fits of Dask arrays, and the interposer on Dask workers. Needs the extra ``ozblas[dask]``.

May import `lapack_bridge`, `interposer`'s public names, `_api` and the layers below it.
"""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING, Any

from _ozblas_host.float_mode import default_mode

if importlib.util.find_spec("dask") is None:
    raise ModuleNotFoundError("ozblas.dask needs Dask; install ozblas with the extra dask", name="dask")

with default_mode():
    from ._graph import matmul
    from ._least_squares import lstsq

if TYPE_CHECKING:
    from ._plugin import Interposer

__all__ = ["Interposer", "lstsq", "matmul"]


def __getattr__(name: str) -> Any:
    """The local schedulers work without `distributed`, so the plugin loads on first use."""
    if name == "Interposer":
        return importlib.import_module("._plugin", __name__).Interposer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
