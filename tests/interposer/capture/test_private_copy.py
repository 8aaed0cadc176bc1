"""The private copy on unusual systems: few resources, many threads, another Python and another BLAS."""

import platform
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg as sl
from scipy.linalg import blas, lapack

import ozblas

pytestmark = pytest.mark.usefixtures("pinnable")

SOLVE = """
with ozblas.interpose(slices="exact") as report:
    print(np.linalg.solve(2 * np.eye(200), np.ones(200))[0], report.reproducible, *report.caveats)
"""


def test_a_python_without_memfd_create(python):
    start = "import os, numpy as np, ozblas; vars(os).pop('memfd_create', None)"
    assert python(start + SOLVE).split()[:2] == ["0.5", "True"]


def test_a_debugger_can_open_the_copy_by_its_name(python):
    assert python(f"""import subprocess, numpy as np, ozblas, _ozblas_hooks{SOLVE}
name = [name for name, _ in _ozblas_hooks.loaded_libraries() if name.startswith("/proc/")][-1]
print(subprocess.run(["head", "-c4", name], capture_output=True).stdout)
""").endswith("ELF'\n")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="an emulator ignores the limit")
@pytest.mark.parametrize("spare", [70, 140, 220])
def test_little_address_space_gives_the_fallback_or_a_copy_that_works(python, spare):
    answer, verdict, *caveats = python(f"""
import resource, numpy as np, ozblas, ozblas.interposer._opening, lapack_bridge
np.linalg.solve(np.eye(200) @ ozblas.matmul(np.eye(300), np.eye(300))[:200, :200], np.ones(200))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + ({spare} << 20),) * 2){SOLVE}""").split(maxsplit=2)
    assert answer == "0.5"
    assert "ulimit -v" in caveats[0] if verdict == "False" else spare > 140


def test_more_callers_than_openblas_has_buffers():
    code = """if True:
        import threading, numpy as np, ozblas
        a, barrier, right = np.ones((500, 500)), threading.Barrier(256), []
        def multiply():
            barrier.wait()
            right.append((a @ a)[0, 0] == 500)
        with ozblas.interpose(pinned=True, threads=1):
            threads = [threading.Thread(target=multiply) for _ in range(256)]
            [thread.start() for thread in threads], [thread.join() for thread in threads]
        print(sum(right))
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert (done.stdout, done.stderr) == ("256\n", "")


def test_an_exception_in_a_callback_leaves_nothing_behind(rng):
    a = rng.standard_normal((400, 400))

    def emulated(depth):
        if depth:  # each `map` adds frames to the C stack
            return next(map(emulated, [depth - 1]))
        with ozblas.interpose(slices="exact") as report:
            return lapack.dgeqrt(64, a)[0].tobytes(), report.emulated

    before = emulated(0)
    with ozblas.interpose(slices="exact"):
        assert sl.schur(np.diag([1.0, -1.0, 2.0]), sort=lambda x: x.real > 0)[2] == 2
        with pytest.raises(ZeroDivisionError):
            sl.schur(a[:5, :5], sort=lambda *_: 1 // 0)
    assert before[1] > 0 and emulated(40) == before


def placed(x, offset):
    memory = np.empty(x.nbytes + 128, np.uint8)
    start = -memory.ctypes.data % 64 + offset * x.real.itemsize
    result = memory[start : start + x.nbytes].view(x.dtype).reshape(x.shape, order="F")
    result[...] = x
    return result


@pytest.mark.parametrize("letter", "sdcz")
def test_pivots_beside_a_nan_do_not_depend_on_the_address(rng, letter):
    getrf, amax = getattr(lapack, letter + "getrf"), getattr(blas, f"i{letter}amax")
    with ozblas.interpose(pinned=True):
        for _ in range(100):
            a = rng.standard_normal((12, 12)).astype("fdFD"["sdcz".index(letter)])
            a[tuple(rng.integers(12, size=2))] = np.nan
            assert len({getrf(placed(a, i), overwrite_a=True)[1].tobytes() for i in range(4)}) == 1
            assert len({amax(placed(a.ravel(), i)) for i in range(4)}) == 1


def test_a_norm_beside_a_tie_does_not_depend_on_the_address(rng):
    # The squares of the first three add up to (1 + 2^-24)^2. The order of the sum decides if the others count.
    x = np.array([1, 2.0**-12, 2.0**-12, 2.0**-24] + [2.0**-27] * 36, "f")
    with ozblas.interpose(pinned=True):
        for _ in range(300):
            y = rng.permutation(x[: rng.integers(5, len(x))])
            assert len({blas.snrm2(placed(y, i)) for i in range(4)}) == 1


def test_gesv_without_a_right_hand_side_does_what_openblas_does(python):
    assert (
        python("""if True:
        import ctypes, numpy as np, ozblas
        from lapack_bridge._panels import _fortran, _host_lapack
        a, pivots = np.asfortranarray([[1.0, 2], [3, 4]]), np.zeros(2, _host_lapack.INT)
        with _host_lapack.configured({"reproducible": True}):
            info = _fortran.call_for_info("dgesv", 2, 0, a, pivots, np.zeros((2, 0), order="F"))
        print(info, a.tolist())
    """)
        == "0 [[1.0, 2.0], [3.0, 4.0]]\n"
    )


def test_the_stand_in_serves_a_blas_that_is_not_from_a_wheel(python):
    program = """
import hashlib, numpy as np, scipy.linalg as sl, ozblas
from _ozblas_host import libraries, stand_in
a = (np.arange(300 * 300) ** 2 % 1013 / 1013).reshape(300, 300) + np.eye(300)
libraries._IN_WHEEL = libraries.re.compile(r"/numpy\\.libs/")
with ozblas.interpose(slices="exact") as report:
    l, u = sl.lu(a, permute_l=True)
print(abs(l @ u - a).max() < 1e-10, report.emulated, report.reproducible, stand_in.stand_in.cache_info().currsize)
"""
    assert python(program).split() == ["True", "1", "True", "1"]


def test_a_thin_call_is_left_to_the_programs_own_lapack(rng):
    a, tall = rng.standard_normal((150, 150)), rng.standard_normal((5000, 4))
    factors = sl.lu_factor(a)
    native = sl.lu_solve(factors, a[0]), sl.svdvals(tall)
    with ozblas.interpose() as report:
        results = sl.lu_solve(factors, a[0]), sl.svdvals(tall)
    assert all(map(np.array_equal, results, native))
    assert {reason for row in report.rows for reason in row.reasons} == {"no large product"}
