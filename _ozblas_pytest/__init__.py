"""The pytest plugin: ``--ozblas=exact``, ``--ozblas=pinned`` and ``@pytest.mark.ozblas``.

pytest loads it in every run. It stands beside ozblas so that it imports neither that nor NumPy until it is asked to.
PYTEST_DONT_REWRITE, here and in our other packages, keeps pytest from warning that they were imported before it.
"""

from __future__ import annotations

import os
from typing import Any

import pytest

_MODES = ("exact", "pinned", "off")
_HELP = (
    "run NumPy's and SciPy's linear algebra on ozblas. exact: round it correctly, for the same bits on any system. "
    "pinned: hold it to one kernel, for the same bits on other CPUs and thread counts. off: the default"
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("ozblas").addoption("--ozblas", choices=_MODES, help=_HELP)
    parser.addini("ozblas", _HELP, default="off")


def pytest_load_initial_conftests(early_config: pytest.Config) -> None:
    """This comes before the first conftest.py is imported, and after pytest-cov has started."""
    given = early_config.known_args_namespace
    mode = given.ozblas or early_config.getini("ozblas")
    if mode not in _MODES:
        raise pytest.UsageError(f"the ini option ozblas is {mode!r}; expected one of {', '.join(_MODES)}")
    if mode != "off" and not (given.help or given.version):
        from ._whole_run import start

        start(early_config, mode)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers",
        "ozblas(exact=False, pinned=False, ...): run this test and its own fixtures inside ozblas.interpose(...)",
    )


def pytest_collection_finish(session: pytest.Session) -> None:
    plugins = session.config.pluginmanager
    if not plugins.has_plugin("ozblas-marks") and any(
        item.get_closest_marker("ozblas") for item in session.items
    ):
        from . import _marks

        plugins.register(_marks, "ozblas-marks")


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    run: Any = config.pluginmanager.get_plugin("ozblas-run")
    lines = run.summary() if run else _unused_variables()
    lines += _marked_tests([report for kind in terminalreporter.stats.values() for report in kind])
    if lines:
        terminalreporter.section("ozblas")
        terminalreporter.write_line("\n".join(lines))


def _unused_variables() -> list[str]:
    """The variables set options, and turn nothing on. It is easy to expect more of these two."""
    if "_OZBLAS_RUN" in os.environ:  # under `ozblas run`
        return []
    return [
        f"{name} does not put NumPy or SciPy on ozblas. To do that for all tests, add --ozblas={mode}."
        for name, values, mode in (
            ("OZBLAS_REPRODUCIBLE", ("1", "true", "yes", "on"), "pinned"),
            ("OZBLAS_SLICES", ("exact",), "exact"),
        )
        if os.environ.get(name, "").strip().lower() in values
    ]


def _marked_tests(reports: list[Any]) -> list[str]:
    """The verdicts that `_marks` has left on the reports, which is how they get here from xdist's workers."""
    marked = {report.nodeid: report.ozblas_doubts for report in reports if hasattr(report, "ozblas_doubts")}
    spoiled = [f"{test}: {doubts}" for test, doubts in sorted(marked.items()) if doubts]
    count = f'Marked tests: {len(marked)} ran on ozblas, and {len(spoiled) or "none"} had the verdict "no".'
    return [count, *spoiled] if marked else []
