"""Each example checks its own claim."""

import os
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
STORED_VALUES = ROOT / "examples" / "test_stored_values.py"


def run(*arguments):
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=variables | {"PYTHONPATH": paths}, capture_output=True, text=True)


@pytest.mark.parametrize(
    "path", sorted(set(ROOT.glob("examples/*.py")) - {STORED_VALUES}), ids=lambda p: p.stem
)
def test_example(path):
    if "interpose" in path.read_text():
        pytest.importorskip("_ozblas_hooks", reason="the interposer is not built here")
    if "numpy_quaddtype" in path.read_text():
        pytest.importorskip("numpy_quaddtype")
    done = run(path)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize(("mode", "outcome"), [("exact", "1 passed"), ("off", "1 failed")])
def test_stored_values_hold_only_in_the_exact_mode(mode, outcome):
    pytest.importorskip("_ozblas_hooks", reason="the interposer is not built here")
    is_installed = any(entry.name == "ozblas" for entry in metadata.entry_points(group="pytest11"))
    plugins = ["-p", "no:cacheprovider", *([] if is_installed else ["-p", "_ozblas_pytest"])]
    done = run("-m", "pytest", *plugins, f"--ozblas={mode}", STORED_VALUES)
    assert outcome in done.stdout, done.stdout + done.stderr
