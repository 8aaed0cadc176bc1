"""`reproducible`: when it is on, what happens where it cannot be had, and that the pinned code ignores alignment."""

import math
import re

import numpy as np
import pytest
from scipy.linalg import blas
from threadpoolctl import ThreadpoolController, threadpool_info

import lapack_bridge
import ozblas
from _ozblas_host import private_copy
from _ozblas_host.libraries import Refused
from lapack_bridge._panels import _host_lapack


@pytest.mark.usefixtures("pinnable")
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, False),
        ({"slices": "exact"}, True),
        ({"slices": "exact", "reproducible": False}, False),
        ({"slices": 4, "reproducible": True}, True),
    ],
)
def test_it_is_on_by_default_only_under_exact(options, expected):
    with ozblas.config(**options), ozblas.interpose() as report:
        pass
    assert report.reproducible == expected


@pytest.mark.usefixtures("uncopied")
def test_asking_for_it_in_vain_is_an_error_and_the_default_is_a_caveat():
    with pytest.raises(RuntimeError, match=r"reproducible=True cannot be had, because .* is unknown"):
        ozblas.install(reproducible=True)
    assert ozblas.uninstall() is None
    with ozblas.interpose(slices="exact") as report:
        assert np.array([1e16, 1.0, -1e16]) @ np.ones(3) == 1
    assert not report.reproducible
    assert re.search("could not be pinned.*is unknown", report.caveats[0])
    assert any("inside LAPACK are out of reach" in caveat for caveat in report.caveats)


def test_lapack_bridge_refuses_in_the_same_way(monkeypatch):
    def refuse(library, wide, pinned):
        raise Refused("it is unknown")

    monkeypatch.setattr(private_copy, "copy_of", refuse)
    monkeypatch.setattr(_host_lapack, "_routine", _host_lapack._routine.__wrapped__)
    with pytest.raises(RuntimeError, match="cannot be had, because it is unknown"):
        lapack_bridge.solve(np.eye(2), np.ones(2), reproducible=True)
    assert lapack_bridge.solve(2 * np.eye(2), np.ones(2), slices="exact").tolist() == [0.5, 0.5]


@pytest.mark.usefixtures("pinnable")
@pytest.mark.parametrize(
    ("sabotage", "cause"),
    [
        (
            "def refuse(*_): raise PermissionError('forbidden')\nos.memfd_create = refuse",
            "refused a private copy",
        ),
        ("elf.Image.has_code_of = lambda *_: False", "has changed since it was loaded"),
        (
            "hooks.set_kernel = lambda c, t, op, f, s=hooks.set_kernel: s(c, t, op, idle if op == 'gemm' else f)",
            "wrong results in sgemm",
        ),
    ],
    ids=["no memfd", "file replaced", "wrong results"],
)
def test_a_copy_that_cannot_be_trusted_is_not_used(python, sabotage, cause):
    code = (
        "import ctypes, os, numpy as np, ozblas\n"
        "from _ozblas_host import elf\n"
        "from _ozblas_host.hooks import hooks\n"
        "idle = ctypes.cast(ctypes.CDLL(None).getpid, ctypes.c_void_p).value\n"
        f"{sabotage}\n"
        "with ozblas.interpose(slices='exact') as report:\n"
        "    print(np.linalg.solve(2 * np.eye(2), np.ones(2)))\n"
        "print(report.reproducible, report.caveats)"
    )
    solution, verdict = python(code).splitlines()
    assert solution == "[0.5 0.5]"
    assert verdict.startswith("False") and cause in verdict


@pytest.mark.usefixtures("pinnable")
def test_the_copy_is_hidden_from_thread_control_and_leaves_the_original_alone():
    before = threadpool_info()
    with ozblas.interpose(reproducible=True):
        assert threadpool_info() == before


def vector_routines(letter, n):
    """Calls of BLAS's routines of levels 1 and 2 that round, on two vectors and a square matrix."""
    complex_, real = letter in "cz", {"c": "s", "z": "d"}.get(letter, "")
    sy, u = ("he", "u") if complex_ else ("sy", "")
    packed = sy[0] + "p"
    calls = {
        real + letter + "asum": lambda f, x, y, a: f(x),
        real + letter + "nrm2": lambda f, x, y, a: f(x),
        letter + real + "rot": lambda f, x, y, a: f(x, y, 0.6, 0.8, overwrite_x=1, overwrite_y=1),
        letter + "dot" + u: lambda f, x, y, a: f(x, y),
        letter + "axpy": lambda f, x, y, a: f(x, y, a=0.3),
        letter + "scal": lambda f, x, y, a: f(0.3 + (0.2j if complex_ else 0), x),
        letter + "gemv": lambda f, x, y, a: [f(0.3, a, x, 0.7, y, trans=t, overwrite_y=1) for t in (0, 1, 2)],
        letter + "gbmv": lambda f, x, y, a: [f(n, n, 9, 9, 0.3, a, x, trans=t) for t in (0, 1)],
        letter + sy + "mv": lambda f, x, y, a: [f(0.3, a, x, 0.7, y, lower=t, overwrite_y=1) for t in (0, 1)],
        letter + sy[0] + "bmv": lambda f, x, y, a: f(9, 0.3, a, x),
        letter + packed + "mv": lambda f, x, y, a: f(n, 0.3, a.ravel("F"), x),
        letter + "ger" + u: lambda f, x, y, a: f(0.3, x, y, a=a, overwrite_a=1),
        letter + sy + "r": lambda f, x, y, a: f(0.3, x, a=a, overwrite_a=1),
        letter + sy + "r2": lambda f, x, y, a: f(0.3, x, y, a=a, overwrite_a=1),
        letter + "gemm": lambda f, x, y, a: [f(0.3, a, a[:, :9], trans_a=t) for t in (0, 1)],
        letter + "trsm": lambda f, x, y, a: f(0.3, a, a[:, :9]),
    }
    for name in ("trmv", "trsv"):
        calls[letter + name] = lambda f, x, y, a: [f(a, x, trans=t, lower=t, overwrite_x=1) for t in (0, 1)]
    for name in ("tpmv", "tpsv"):
        calls[letter + name] = lambda f, x, y, a: f(9, a.ravel("F"), x, overwrite_x=1)
    return calls


@pytest.mark.usefixtures("pinnable")
@pytest.mark.parametrize("n", [37, 515])
@pytest.mark.parametrize("letter", "sdcz")
def test_neither_alignment_nor_threads_change_a_bit(rng, letter, n):
    dtype = np.dtype("fdFD"["sdcz".index(letter)])
    numbers = rng.standard_normal((n + 2) * n * (2 if letter in "cz" else 1)).astype(np.finfo(dtype).dtype)
    numbers.view(dtype)[2 * n :: n + 1] += 50
    memory, controller = np.empty(len(numbers) + 64, numbers.dtype), ThreadpoolController()

    def result(name, call, offset):
        data = memory[offset : offset + len(numbers)]
        data[:] = numbers
        x, y, a = np.split(data.view(dtype), [n, 2 * n])
        with controller.limit(limits=1 + offset % 3):
            return np.asarray(call(getattr(blas, name), x, y, a.reshape(n, n).T)).tobytes()

    with ozblas.interpose(math.inf, reproducible=True):
        for name, call in vector_routines(letter, n).items():
            assert len({result(name, call, offset) for offset in (0, 1, 2, 4)}) == 1, name
