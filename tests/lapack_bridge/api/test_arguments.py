"""What every routine owes its caller: checks, intact inputs, progress, and the same bits."""

import copy
import inspect
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import threadpoolctl
from lapack_cases import arguments, assert_same, leaves
from scipy.linalg import LinAlgError

import lapack_bridge

FACTORIZATIONS = ["lu_factor", "cholesky", "cho_factor", "qr", "eigh", "svd"]
ALL = [*FACTORIZATIONS, "lu_solve", "cho_solve", "solve_triangular", "lstsq"]
EYE = np.eye(3)


def run(name, *given, **keywords):
    return getattr(lapack_bridge, name)(*(given or arguments(name)), **keywords)


def with_matrix(name, a):
    """Arguments in which `a` takes the place of the matrix."""
    b = np.ones(3)
    return (a,) if name in FACTORIZATIONS else ((a, True), b) if name == "cho_solve" else (a, b)


@pytest.mark.parametrize("name", [name for name in ALL if name != "lu_solve"])
def test_signature_starts_with_scipys(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters for m in (lapack_bridge, scipy.linalg))
    extra = ("warn_singular", "refine", "block_size", "progress", "options")
    shared = [p for p in ours if p not in (*extra, "lwork")]  # SciPy 1.18 deprecates qr's lwork
    assert [p for p in theirs if p in shared] == shared
    assert all(ours[p].default == theirs[p].default for p in shared)


@pytest.mark.parametrize("name", ALL)
def test_inputs_change_only_on_request(name):
    given, before = arguments(name), arguments(name)
    result = run(name, *given)
    assert_same(given, before, tolerance=0)
    flags = {
        flag: True for flag in inspect.signature(getattr(lapack_bridge, name)).parameters if "over" in flag
    }
    frozen = copy.deepcopy(given)
    for array in leaves(frozen):
        if isinstance(array, np.ndarray):
            array.flags.writeable = False
    assert_same(run(name, *frozen, **flags), result, tolerance=0)
    assert_same(frozen, before, tolerance=0)
    assert_same(run(name, *given, **flags), result, tolerance=0)
    assert not all(map(np.array_equal, leaves(given), leaves(before)))


@pytest.mark.parametrize("name", FACTORIZATIONS)
def test_layout_type_and_threads_change_no_bit(name):
    a = np.rint(100 * arguments(name)[0])
    expected = run(name, a)
    spaced = np.repeat(a[::-1], 2, axis=1)[::-1, ::2]
    for same in a.copy("C"), spaced, a.astype(">f8"), a.astype(np.float32), a.astype(int).tolist():
        assert_same(run(name, same, overwrite_a=True, threads=1), expected, tolerance=0)


@pytest.mark.parametrize("name", ["lu_factor", "cholesky", "qr"])
def test_the_threads_of_openblas_change_no_bit(name):
    if not any(library["internal_api"] == "openblas" for library in threadpoolctl.threadpool_info()):
        pytest.skip("SciPy does not use OpenBLAS here")
    given, results = arguments(name, 260), []
    for threads in 1, 2:
        with threadpoolctl.threadpool_limits(threads):
            results.append(run(name, *given, block_size=200))
    assert_same(*results, tolerance=0)


def test_concurrent_calls_agree_and_restore_the_thread_limits():
    def limits():
        return {library["filepath"]: library["num_threads"] for library in threadpoolctl.threadpool_info()}

    (a,), before = arguments("qr"), limits()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: lapack_bridge.qr(a, block_size=8), range(8)))
    assert before.items() <= limits().items()
    for result in results:
        assert_same(result, results[0], tolerance=0)


@pytest.mark.parametrize("name", ALL)
def test_progress(name):
    seen = []
    run(name, progress=seen.append, block_size=8)
    assert len(seen) > 3
    assert seen == sorted(seen)
    assert 0 < seen[0] < 0.6 < seen[-2] < seen[-1] == 1


def test_progress_can_cancel():
    def cancel(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run("lu_factor", progress=cancel)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("a", "error", "message"),
    [
        (np.diag([1, np.nan, 1]), ValueError, "infs or NaNs"),
        (np.diag([1, -np.inf, 1]), ValueError, "infs or NaNs"),
        (EYE.astype(object), ValueError, "object"),
        (EYE.astype(str), ValueError, "real numbers"),
        (np.ma.array(EYE), ValueError, "filled"),
        (scipy.sparse.csr_matrix(EYE), ValueError, "toarray"),
        (np.ones(3), ValueError, "shape"),
    ],
)
def test_bad_matrix(name, a, error, message):
    with pytest.raises(error, match=message):
        run(name, *with_matrix(name, a))


@pytest.mark.parametrize("name", ["cholesky", "eigh", "lu_solve", "cho_solve", "solve_triangular"])
def test_not_square(name):
    with pytest.raises(ValueError, match=r"\(3, 4\); expected a square"):
        run(name, *with_matrix(name, np.ones((3, 4))))


@pytest.mark.parametrize("name", ["lu_solve", "cho_solve", "solve_triangular", "lstsq"])
def test_bad_right_hand_side(name):
    a = with_matrix(name, EYE)[0]
    with pytest.raises(ValueError, match=r"\(3, 3\) and b \(4,\)"):
        run(name, a, np.ones(4))
    with pytest.raises(ValueError, match="infs or NaNs"):
        run(name, a, [1, np.nan, 1])


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_unchecked_special_values(value):
    (a,) = arguments("qr")
    a[20, 3] = a[3, 20] = value
    for name in "lu_factor", "qr":
        assert not all(np.isfinite(x).all() for x in run(name, a, check_finite=False))
    with pytest.raises(LinAlgError):
        lapack_bridge.eigh(a, check_finite=False)
    with pytest.raises(ValueError if np.isnan(value) else LinAlgError):
        lapack_bridge.svd(a, check_finite=False)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"block_size": 0}, ValueError),
        ({"block_size": 2.5}, TypeError),
        ({"progress": True}, TypeError),
        ({"slices": 0}, ValueError),
        ({"slcies": 3}, TypeError),
    ],
)
def test_bad_options_are_refused_even_when_no_product_runs(name, keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        run(name, *with_matrix(name, EYE), **keywords)


@pytest.mark.parametrize(
    ("name", "keywords", "error"),
    [
        ("qr", {"pivoting": True}, NotImplementedError),
        ("qr", {"lwork": 100}, NotImplementedError),
        ("qr", {"mode": "reduced"}, ValueError),
        ("lstsq", {"lapack_driver": "gelsy"}, NotImplementedError),
        ("lstsq", {"lapack_driver": "gels"}, ValueError),
        ("svd", {"lapack_driver": "gesvj"}, ValueError),
        ("svd", {"lapack_driver": 1}, TypeError),
        ("lu_solve", {"trans": 3}, ValueError),
        ("eigh", {"driver": "gvd"}, ValueError),
        ("eigh", {"driver": "evd", "b": EYE}, ValueError),
        ("eigh", {"driver": "evd", "subset_by_index": (0, 1)}, ValueError),
        ("eigh", {"subset_by_index": (0, 3)}, ValueError),
        ("eigh", {"subset_by_value": (1, 1)}, ValueError),
        ("eigh", {"subset_by_value": (0, 1), "subset_by_index": (0, 1)}, ValueError),
        ("eigh", {"type": 4, "b": EYE}, ValueError),
        ("eigh", {"b": np.eye(4)}, ValueError),
    ],
)
def test_unsupported_arguments(name, keywords, error):
    with pytest.raises(error, match=next(iter(keywords))):
        run(name, *with_matrix(name, EYE), **keywords)
