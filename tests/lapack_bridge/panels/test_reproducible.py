"""With `reproducible`, neither the host's kernels, nor its threads, nor NumPy's vector code change a bit."""

import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest

import lapack_bridge


def digests(**options):
    """One line for each call. The inputs are made without BLAS and without rounded functions."""
    for kind in "real", "complex", "graded":
        x = np.random.default_rng(0).random((1030, 280)) - 0.5
        x = x.view(complex) if kind == "complex" else x[:, :140]
        x = np.ldexp(x, np.arange(140) * 7 % 20) if kind == "graded" else x
        a, b = x[:140], x[140:280, :3]
        definite = x[280:420] + np.diag(abs(x.real).max() * np.full(140, 200))
        for name, arguments, keywords in [
            ("lu_factor", (x,), {"block_size": 140}),
            ("qr", (x,), {"mode": "economic", "block_size": 140}),
            ("cholesky", (definite,), {}),
            ("solve_triangular", (definite, a), {"trans": "C"}),
            ("solve", (a, b), {}),
            ("solve", (a, b), {"refine": True}),
            ("lu_solve", (a, b), {"trans": 2}),
            ("cho_solve", ((definite, True), b), {}),
            ("inv", (a,), {}),
            ("svdvals", (x[:100],), {}),
            ("eigvalsh", (a,), {}),
            ("eigh", (a[:20, :20],), {"refine": True}),
            ("lstsq", (x[:50, :9], b[:50]), {"refine": True}),
            ("det", (a[:20, :20],), {}),
            ("eigh", (a,), {}),
            ("eigh", (a, definite), {"subset_by_index": (0, 5), "driver": "gvx"}),
            ("svd", (a,), {}),
            ("pinv", (a[:40],), {}),
            ("lstsq", (x[:300], x[300:600, :2]), {}),
        ]:
            result = getattr(lapack_bridge, name)(*arguments, **keywords, **options)
            parts = result if isinstance(result, tuple) else (result,)
            yield f"{kind} {name} {hashlib.sha256(b''.join(np.asarray(p).tobytes() for p in parts)).hexdigest()}"


def on_another_host(kernel, threads):
    """One digest without the option and all with it, on the given OpenBLAS kernel and NumPy's baseline code."""
    core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules["numpy.core._multiarray_umath"]
    environment = {
        **os.environ,
        "OPENBLAS_CORETYPE": kernel,
        "OPENBLAS_NUM_THREADS": threads,
        "OMP_NUM_THREADS": threads,
        "NPY_DISABLE_CPU_FEATURES": " ".join(
            name for name in core.__cpu_dispatch__ if core.__cpu_features__[name]
        ),
    }
    child = subprocess.run([sys.executable, __file__], env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    return child.stdout.splitlines()


def test_the_host_changes_no_bit():
    try:
        lapack_bridge.cholesky([[1]], reproducible=True)
    except RuntimeError as error:
        pytest.skip(str(error))
    old, new = on_another_host("Sandybridge", "1"), on_another_host("Haswell", "2")
    assert old[1:] == new[1:] == list(digests(reproducible=True, threads=3))
    assert old[0] != new[0]  # without the option, the two hosts do differ


if __name__ == "__main__":
    print(next(digests()), *digests(reproducible=True), sep="\n")
