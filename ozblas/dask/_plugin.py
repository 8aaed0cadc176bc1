"""The worker plugin that turns the interposer on across a cluster."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

from distributed import WorkerPlugin

import ozblas

from .._api._options import resolve
from ..interposer._modes import spelled_out


class Interposer(WorkerPlugin):
    """Runs `ozblas.interpose` on every worker, present and future, until the plugin is unregistered.

    The arguments are those of `ozblas.interpose`. Options left out come from the `config` and environment of
    the process that makes the plugin. On each worker, ``worker.plugins["ozblas"].report`` is the report.

    Examples
    --------
    >>> import ozblas.dask
    >>> plugin = ozblas.dask.Interposer(slices="exact")  # for client.register_plugin(plugin)
    >>> plugin.name  # for client.unregister_worker_plugin(name)
    'ozblas'
    """

    name = "ozblas"

    def __init__(self, min_size: float | None = None, **arguments: Any) -> None:
        options = spelled_out(min_size=min_size, **arguments)
        own: dict[str, Any] = {x: options.pop(x) for x in ("min_size", "audit", "refine") if x in options}
        self._arguments = {**own, **vars(resolve(options))}

    def setup(self, worker: Any) -> None:
        # Not `install`: workers can share a process, and each must undo its own block.
        self._block = ExitStack()
        self.report = self._block.enter_context(ozblas.interpose(**self._arguments))

    def teardown(self, worker: Any) -> None:
        self._block.close()
