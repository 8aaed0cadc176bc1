"""The main table of speeds, at a size that takes no time."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ozblas
from benchmarks.factors import ill_conditioned


def test_the_ill_conditioned_matrix(rng):
    a, _ = ill_conditioned(1e12)(rng, 60, 60, 1)
    assert np.linalg.cond(a) == pytest.approx(1e12, rel=0.01)


def test_a_column_for_a_kernel(native):
    kernel = ozblas.info()["kernels"][-1]
    options = ["--shrink=64", "--kernels", kernel, "--rows", "condition"]
    command = [sys.executable, "-m", "benchmarks.speed", *options]
    output = subprocess.check_output(command, cwd=Path(__file__).parents[2], text=True)
    heading, _, native_kernel, row = (line.strip("| ").split(" | ") for line in output.splitlines()[2:])
    assert (heading, native_kernel[0]) == (["Case", f"`{kernel}`"], "Kernel of the native BLAS")
    assert row[0] == "Refined `solve`, n = 64, condition 1e12"
    assert float(row[1]) > 0
