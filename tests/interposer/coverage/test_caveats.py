"""What a block's report says of the work that it does not reach."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import ozblas


@pytest.fixture
def load(tmp_path, python):
    """Loads a small library under another's name, in a new interpreter, and gives the new caveats."""

    def load(name):
        folder = tmp_path / "site-packages" / "chemistry.libs"
        folder.mkdir(parents=True)
        with open("/proc/self/maps") as maps:
            small = next(line.split()[-1] for line in maps if "/libm.so" in line or "/libm-" in line)
        shutil.copy(small, folder / name)
        return python(f"""if True:
            import ctypes, ozblas
            with ozblas.interpose(slices="exact") as report:
                before = report.reproducible, report.caveats
                ctypes.CDLL({str(folder / name)!r})
            print(before[0], report.reproducible, *set(report.caveats) - set(before[1]))
        """).split(maxsplit=2)

    return load


def test_another_blas_is_named_and_spoils_the_verdict(load):
    _, after, caveat = load("libopenblas-r0-f650aae0.3.3.so")
    assert after == "False" and "chemistry.libs/libopenblas-r0" in caveat


def test_openmp_is_named_and_leaves_the_verdict(load):
    before, after, *caveat = load("libgomp-a34b3233.so.1")
    if before == "False":
        pytest.skip("this BLAS cannot be pinned")
    assert after == "True" and "chemistry.libs/libgomp" in caveat[0]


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
