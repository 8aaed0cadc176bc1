"""A C library whose fma rounds twice must not get to compute anything."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64")
    or not shutil.which("cc")
    or "LD_PRELOAD" in os.environ,
    reason="it replaces the fma that the portable kernel takes from the C library of Linux on x86-64",
)

PROGRAM = """
import numpy as np, ozblas
x = 2.0**52 + 1
print(ozblas.matmul(np.array([[x, 1]]), np.array([[x], [2.0**51]]), slices="exact").item().hex())
print(ozblas.info()["backend"])
"""


@pytest.mark.parametrize("formula", ["a * b + c", "(double)((long double)a * b + c)"])
def test_the_core_is_refused_and_the_product_is_right(formula, tmp_path, native):
    source, library = tmp_path / "fma.c", tmp_path / "fma.so"
    source.write_text(f"double fma(double a, double b, double c) {{ return {formula}; }}")
    subprocess.run(["cc", "-shared", "-fPIC", "-ffp-contract=off", "-o", library, source], check=True)
    environment = {**os.environ, "LD_PRELOAD": str(library)}
    done = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == [float((2**52 + 1) ** 2 + 2**51).hex(), "numpy"], done.stderr
    assert "fma function gives wrong results" in done.stderr
