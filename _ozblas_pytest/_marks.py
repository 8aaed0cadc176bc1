"""``@pytest.mark.ozblas(...)``. These hooks are registered only if some test has the mark.

A fixture that tests share stays outside the block: its bits would otherwise depend on which test asked for it first.
"""

from __future__ import annotations

from collections.abc import Generator
from contextlib import ExitStack
from typing import Any

import pytest

import ozblas
from ozblas.interposer import Report

_Wrapper = Generator[None, Any, None]
_REPORT = pytest.StashKey[Report]()


def _enter(item: pytest.Item, blocks: ExitStack) -> None:
    """Open the block that the test's mark asks for. Its counts join those of the test's earlier blocks."""
    if mark := item.get_closest_marker("ozblas"):
        block, earlier = ozblas.interpose(*mark.args, **mark.kwargs), item.stash.get(_REPORT, None)
        item.stash[_REPORT] = report = blocks.enter_context(block)
        if earlier:
            report._merge(earlier)


def pytest_runtest_setup(item: pytest.Item) -> None:
    """A mark that cannot be honoured is an error of this test. A wrapper is no place to raise it."""
    with ExitStack() as blocks:
        _enter(item, blocks)


@pytest.hookimpl(hookwrapper=True)
def pytest_fixture_setup(request: pytest.FixtureRequest) -> _Wrapper:
    with ExitStack() as blocks:
        # A fixture that the test asks for while it runs is inside the test's block already.
        if request.scope == "function" and _REPORT in request.node.stash and not _is_open(request.node):
            _enter(request.node, blocks)
        yield


def _is_open(item: pytest.Item) -> bool:
    return item.stash[_REPORT]._is_open


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item: pytest.Item) -> _Wrapper:
    with ExitStack() as blocks:
        _enter(item, blocks)
        yield


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> _Wrapper:
    outcome = yield
    if call.when == "call" and (report := item.stash.get(_REPORT, None)):
        outcome.get_result().ozblas_doubts = " ".join(report._summary().doubts())
    if call.when == "teardown" and _REPORT in item.stash:
        del item.stash[_REPORT]
