"""Panels that are shared among threads: the right factors, the same bits, and no thread left behind."""

import threading

import lapack_cases as cases
import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, complex_normal, normal

import lapack_bridge
import ozblas
from lapack_bridge._panels import _host_panels
from lapack_bridge._panels._host_lapack import one_thread
from lapack_bridge._panels._thread_pool import Crew


@pytest.fixture(autouse=True)
def quick_references():
    with one_thread():
        yield


def on_one_and_three_threads(routine, *arguments, **keywords):
    before = set(threading.enumerate())
    one, three = (routine(*arguments, threads=threads, **keywords) for threads in (1, 3))
    assert set(threading.enumerate()) <= before
    assert_same(one, three, tolerance=0)
    return one


@pytest.mark.parametrize("entries", [normal, complex_normal])
@pytest.mark.parametrize(("name", "keywords"), [("lu_factor", {}), ("qr", {"mode": "raw"})])
def test_tall_panels(name, keywords, entries):
    a = entries(1030, 203)
    ours = on_one_and_three_threads(getattr(lapack_bridge, name), a, block_size=200, **keywords)
    assert_same(ours, getattr(scipy.linalg, name)(a, **keywords))


def test_a_strip_that_all_threads_update():
    a = normal(4133, 139)
    ours = on_one_and_three_threads(lapack_bridge.lu_factor, a, block_size=139)
    assert_same(ours, scipy.linalg.lu_factor(a))


@pytest.mark.parametrize("entries", [normal, complex_normal])
def test_sharing_a_strip_changes_no_pinned_bit(monkeypatch, entries):
    a = entries(4133, 139)
    try:
        shared = lapack_bridge.lu_factor(a, block_size=139, reproducible=True)
    except RuntimeError as error:  # this machine has no pinned kernel
        pytest.skip(str(error))
    monkeypatch.setattr(_host_panels, "_PIECE_ROWS", len(a))
    assert_same(shared, lapack_bridge.lu_factor(a, block_size=139, reproducible=True), tolerance=0)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("place", [(0, 0), (550, 1001), (-1, -1)])
def test_a_large_matrix_is_checked_in_every_piece(order, place):
    a = np.zeros((1100, 2000), order=order)
    a[place] = np.inf
    with pytest.raises(ValueError, match="must not contain infs"):
        lapack_bridge.lu_factor(a, threads=3)


def test_a_tall_panel_with_a_column_of_zeros():
    a = normal(1030, 150)
    a[:, 70] = 0
    assert cases.lu_ratios(lapack_bridge, a, block_size=150, warn_singular=False)[0] < 1


def test_many_right_hand_sides():
    factors, b = scipy.linalg.lu_factor(normal(250, 250)), normal(250, 2200)
    ours = on_one_and_three_threads(lapack_bridge.lu_solve, factors, b, block_size=250)
    assert_same(ours, scipy.linalg.lu_solve(factors, b))


def test_the_triangle_on_the_right():
    (a,) = cases.arguments("cholesky", 520)
    ours = on_one_and_three_threads(lapack_bridge.cholesky, a, lower=True, block_size=240)
    assert_same(ours, scipy.linalg.cholesky(a, lower=True))


@pytest.fixture
def crew():
    with ozblas.config(threads=3):
        yield (crew := Crew())
    crew.dismiss()


def test_pieces_run_at_once_and_under_the_callers_options(crew):
    meeting, seen = threading.Barrier(3, timeout=60), np.zeros(8, int)

    def work(piece):
        meeting.wait()
        seen[piece] += ozblas.info()["threads"]

    crew.share(work, 8, 3, start=1)
    assert seen.tolist() == [0] + [3] * 7


def test_a_helpers_error_reaches_the_caller(crew):
    meeting, caller = threading.Barrier(2, timeout=60), threading.current_thread()

    def work(piece):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        crew.share(work, 2, 1)


def test_the_caller_does_it_all_if_no_thread_can_start(crew, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    seen = []
    crew.share(seen.append, 3, 2)
    assert seen == [slice(0, 2), slice(2, 3)]


def test_256_threads_leave_openblas_enough_work_buffers():
    crew, seen = Crew(), set()

    def work(_):
        seen.add(threading.get_ident())
        threading.Event().wait(0.02)

    with ozblas.config(threads=256):
        crew.share(work, 300, 1)
    crew.dismiss()
    assert 1 < len(seen) <= 128 - 64
