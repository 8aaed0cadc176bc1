"""``--ozblas=MODE``: what `ozblas run` does for a program, for pytest's own process and those that it starts."""

from __future__ import annotations

import dataclasses
import json
import os
import pickle
import subprocess
import sys
from contextlib import ExitStack, suppress
from typing import Any

import pytest

_ASK_FOR_CAP = """
import json, os
from ozblas.interposer._coverage._numpy_dispatch import capped
print(json.dumps(capped(os.environ)))
"""


def start(config: pytest.Config, mode: str) -> None:
    # One of xdist's workers on this machine is a child process like any other, and joins as it imports NumPy.
    inherited = json.loads(os.environ.get("_OZBLAS_RUN") or "{}").get("arguments")
    if "PYTEST_XDIST_WORKER" in os.environ and inherited == {mode: True}:
        from ozblas.interposer._coverage import _child_processes

        if _child_processes.run_report:
            return
    undo = ExitStack()
    config.add_cleanup(undo.close)
    try:
        config.pluginmanager.register(_Run(config, {mode: True}, undo), "ozblas-run")
    except (RuntimeError, ValueError) as error:
        raise pytest.UsageError(f"--ozblas={mode}: {error}") from error


def _cap_numpy(variables: pytest.MonkeyPatch) -> None:
    """Have NumPy load with its AVX2 code. Only a NumPy that has loaded can say how, so another process is asked.

    If a plugin has imported NumPy before us, it is too late for this process, and the report says so.
    """
    for _ in range(2):  # `capped` takes up to two steps
        with suppress(subprocess.SubprocessError, OSError, ValueError):
            path = {"PYTHONPATH": os.pathsep.join(sys.path)}
            answer = subprocess.check_output([sys.executable, "-c", _ASK_FOR_CAP], env=os.environ | path)
            if (wanted := json.loads(answer)) is None:
                return
            for name in ("NPY_DISABLE_CPU_FEATURES", "NPY_ENABLE_CPU_FEATURES"):
                variables.delenv(name, raising=False)
            if disabled := wanted.get("NPY_DISABLE_CPU_FEATURES"):
                return variables.setenv("NPY_DISABLE_CPU_FEATURES", disabled)


class _Run:
    """A plugin that holds the run. `undo` is given all that ends it, since pytest may be one step of a program."""

    def __init__(self, config: pytest.Config, arguments: dict[str, Any], undo: ExitStack) -> None:
        self._config = config
        _cap_numpy(undo.enter_context(pytest.MonkeyPatch.context()))
        import ozblas
        from ozblas.interposer import _workers

        self._report = undo.enter_context(ozblas.interpose(**arguments))
        self._member = undo.enter_context(_workers.leading(self._report, arguments))

    def pytest_sessionfinish(self) -> None:
        if hasattr(self._config, "workeroutput"):  # a worker that could not join, as on another machine
            self._member.collect(terminated=False)
            self._config.workeroutput["ozblas"] = pickle.dumps(self._report)

    @pytest.hookimpl(optionalhook=True)
    def pytest_testnodedown(self, node: Any) -> None:
        if report := getattr(node, "workeroutput", {}).pop("ozblas", None):
            self._report._merge(pickle.loads(report))

    def summary(self) -> list[str]:
        self._member.collect(terminated=False)
        summary = dataclasses.replace(self._report._summary(), float64_loses=False)  # pytest has no --fast
        return [summary.as_text(with_table=self._config.getoption("verbose") > 0)]
