"""What `ozblas run` does in its own way on Windows. .ci/windows runs this under Wine."""

import json
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "win32", reason="this is not Windows")

# A product of order n leaves a row of its own, which tells whose counts arrived.
WORK = """
import multiprocessing, subprocess, sys
import numpy as np

def work(n):
    a = np.zeros((n, n))
    a[0, :3] = 1e16, 1, -1e16
    assert (a @ np.ones((n, n)))[0, 0] == 1

if __name__ == "__main__":
"""


@pytest.fixture
def run(tmp_path):
    """Gives the report, and the emulated calls by routine and order."""

    def run(*lines, start=("program.py",), status=0):
        (tmp_path / "program.py").write_text(WORK + "".join(f"    {line}\n" for line in lines))
        command = [sys.executable, "-m", "ozblas", "run", "--exact", "--check", "--json", "--report", "out"]
        done = subprocess.run([*command, *start], capture_output=True, text=True, cwd=tmp_path, timeout=600)
        assert done.returncode == status, done.stdout + done.stderr
        report = json.loads((tmp_path / "out").read_text())
        return report, {(row["routine"], *row["shape"][:1]): row["emulated"] for row in report["rows"]}

    return run


def test_workers_report_even_if_their_pool_terminates_them(run):
    report, calls = run(
        "with multiprocessing.Pool(1) as pool: pool.map(work, [4, 4])",
        "subprocess.run([sys.executable, '-c', 'import program; program.work(5)'], check=True)",
    )
    assert calls == {("float64 matmul", 4): 2, ("float64 matmul", 5): 1}
    assert report["exact"]


def test_scipys_own_calls_of_blas_are_rounded_or_counted(run):
    report, calls = run(
        "from scipy.linalg import blas",
        "assert blas.dgemm(0.5, [[1e16, 1, -1e16]], np.ones((3, 2))).tolist() == [[0.5, 0.5]]",
        "assert blas.dnrm2([3.0, 4.0]) == 5 and blas.zdotc([1j], [2.0]) == -2j",
        status=90,
    )
    assert calls == {("dgemm", 1): 1, ("dnrm2",): 0, ("zdotc",): 0}
    assert not report["exact"]


def test_a_child_that_escapes_is_a_caveat(run):
    report, _ = run("subprocess.run([sys.executable, '-I', '-c', 'pass'], check=True)", status=90)
    assert any("started without ozblas" in caveat for caveat in report["caveats"])


def test_an_installed_command_runs_in_the_same_process(run, tmp_path):
    (tmp_path / "matrix.txt").write_text("1 2\n3 4\n")
    report, _ = run("pass", start=("ozblas", "inspect", "matrix.txt"))
    assert not any("process" in caveat for caveat in report["caveats"])
