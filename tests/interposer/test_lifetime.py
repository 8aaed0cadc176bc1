"""Opening and closing blocks: nesting, threads, fork, imports, failures and interrupts."""

import _imp
import asyncio
import ctypes
import gc
import os
import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.linalg import blas

import lapack_bridge
import ozblas
from ozblas.interposer._capture import _import_slots
from ozblas.interposer._emulation import _blas

A, B, C = np.random.default_rng(2).standard_normal((3, 40, 40))


def follows(slices):
    """Whether NumPy's product is now the one that `slices` gives. Those of 1, 2 and 3 slices differ."""
    return np.array_equal(A @ B, ozblas.dgemm(1.0, A, B, slices=slices))


def redirected_slots():
    slots = [slot for module in _import_slots._modules.values() for slot in module.slots]
    return sum(ctypes.c_uint64.from_address(slot.address).value != slot.original for slot in slots)


@pytest.fixture(autouse=True)
def everything_is_restored():
    finders = list(sys.meta_path)
    yield
    assert redirected_slots() == 0
    assert isinstance(_imp.create_dynamic, type(len)) and set(finders) <= set(sys.meta_path)


def test_an_exception_closes_the_block():
    with pytest.raises(ZeroDivisionError), ozblas.interpose(0, slices=2) as report:
        assert redirected_slots() > 0
        raise ZeroDivisionError
    assert not follows(2)
    assert report.rows == []


def test_the_innermost_block_decides_and_all_count():
    with ozblas.interpose(0, slices=2) as outer:
        assert follows(2)
        with ozblas.interpose(0, slices=3) as middle:
            assert follows(3)
            with ozblas.interpose(slices=1) as inner:
                passed = A @ B
        assert follows(2)
    assert np.array_equal(passed, A @ B)
    assert [(r.emulated, r.passed_through) for r in (outer, middle, inner)] == [(3, 1), (1, 1), (0, 1)]


def test_install_and_uninstall():
    report = ozblas.install(0, slices=2)
    try:
        assert follows(2)
    finally:
        assert ozblas.uninstall() is report
    assert not follows(2)
    assert ozblas.uninstall() is None


def test_options_left_out_come_from_config():
    with ozblas.config(slices=2), ozblas.interpose(0), ThreadPoolExecutor(1) as pool:
        assert follows(2)
        assert pool.submit(follows, 2).result()
        with ozblas.config(slices=3):
            assert follows(3)


@pytest.mark.parametrize(
    ("options", "error", "name"),
    [
        ({"min_size": -1}, ValueError, "min_size"),
        ({"min_size": "exact"}, TypeError, "min_size"),
        ({"slices": 0}, ValueError, "slices"),
        ({"slice": 3}, TypeError, "slice"),
    ],
)
def test_bad_options(options, error, name):
    with pytest.raises(error, match=name):
        ozblas.interpose(**options)


def test_threads_follow_their_own_blocks():
    barrier = threading.Barrier(3, timeout=60)

    def work(slices):
        for _ in range(5):
            with ozblas.interpose(0, slices=slices):
                barrier.wait()
                assert follows(slices)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, (1, 2, 3)))


def test_tasks_on_one_thread_follow_their_own_blocks():
    async def work(slices):
        with ozblas.interpose(0, slices=slices):
            for _ in range(3):
                await asyncio.sleep(0)
                assert follows(slices)

    async def configure(slices):
        with ozblas.config(slices=slices):
            await asyncio.sleep(0)
            assert follows(slices)

    async def main():
        await asyncio.gather(work(2), work("exact"))
        with ozblas.interpose(0):
            await asyncio.gather(configure(2), configure("exact"))

    asyncio.run(main())


def test_a_block_that_another_thread_closes_stops_governing():
    with ozblas.interpose(0, slices=2):
        ozblas.install(slices="exact")
        assert follows("exact")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(ozblas.uninstall).result()
        assert follows(2)


def test_interpose_without_a_block_warns():
    with pytest.warns(UserWarning, match=r"interpose\(...\) did nothing.*ozblas.install"):
        ozblas.interpose(slices="exact")
        gc.collect()


def test_no_count_is_lost_among_threads():
    stack = np.ones((20_000, 2, 2))
    with ozblas.interpose() as report, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: stack @ np.ones((2, 2)), range(4)))
    assert report.passed_through == 80_000


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_emulates_though_another_thread_held_the_lock():
    held = threading.Event()

    def hold():
        with _import_slots.lock:
            held.set()
            threading.Event().wait(0.05)

    with ozblas.interpose(0, slices=2):
        threading.Thread(target=hold).start()
        held.wait()
        if (child := os.fork()) == 0:
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(60)
                os._exit(0 if follows(2) else 1)
            finally:
                os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_direct_calls_keep_their_own_options(backend):
    a = np.random.default_rng(3).standard_normal((100, 100))

    def results():
        return ozblas.dgemm(1.0, a, a, backend=backend), lapack_bridge.lu_factor(a, block_size=64)[0]

    with ozblas.interpose(0, slices=2) as report:
        inside = results()
    assert report.emulated == 0
    assert all(np.array_equal(x, y) for x, y in zip(inside, results(), strict=True))


