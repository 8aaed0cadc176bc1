"""Each example checks its own claim."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[1] / "examples").glob("*.py")), ids=lambda p: p.stem
)
def test_example(path):
    if "interpose" in path.read_text():
        pytest.importorskip("_ozblas_hooks", reason="the interposer is not built here")
    done = subprocess.run([sys.executable, path], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
