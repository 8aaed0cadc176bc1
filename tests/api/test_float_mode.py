"""No public function depends on the floating-point mode that another library has left the thread in."""

import os
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from float_modes import each_mode, float_mode

import ozblas
from _ozblas_host import float_mode as mechanism


def graded(n=100):
    a = np.full((n, n), 1.3)
    a[:, 0] = 1e-300
    return a


@each_mode
def test_each_mode_is_noticed_and_undone(mode):
    assert mechanism.is_default()
    with float_mode(mode):
        assert not mechanism.is_default()
        with mechanism.default_mode():
            assert mechanism.is_default()


@pytest.mark.parametrize("slices", ["auto", "exact"])
def test_a_tiny_column_does_not_truncate_the_rest(route, slices):
    a, b = graded(), np.ones((100, 100))
    with float_mode("fast-math"):
        c = ozblas.matmul(a, b, slices=slices)
    exact = float(99 * Fraction(1.3) + Fraction(1e-300))
    np.testing.assert_allclose(c, exact, rtol=0 if slices == "exact" else 8 * 2.0**-53)


@each_mode
@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_every_function_gives_the_bits_of_the_default_mode(mode, backend, rng):
    a, b = rng.standard_normal((9, 9)) * 1e-310, rng.standard_normal((9, 9))
    single, z = (b * 1e-40).astype(np.float32), a + 1j * a.T
    large, third = rng.integers(2**62, size=(9, 9)), Fraction(1, 3)
    calls = [
        lambda: ozblas.dgemm(third, a, b, 0.3, a.copy()),
        lambda: ozblas.dgemm(1.0, a, b, slices=3),
        lambda: ozblas.dgemm(1.0, single, large, slices="exact", scheme="moduli"),
        lambda: ozblas.sgemm(0.1, b, single),
        lambda: ozblas.zgemm(0.1 + 0.3j, z, b, slices="exact"),
        lambda: ozblas.dsyrk(1e-310, b),
        lambda: ozblas.dsyr2k(1.0, a, b),
        lambda: ozblas.matmul(b, b, out=np.empty((9, 9), np.float32)),
        lambda: ozblas.matmul(ozblas.prepare(single), b[None]),
        lambda: np.asarray(ozblas.prepare(b), np.float32),
        lambda: ozblas.kappa(a, b),
        lambda: ozblas.error_bound(a, b, 3),
        lambda: ozblas.exact_slices(a, b),
        lambda: ozblas.choose_slices(a, b),
        lambda: ozblas.split(a, b, 3)[0].slices,
        lambda: repr(ozblas.plan(a, b, scheme="slices")),
    ]
    with ozblas.config(backend=backend):
        expected = [np.asarray(call()).tobytes() for call in calls]
        with float_mode(mode):
            assert [np.asarray(call()).tobytes() for call in calls] == expected


@each_mode
@pytest.mark.parametrize("chunks", [4, 9])
def test_dask_tasks_set_the_mode_where_they_run(mode, chunks, rng):
    da = pytest.importorskip("dask.array")
    a, b = da.from_array(rng.standard_normal((9, 9)) * 1e-310, chunks), rng.standard_normal((9, 9))
    products = [ozblas.dask.matmul(a, b, slices=slices) for slices in ("auto", "exact")]
    expected = [x.compute(scheduler="sync").tobytes() for x in products]
    with float_mode(mode):
        assert [x.compute(scheduler="sync").tobytes() for x in products] == expected


def test_the_mode_comes_back_after_an_error():
    with float_mode("up"), pytest.raises(ValueError, match="cannot multiply"):
        ozblas.matmul(np.ones((2, 3)), np.ones((2, 3)))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows can always change it")
def test_a_mode_that_cannot_be_changed_is_an_error(monkeypatch):
    monkeypatch.setattr(mechanism, "_default_environment", lambda library: None)
    c = np.ones((1, 1))
    with float_mode("daz"), pytest.raises(FloatingPointError, match="subnormal numbers as zero"):
        ozblas.dgemm(1.0, [[2]], [[2]], 0.0, c)
    assert c == 1


def test_a_first_import_in_another_mode_and_without_the_core(tmp_path):
    """Python folds constants such as 2.0**-1074 as it compiles, so the copy has no compiled files yet."""
    with float_mode("daz"):
        pass  # skips where the mode cannot be set
    root = Path(ozblas.__file__).parents[1]
    for package in ("ozblas", "_ozblas_host"):
        shutil.copytree(
            root / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__", "csrc")
        )
    script = """
import sys, numpy as np
from float_modes import float_mode
sys.modules["_ozblas_core"] = None
a, b = np.arange(1.0, 50).reshape(7, 7) * 5e-324, np.ones((7, 7))
with float_mode("fast-math"):
    import ozblas
    results = [ozblas.matmul(a, b, scheme=scheme, backend="numpy") for scheme in ("auto", "moduli")]
assert all((c == a @ b).all() for c in results)
"""
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[1])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