def test_a_hook_never_calls_itself():
    with ozblas.interpose(0, backend="numpy") as report:
        np.linalg.solve(A @ B, C)
    assert [(row.routine, row.emulated, row.reasons) for row in report.rows] == [
        ("dgemm", 1, {}),
        ("dgesv", 1, {}),
    ]


@pytest.fixture
def break_products(monkeypatch):
    """Makes each product finish its work, so that whatever it writes is written, and then call `trouble`."""

    def arrange(trouble):
        for module, name in ((_blas, "gemm"), (ozblas, "dgemm")):
            product = getattr(module, name)
            monkeypatch.setattr(
                module, name, lambda *a, product=product, **k: (product(*a, **k), trouble())[0]
            )

    return arrange


def run_out_of_memory():
    raise MemoryError("no room")


@pytest.mark.parametrize(
    "compute",
    [
        lambda: A @ B,
        lambda: blas.dgemm(2.0, A, B, 3.0, C),
        lambda: blas.dtrmm(2.0, A, B),
        lambda: np.linalg.solve(A, B),
    ],
)
def test_a_failure_is_reported_and_leaves_the_native_result(break_products, compute):
    break_products(run_out_of_memory)
    with ozblas.interpose(0, slices=1) as report, pytest.warns(RuntimeWarning, match="MemoryError: no room"):
        result = compute()
    np.testing.assert_allclose(result, compute(), rtol=0, atol=1e-11)
    assert [row.reasons for row in report.rows] == [{"failed": 1}]
    assert "failed: MemoryError: no room" in str(report)


@pytest.mark.parametrize("in_thread", [False, True])
def test_a_warning_made_an_error_is_raised_after_the_call(break_products, in_thread):
    break_products(run_out_of_memory)
    out = np.zeros_like(A)

    def work():
        with pytest.raises(RuntimeWarning), ozblas.interpose(0, slices=1):
            np.matmul(A, B, out=out)

    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("error")
        pool.submit(work).result() if in_thread else work()
    assert np.array_equal(out, A @ B)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), SystemExit(7), TimeoutError("too long")], ids=repr)
def test_a_signal_in_the_last_product_of_a_block_reaches_the_program(break_products, error):
    def handler(*_):
        raise error

    break_products(lambda: signal.raise_signal(signal.SIGUSR1))
    previous, product = signal.signal(signal.SIGUSR1, handler), None
    try:
        with pytest.raises(type(error)) as caught, ozblas.interpose(0, slices=1) as report:
            product = A @ B
    finally:
        signal.signal(signal.SIGUSR1, previous)
    assert caught.value is error
    assert product is None or np.array_equal(product, A @ B)
    assert [row.reasons for row in report.rows] == [{"interrupted": 1}]


def test_modules_imported_later_are_covered_even_with_lazy_binding(python):
    code = """if True:
        import os, sys, numpy as np, ozblas
        a = np.ones((3, 3))
        with ozblas.interpose(0) as report:
            a @ a
            assert not {"scipy", "cupy", "dask"} & set(sys.modules)
            sys.setdlopenflags(os.RTLD_LAZY)
            import scipy.linalg
            scipy.linalg.blas.dsyrk(1.0, a)
        with ozblas.interpose(slices="exact", min_size=4) as small:
            for _ in range(3):
                assert scipy.linalg.blas.ddot(a[0], a[0]) == 3
        print([(row.routine, row.emulated) for row in report.rows], small.passed_through)
    """
    assert python(code) == "[('dgemm', 1), ('dsyrk', 1)] 3\n"


def test_exit_waits_for_a_daemon_threads_product(python):
    code = """if True:
        import atexit, threading, time, numpy as np, ozblas
        atexit.register(print, "exit")
        from ozblas.interposer._emulation import _blas
        started, gemm = threading.Event(), _blas.gemm
        _blas.gemm = lambda *a: (gemm(*a), started.set(), time.sleep(0.2), print("product"))[0]
        ozblas.install(0, slices=2)
        threading.Thread(target=np.matmul, args=(np.eye(3), np.eye(3)), daemon=True).start()
        started.wait()
    """
    assert python(code) == "product\nexit\n"


def test_it_says_why_it_cannot_run_without_its_compiled_module(monkeypatch):
    from ozblas.interposer._capture import _numpy_loops

    monkeypatch.setitem(sys.modules, "_ozblas_loops", None)
    monkeypatch.setattr(_numpy_loops, "WHY_MISSING", _numpy_loops._load()[1])
    monkeypatch.setattr(_numpy_loops, "Guard", None)
    with pytest.raises(RuntimeError, match="compiled module did not load"):
        ozblas.interpose()


@pytest.mark.parametrize(
    ("module", "complaint"), [("_multiarray_umath", pytest.raises), ("_umath_linalg", pytest.warns)]
)
def test_it_says_when_a_build_has_no_slots(monkeypatch, module, complaint):
    blas_slots = _import_slots.blas_slots
    monkeypatch.setattr(_import_slots, "_modules", {})
    monkeypatch.setattr(_import_slots, "blas_slots", lambda path: [] if module in path else blas_slots(path))
    kind = RuntimeError if complaint is pytest.raises else RuntimeWarning
    with complaint(kind, match=f"{module} imports no BLAS"), ozblas.interpose():
        pass
