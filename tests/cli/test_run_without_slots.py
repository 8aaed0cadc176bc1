"""A system that has no slot code, such as macOS. Where there is some, its module is kept from loading."""

import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest

pytest.importorskip("_ozblas_loops", reason="the interposer is not built")

PRELUDE = """
import concurrent.futures, multiprocessing, os, signal, subprocess, sys
import numpy as np

def dot(n):
    return float(np.array([1e16, 1, -1e16, *[0] * n]).dot(np.ones(n + 3)))
"""


@pytest.fixture
def ozblas(tmp_path):
    (tmp_path / "blocked").mkdir()
    (tmp_path / "blocked/_ozblas_hooks.py").write_text("raise ImportError('switched off')")
    path = os.pathsep.join([str(tmp_path / "blocked"), *filter(None, sys.path)])

    def ozblas(*arguments, status=0):
        command, variables = [sys.executable, "-m", "ozblas", *arguments], os.environ | {"PYTHONPATH": path}
        done = subprocess.run(
            command, capture_output=True, text=True, cwd=tmp_path, env=variables, timeout=300
        )
        assert done.returncode == status, done.stderr
        return done

    return ozblas


@pytest.fixture
def run(ozblas, tmp_path):
    """Gives the report, and the emulated and passed calls of each routine and shape."""

    def run(main, *flags, status=0):
        main = textwrap.indent(textwrap.dedent(main), "    ")
        (tmp_path / "program.py").write_text(f"{PRELUDE}\nif __name__ == '__main__':\n{main}")
        ozblas("run", *flags, "--json", "--report", "report.json", "program.py", status=status)
        report = json.loads((tmp_path / "report.json").read_text())
        return report, {
            (r["routine"], *r["shape"]): (r["emulated"], r["passed_through"]) for r in report["rows"]
        }

    return run


def test_exact_rounds_products_and_solves_in_the_program_and_its_children(run):
    main = """
        from scipy import linalg
        pascal = linalg.pascal(14).astype(float)
        assert np.linalg.solve(pascal, pascal[:, 3]).tolist() == np.eye(14)[3].tolist()
        a = np.zeros((150, 150), np.complex64)
        a[0, :3] = 1e16, 1, -1e16
        assert (a @ np.ones_like(a))[0, 0] == dot(0) == 1
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            assert pool.submit(dot, 1).result() == 1
        np.convolve([1, 2], [3, 4]), linalg.norm(pascal, 1)
    """
    report, calls = run(main, "--exact", "--check")
    assert report["exact"] and not report["reproducible"]
    assert calls.keys() == {
        ("solve", 14, 1),
        ("complex64 matmul", 150, 150, 150),
        ("float64 dot", 1, 1, 3),
        ("float64 dot", 1, 1, 4),
    }
    (caveat,) = report["caveats"]
    assert "nothing is pinned" in caveat and "cannot see scipy.linalg.blas" in caveat


def test_a_function_that_stays_native_spoils_the_verdict(run):
    main = """
        from scipy.linalg import expm, schur
        schur(np.ones((3, 3))), expm(np.ones((3, 3))), np.convolve([0.1, 2], [3, 4])
    """
    report, calls = run(main, "--exact", "--check", status=90)
    assert not report["exact"] and calls == {(name,): (0, 1) for name in ("schur", "expm", "convolve")}


@pytest.mark.skipif(os.name != "posix", reason="only POSIX lets a process answer SIGTERM")
def test_a_plain_run_takes_large_products_and_reports_when_it_is_terminated(run):
    main = """
        a = np.ones((130, 130))
        assert (a @ a == 130).all() and (a[:9, :9] @ a[:9, :9] == 9).all()
        os.kill(os.getpid(), signal.SIGTERM)
        signal.pause()
    """
    calls = run(main, status=-signal.SIGTERM)[1]
    assert calls == {("float64 matmul", 130, 130, 130): (1, 0), ("float64 matmul", 9, 9, 9): (0, 1)}


def test_pinning_is_refused_with_the_cause_and_info_says_so(ozblas):
    assert "cannot reach the calls of BLAS here" in ozblas("run", "--pinned", "-c", "1", status=2).stderr
    modes = json.loads(ozblas("info", "--json").stdout)["modes"]
    assert "cannot reach the calls of BLAS here" in modes["--pinned"]
    assert all(modes[mode].startswith("works") for mode in ("--exact", "--refine", "--fast"))
    assert "cannot see scipy.linalg.blas" in modes["--exact"]


def test_fast_reaches_children_and_leaves_nothing_out(run):
    main = """
        code = "import numpy as np; a = np.ones((300, 300), np.float16); assert (a @ a == 300).all()"
        subprocess.run([sys.executable, "-c", code], check=True)
        np.ones((300, 300)) @ np.ones((300, 300))
    """
    report, calls = run(main, "--fast")
    assert report["fast"] and not report["caveats"] and calls == {("float16 matmul", 300, 300, 300): (1, 0)}
