"""Threads, forks, signals and memory."""

import os
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
import threadpoolctl
from matrices import phi

import ozblas
from ozblas.backends import _scratch
from ozblas.backends.numpy._backend import NumpyBackend


def python(script, **variables):
    source = "import numpy as np\n" + textwrap.dedent(script)
    done = subprocess.run(
        [sys.executable, "-c", source],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done


def test_concurrent_callers_get_the_same_bits(route, rng):
    a, b = rng.standard_normal((2, 130, 130))
    expected, backend = ozblas.dgemm(1.0, a, b), {"backend": route} if route == "numpy" else {}
    with ThreadPoolExecutor(12) as pool:
        for got in pool.map(lambda _: ozblas.dgemm(1.0, a, b, **backend), range(12)):
            oracle.assert_same_bits(got, expected)


def test_a_forked_child_multiplies_even_if_the_parent_was_in_mid_product(native):
    python("""
        import os, threading, ozblas
        a = np.random.default_rng(0).standard_normal((200, 200))
        expected, stop = ozblas.dgemm(1.0, a, a, threads=2), threading.Event()

        def busy():
            while not stop.is_set():
                ozblas.dgemm(1.0, a, a, threads=2)

        threading.Thread(target=busy).start()
        try:
            for _ in range(5):
                if not (pid := os.fork()):
                    os._exit(int((ozblas.dgemm(1.0, a, a, threads=2) != expected).any()))
                assert os.waitpid(pid, 0)[1] == 0
        finally:
            stop.set()
    """)


@pytest.mark.parametrize(
    "product",
    [
        "np.broadcast_to(0.1, (2**10, 2**25)), slices=9",
        "np.broadcast_to(0.1, (4, 2**36))",
    ],
)
def test_ctrl_c_stops_a_product_that_would_take_minutes(native, product):
    python(f"""
        import os, signal, threading, ozblas

        def gram(a, **options):
            return ozblas.dgemm(1.0, a, a.T, **options)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.4, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            gram({product})
        except KeyboardInterrupt:
            assert (gram(np.ones((99, 99))) == 99).all()
        else:
            raise SystemExit("the product was not interrupted")
    """)


def test_python_exits_cleanly_while_a_daemon_thread_multiplies(native):
    python("""
        import threading, time, ozblas
        a = np.ones((300, 300)) / 3

        def busy():
            while True:
                ozblas.dgemm(1.0, a, a)

        threading.Thread(target=busy, daemon=True).start()
        time.sleep(0.2)
    """)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="counts threads through /proc")
def test_thread_limits_are_obeyed(native):
    script = """
        import os, ozblas, threadpoolctl
        a = np.ones((200, 200)) / 3

        def new_threads(**options):
            before = len(os.listdir("/proc/self/task"))
            ozblas.dgemm(1.0, a, a, **options)
            return len(os.listdir("/proc/self/task")) - before

        assert new_threads() == 0
        with threadpoolctl.threadpool_limits(2):
            assert new_threads() == 1
        assert new_threads(threads=3) == 1
    """
    python(script, OMP_NUM_THREADS="1")
    usual = ozblas.info()["threads"]
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        assert ozblas.info()["threads"] == 1
    assert ozblas.info()["threads"] == usual


@pytest.mark.parametrize("backend", [name for name in ozblas.info()["backends"] if name != "cupy"])
@pytest.mark.parametrize(("slices", "width"), [("auto", 0), ("auto", 2), ("exact", 0), (4, 0)])
def test_scratch_stays_under_the_workspace(int8_from_256, rng, monkeypatch, backend, slices, width):
    a, b, c = phi(rng, (3, 330, 330), width)
    monkeypatch.setattr(_scratch, "_kept", [])
    ozblas.dgemm(1.0, a[:1, :1], b[:1, :1], backend=backend)  # imports
    tracemalloc.start()
    try:
        ozblas.dgemm(1.0, a, b, 1.0, c, slices=slices, backend=backend, workspace=4 << 20)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 << 20 < peak < 4 << 20


@pytest.mark.parametrize("in_use", [False, True])
def test_a_large_buffer_is_reused_and_then_dropped(monkeypatch, in_use):
    monkeypatch.setattr(_scratch, "_kept", [])
    monkeypatch.setattr(_scratch, "_LARGE", 1000)
    monkeypatch.setattr(_scratch, "_IDLE_SECONDS", 600)
    with _scratch.borrow(5000) as first:
        pass
    monkeypatch.setattr(_scratch, "_IDLE_SECONDS", 0.2)
    with _scratch.borrow(4000) as second:
        assert np.shares_memory(first, second)
    timers = [timer for _, timer in _scratch._kept]
    with _scratch.borrow(10):  # too small to renew the time
        for timer in timers if in_use else []:
            timer.join()
    for timer in timers:
        timer.join()
    assert not _scratch._kept


def test_lack_of_memory_leaves_c_untouched(route, rng, monkeypatch):
    a, b = rng.standard_normal((2, 100, 100))
    c, empty = np.ones((100, 100)), np.empty

    def stingy(shape, *rest, **more):
        if np.prod(shape) > 100_000:
            raise MemoryError
        return empty(shape, *rest, **more)

    monkeypatch.setattr(_scratch, "_kept", [])
    monkeypatch.setattr(np, "empty", stingy)
    with pytest.raises(MemoryError):
        ozblas.dgemm(1.0, a, b, 1.0, c, scheme="moduli")
    assert (c == 1).all()


def test_the_numpy_back_end_writes_c_last(rng, monkeypatch):
    def no_memory(*_):
        raise MemoryError

    a, c = rng.standard_normal((100, 100)), np.ones((100, 100))
    a[50, 50] = np.inf  # needs the repair, which comes after the rest is decoded
    monkeypatch.setattr(NumpyBackend, "direct", no_memory)
    with pytest.raises(MemoryError):
        ozblas.dgemm(1.0, a, a, 1.0, c, slices=3, backend="numpy")
    assert (c == 1).all()


def test_a_missing_core_is_reported_once():
    done = python("""
        import sys, warnings
        sys.modules["_ozblas_core"] = None
        import ozblas
        warnings.simplefilter("always")
        assert ozblas.dgemm(1.0, [[2]], [[3]]) == ozblas.dgemm(1.0, [[2]], [[3]], threads=1) == 6
        assert "pip install" in ozblas.info()["unavailable"]["native"]
        try:
            ozblas.dgemm(1.0, [[2]], [[3]], backend="native")
        except RuntimeError as error:
            print(error)
    """)
    assert done.stderr.count("RuntimeWarning: ozblas is running on its slow numpy back end") == 1
    assert "native back end is not available" in done.stdout
