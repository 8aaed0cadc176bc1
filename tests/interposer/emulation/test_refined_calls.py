"""A program's own solve, inv and lstsq, while refinement is active."""

import inspect
import pickle
import threading
from contextlib import contextmanager

import numpy as np
import pytest
import scipy.linalg
from exact_solutions import ulps
from lapack_cases import leaves
from numpy.linalg import solve as imported_before
from refinement_cases import normal, of_condition

import ozblas
from ozblas.interposer._emulation import _refined_linalg

LIBRARIES = pytest.mark.parametrize("library", [np.linalg, scipy.linalg], ids=["numpy", "scipy"])


@contextmanager
def refining(governing=lambda: dict):
    notes = []
    _refined_linalg.activate(governing, lambda routine, shape, *rest: notes.append((routine, shape)))
    try:
        yield notes
    finally:
        _refined_linalg.deactivate()


def run(library, name, a, b, **keywords):
    if name == "lstsq" and library is np.linalg:
        keywords["rcond"] = None
    return getattr(library, name)(*((a,) if name == "inv" else (a, b)), **keywords)


@LIBRARIES
@pytest.mark.parametrize("n", [1, 2, 7])
def test_every_size_is_refined(rng, library, n):
    a, b = of_condition(rng, n, 1e11), normal(rng, n)
    with refining() as notes:
        x, inverse, fit = (run(library, name, a, b) for name in ("solve", "inv", "lstsq"))
    assert max(ulps(a, x, b), ulps(a, inverse, np.eye(n)), ulps(a, fit[0], b)) <= 1
    assert notes == [("solve", (n, 1)), ("inv", (n,)), ("lstsq", (n, n, 1))]


@pytest.mark.parametrize("options", [{}, {"slices": "exact"}, {"slices": 2}, {"min_size": np.inf}])
def test_a_refining_block(rng, options):
    a, b, t = of_condition(rng, 9, 1e20), normal(rng, 9), 1.8e9 + 60 * np.arange(50)
    with ozblas.interpose(refine=True, **options) as report:
        x, inverse = np.linalg.solve(a, b), np.linalg.inv(a)
        line = np.linalg.lstsq(np.vander(t, 2), 3 * (t - 1.8e9) + 5, rcond=None)[0]
    assert max(ulps(a, x, b), ulps(a, inverse, np.eye(9))) <= 1
    assert line.tolist() == [3, 5 - 5.4e9]
    assert {"solve", "inv", "lstsq"} <= {row.routine for row in report.rows}


def test_an_inner_block_decides(rng):
    a, b = of_condition(rng, 7, 1e15), normal(rng, 7)
    with ozblas.interpose(refine=True):
        with ozblas.interpose():
            plain = np.linalg.solve(a, b)
        refined = np.linalg.solve(a, b)
    assert ulps(a, refined, b) <= 1 < ulps(a, plain, b)


def test_a_name_that_was_imported_before_is_covered_and_restored(rng):
    a, b = of_condition(rng, 7, 1e15), normal(rng, 7)
    native, signature = imported_before(a, b), inspect.signature(imported_before)
    with refining():
        assert ulps(a, imported_before(a, b), b) <= 1
        assert inspect.signature(imported_before) == signature
        assert pickle.loads(pickle.dumps(imported_before)) is imported_before
    assert np.array_equal(imported_before(a, b), native)
    assert ulps(a, native, b) > 100


def test_scipy_is_covered_when_it_loads_later(python):
    code = """if True:
        import sys
        from ozblas.interposer._emulation import _refined_linalg
        assert "scipy.linalg" not in sys.modules
        _refined_linalg.activate(lambda: dict, lambda *_: None)
        from scipy.linalg import solve
        print(solve([[10**12 + 1, 10**12], [10**12, 10**12 - 1]], [1, 1]).tolist())
    """
    assert python(code) == "[1.0, -1.0]\n"


def test_only_governed_calls_are_refined():
    owner = threading.current_thread()
    with refining(lambda: dict if threading.current_thread() is owner else None) as notes:
        other = threading.Thread(target=np.linalg.inv, args=(np.eye(3),))
        other.start()
        other.join()
        np.linalg.inv(np.eye(2))
    assert notes == [("inv", (2,))]


@LIBRARIES
@pytest.mark.parametrize("dtype", [np.int64, np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("name", "shape", "side"),
    [
        ("solve", (3, 3), (3,)),
        ("solve", (3, 3), (3, 2)),
        ("inv", (3, 3), ()),
        ("lstsq", (5, 3), (5,)),
        ("lstsq", (5, 3), (5, 2)),
        ("lstsq", (2, 3), (2,)),
    ],
)
def test_types_and_shapes_are_the_librarys(rng, library, dtype, name, shape, side):
    a, b = (np.round(20 * normal(rng, size)).astype(dtype) for size in (shape, side))
    native = run(library, name, a, b)
    with refining() as notes:
        refined = run(library, name, a, b)
    assert len(notes) == 1
    for x, y in zip(leaves(refined), leaves(native), strict=True):
        assert (type(x), np.shape(x), np.asarray(x).dtype) == (type(y), np.shape(y), np.asarray(y).dtype)
        np.testing.assert_allclose(x, y, rtol=1e-3)


def test_stacks_and_subclasses(rng):
    a, b = np.stack([of_condition(rng, 4, 1e13) for _ in range(3)]), normal(rng, (3, 4, 2))
    with refining():
        x, wrapped = np.linalg.solve(a, b), np.linalg.inv(a[0].view(np.matrix))
    assert max(map(ulps, a, x, b)) <= 1
    assert isinstance(wrapped, np.matrix)


@LIBRARIES
@pytest.mark.parametrize(
    ("name", "a", "b"),
    [
        ("solve", np.ones((2, 2)), np.ones(2)),
        ("inv", np.zeros((2, 2)), None),
        ("solve", np.eye(2), np.ones(3)),
        ("inv", np.ones((2, 3)), None),
        ("lstsq", np.eye(2), np.ones(3)),
    ],
)
def test_errors_are_the_librarys(library, name, a, b):
    with pytest.raises((ValueError, np.linalg.LinAlgError)) as native:
        run(library, name, a, b)
    with refining(), pytest.raises(native.type) as refined:
        run(library, name, a, b)
    assert str(refined.value) == str(native.value)


@LIBRARIES
def test_a_deficient_fit_is_the_shortest(library):
    with refining():
        x, _, rank, s = run(library, "lstsq", np.ones((4, 2)), np.arange(4.0))
    assert (x.tolist(), rank, s[1]) == ([0.75, 0.75], 1, 0)


def test_nans_pass_through():
    with refining():
        assert np.isnan(np.linalg.solve(np.eye(2), [np.nan, 1])[0])
