"""The plugin, in a pytest of its own. Where ozblas is installed, that finds it by its entry point."""

import os
import re
import subprocess
import sys
from importlib import metadata, util
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
INSTALLED = any(dist.name == "ozblas" for dist in metadata.distributions())

needs_interposer = pytest.mark.skipif(
    not util.find_spec("_ozblas_core"), reason="the interposer is not built"
)

# A sum from left to right loses the 1, and so does one that is cut in pieces of 2, 4, 8 or 16 terms.
DOT = """
import numpy as np, pytest
def dot():
    return float(np.array([1e16, *[0.0] * 63, 1, *[0.0] * 63, -1e16]) @ np.ones(129))
"""


@pytest.fixture
def run(tmp_path):
    def run(*arguments, status=0, before=(), variables=None, **files):
        for name, text in {"pytest.ini": "[pytest]\nfilterwarnings = error\n", **files}.items():
            (tmp_path / (name if "." in name else f"{name}.py")).write_text(text)
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
        environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), *filter(None, sys.path)])
        plugins = ["-p", "no:hypothesispytest", *([] if INSTALLED else ["-p", "_ozblas_pytest"])]
        done = subprocess.run(
            [sys.executable, *before, "-m", "pytest", *plugins, *arguments],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            env=environment | (variables or {}),
            timeout=300,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def test_when_off_it_imports_nothing_and_says_that_a_variable_does_not_turn_it_on(run):
    test = "import sys\ndef test(): assert not {'numpy', 'ozblas'} & set(sys.modules)"
    assert "= ozblas =" not in run(test_a=test)
    out = run("-o", "ozblas=exact", "--ozblas=off", test_a=test, variables={"OZBLAS_REPRODUCIBLE": "1"})
    assert "OZBLAS_REPRODUCIBLE does not put NumPy or SciPy on ozblas" in out and "--ozblas=pinned" in out


def test_a_wrong_mode_is_a_usage_error(run):
    assert "ini option ozblas is 'yes'; expected one of" in run("-o", "ozblas=yes", status=4)


@needs_interposer
def test_it_is_on_before_imports_and_covers_workers_and_children_beside_coverage(run):
    pytest.importorskip("xdist"), pytest.importorskip("pytest_cov")
    test = """
import subprocess, sys
from conftest import AT_IMPORT, dot
def test_here(): assert AT_IMPORT == dot() == 1
def test_child(): subprocess.run([sys.executable, "-c", "from conftest import *; assert AT_IMPORT == 1"], check=True)
"""
    out = run("-o", "ozblas=exact", "-n", "1", "--cov=.", conftest=f"{DOT}AT_IMPORT = dot()", test_a=test)
    # At three imports, and in one test.
    assert "4 calls emulated" in out and "Exact: yes" in out and re.search(r"test_a.py .* 100%", out)


@needs_interposer
def test_a_worker_that_inherits_nothing_still_reports(run):
    pytest.importorskip("xdist")
    test = f"{DOT}def test(): assert dot() == 1"
    out = run(
        "--ozblas=exact", "-d", "--tx", f"popen//python=env -u _OZBLAS_RUN {sys.executable}", test_a=test
    )
    assert "1 calls emulated" in out


@needs_interposer
def test_pinned_holds_numpy_to_avx2_as_ozblas_run_does(run):
    import ozblas

    try:
        with ozblas.interpose(pinned=True):
            pass
    except RuntimeError:
        assert "--ozblas=pinned: " in run("--ozblas=pinned", status=4)
    else:
        out = run("--ozblas=pinned", "-v", test_a=f"{DOT}def test(): dot()")
        assert "Reproducible: yes" in out and "ddot" in out


@needs_interposer
def test_a_mark_covers_its_test_and_that_test_s_own_fixtures(run):
    test = """
@pytest.fixture(scope="module")
def shared(): return dot()
@pytest.fixture
def own(): return dot()

@pytest.mark.ozblas(exact=True)
def test_marked(shared, own): assert (shared, own, dot()) == (0, 1, 1)
def test_plain(own): assert own == dot() == 0
@pytest.mark.ozblas(1000, exact=True)
def test_spoiled(own): pass
@pytest.mark.ozblas(exakt=True)
def test_misspelt(): pass
"""
    # Under `ozblas run`, our packages are imported before pytest learns that they belong to a plugin.
    before = "-m", "ozblas", "run", "--min-size", "inf", "--report", os.devnull
    out = run("--strict-markers", test_a=DOT + test, status=1, before=before)
    assert "3 passed, 1 error" in out and "did you mean 'exact'?" in out
    assert 'Marked tests: 2 ran on ozblas, and 1 had the verdict "no".' in out
    assert re.search(r"test_spoiled: Exact: no\. .*not correctly rounded: .*\(1 call\)", out)
