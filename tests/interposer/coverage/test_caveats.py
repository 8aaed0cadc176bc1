"""What a block's report says of the work that it does not reach."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import ozblas
from ozblas.interposer._coverage import _child_processes


@pytest.fixture
def load(tmp_path, python):
    """Loads a small library under another's name, in a new interpreter, and gives the new caveats."""

    def load(name, contents=b""):
        folder = tmp_path / "site-packages" / "chemistry.libs"
        folder.mkdir(parents=True)
        with open("/proc/self/maps") as maps:
            small = next(line.split()[-1] for line in maps if "/libm.so" in line or "/libm-" in line)
        (folder / name).write_bytes(Path(small).read_bytes() + contents)
        return python(f"""if True:
            import ctypes, os, ozblas
            os.environ.pop("OMP_NUM_THREADS", None)
            with ozblas.interpose(slices="exact") as report:
                before = report.reproducible, report.caveats
                ctypes.CDLL({str(folder / name)!r})
            print(before[0], report.reproducible, *set(report.caveats) - set(before[1]))
        """).split(maxsplit=2)

    return load


@pytest.mark.parametrize(
    ("name", "mark"), [("libtorch_cpu.so", b""), ("solver.so", b"MKL_ENABLE_INSTRUCTIONS")]
)
def test_a_blas_that_is_linked_in_is_named_and_spoils_the_verdict(load, name, mark):
    _, after, caveat = load(name, bytes(5 << 20) + mark)
    assert after == "False" and f"chemistry.libs/{name}" in caveat


def test_openmp_is_named_and_leaves_the_verdict(load):
    before, after, *caveat = load("libgomp-a34b3233.so.1")
    if before == "False":
        pytest.skip("this BLAS cannot be pinned")
    assert after == "True" and "chemistry.libs/libgomp" in caveat[0]


@pytest.mark.usefixtures("pinnable")
def test_numbas_threads_spoil_the_verdict_until_their_number_is_set(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.np.ufunc.parallel", SimpleNamespace(_is_initialized=True))
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    with ozblas.interpose(pinned=True) as report:
        pass
    assert not report.reproducible and "NUMBA_NUM_THREADS=1" in report.caveats[0]
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    with ozblas.interpose(pinned=True) as report:
        pass
    assert report.reproducible


@pytest.mark.parametrize(
    ("first_line", "escapes"),
    [
        ("{python} -E", True),
        ("{python} -uI", True),
        ("/usr/bin/env -S {python} -E", True),
        ("/usr/bin/env -S PYTHONPATH= {python}", True),
        ("/bin/sh\n'''exec' \"{python}\" -E \"$0\" \"$@\"\n' '''", True),
        ("{python} -u", False),
    ],
)
def test_a_scripts_first_line_can_leave_the_run(tmp_path, monkeypatch, first_line, escapes):
    script = tmp_path / "script"
    script.write_text(f"#!{first_line.format(python=sys.executable)}\n")
    script.chmod(0o755)
    variables = {"PYTHONPATH": _child_processes.STARTUP_FOLDER, _child_processes.RUN_VARIABLE: ""}
    with ozblas.interpose() as report:
        monkeypatch.setattr(_child_processes, "run_report", report)
        subprocess.run([script, "-E"], env=os.environ | variables, check=True)
    assert any("started without ozblas" in caveat for caveat in report.caveats) == escapes


def test_the_libraries_of_numpy_and_scipy_are_not_another_blas():
    with ozblas.interpose(slices="exact") as report:
        import scipy.linalg  # noqa: F401
    assert not [caveat for caveat in report.caveats if "Another BLAS" in caveat]


def test_a_block_notices_python_children_only_and_restores_what_it_wrapped():
    before = dict(vars(os)), dict(vars(subprocess))
    with ozblas.interpose() as report:
        subprocess.run(["true"])
        assert not [caveat for caveat in report.caveats if "process" in caveat]
        subprocess.run([sys.executable, "-S", "-c", "pass"])
    assert "ozblas run" in report.caveats[0] and not report.reproducible
    assert before == (vars(os), vars(subprocess))


def test_a_failed_emulation_spoils_the_verdict(monkeypatch):
    def fail(*arguments):
        raise MemoryError

    a = np.ones((200, 200))
    with ozblas.interpose(slices="exact") as report:
        if not report._pinned:
            pytest.skip("this BLAS cannot be pinned")
        monkeypatch.setattr("ozblas._engine.run", fail)
        with pytest.warns(RuntimeWarning, match="could not emulate"):
            assert (a @ a == 200).all()
    assert not report.reproducible and any("emulation failed" in caveat for caveat in report.caveats)
