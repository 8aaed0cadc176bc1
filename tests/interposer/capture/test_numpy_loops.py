"""The way in through NumPy's own loops. NumPy's own results are the truth: on small integers they are exact."""

import sys
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from oracle import assert_exact

from ozblas.backends.native import _kernels
from ozblas.interposer._capture import _numpy_loops as loops
from ozblas.interposer._capture._numpy_loops import Rule

pytest.importorskip("_ozblas_loops")

DTYPES = [np.dtype(letter) for letter in "?bBhHiIlLqQefdgFDG"]
SHAPES = [
    (4,),
    (3, 4),
    (4, 4),
    (4, 1),
    (1, 4),
    (4, 5),
    (2, 3, 4),
    (2, 4, 5),
    (2, 1, 4, 4),
    (),
    (0, 4),
    (4, 0),
]
ROUTINES = [name for name in loops.ROUTINES if hasattr(np, name)]


@contextmanager
def redirected(rule=Rule(), handler=None, dtypes=DTYPES):  # noqa: B008
    """Yields the calls that reach a handler which multiplies without NumPy's products."""
    calls = []

    def multiply(routine, a, b, out):
        calls.append((routine, a.dtype, a.shape, b.shape))
        out[...] = (a[..., None] * b[:, None]).sum(2)
        return True

    loops.clear_counts()
    loops.redirect(dict.fromkeys(dtypes, rule), handler or multiply)
    try:
        yield calls
    finally:
        loops.redirect({})


def rounding():
    return Rule(small_volume=2**20, kernel=_kernels.select_kernel(None).index)


def small(rng, shape, dtype=float):
    real, imaginary = rng.integers(0, 4, (2, *shape))
    return np.asarray(real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def outcome(call):
    try:
        result = call()
    except (TypeError, ValueError) as error:
        return type(error), str(error)
    return type(result), result.dtype, result.shape, np.asarray(result).tolist()


def assert_as_numpy(*calls, rule=Rule()):  # noqa: B008
    """Returns the calls that reached the handler."""
    expected = list(map(outcome, calls))
    with redirected(rule) as seen:
        got = list(map(outcome, calls))
    assert got == expected
    return seen


def test_this_numpy_is_known():
    assert loops.WHY_MISSING == ""


@pytest.mark.parametrize("dtype", DTYPES, ids=lambda dtype: dtype.char)
def test_every_routine_is_reached_for_every_type(dtype, rng):
    a, b = small(rng, (2, 4, 4), dtype)
    calls = [lambda name=name: getattr(np, name)(a, b) for name in ROUTINES]
    seen = assert_as_numpy(*calls, lambda: a.dot(b), lambda: np.ndarray.dot(a, b), lambda: a @ b)
    assert [call[:2] for call in seen] == [(name, dtype) for name in [*ROUTINES, "dot", "dot", "matmul"]]


@pytest.mark.parametrize("name", ROUTINES)
@pytest.mark.parametrize("dtype", ["i4", "f4", "c16"])
@pytest.mark.parametrize("compiled", [False, True])
def test_shapes_and_layouts(name, dtype, compiled, rng):
    def layouts(shape):
        x = small(rng, shape, dtype)
        yield from (x, x.copy("F"), x.astype(x.dtype.newbyteorder()))
        if shape:
            record = np.zeros(shape, [("padding", "u1"), ("x", dtype)])
            record["x"] = x
            yield from (x[..., ::-1], np.repeat(x, 2, -1)[..., ::2], record["x"])
            yield np.broadcast_to(small(rng, shape[-1:], dtype), shape)

    operands = [x for shape in SHAPES for x in layouts(shape)]
    pairs = rng.integers(len(operands), size=(600, 2))
    calls = [lambda i=i, j=j: getattr(np, name)(operands[i], operands[j]) for i, j in pairs]
    seen = assert_as_numpy(*calls, rule=rounding() if compiled else Rule())
    assert len(seen) + sum(count.calls for count in loops.take_counts()) > 50


def test_mixed_types_are_promoted_as_numpy_does(rng):
    operands = [small(rng, (3, 3), dtype) for dtype in DTYPES]
    calls = [lambda a=a, b=b, f=f: f(a, b) for a in operands for b in operands for f in (np.dot, np.matmul)]
    assert len(assert_as_numpy(*calls)) == len(calls)


def test_arguments_of_dot(rng):
    a, b = small(rng, (2, 3, 3))
    frozen = np.empty((3, 3))
    frozen.flags.writeable = False
    outs = [np.empty((3, 3), "f4"), np.empty((3, 3), order="F"), np.empty((3, 4)), frozen, [], None]
    assert_as_numpy(
        *(lambda out=out: np.dot(a, b, out=out) for out in outs),
        lambda: np.dot(a=a, b=b),
        lambda: a.dot(b=b),
        lambda: np.dot(a, b, a=a),
        lambda: np.dot(a),
        lambda: np.inner(a, b, a),
        lambda: np.dot(a.tolist(), b.tolist()),
        lambda: np.dot([[1], [2, 3]], b),
        lambda: np.dot(2, b),
        lambda: np.dot(a.astype(object), b),
        lambda: np.dot(a.astype(str), None),
    )


@pytest.mark.parametrize("product", [np.dot, np.matmul])
def test_out_may_be_an_operand(product, rng):
    a, b = small(rng, (2, 5, 5))
    expected = a @ b
    with redirected(rounding()):
        assert product(a, b, out=a) is a
    assert np.array_equal(a, expected)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_subclasses_and_overrides(rng):
    class Plain(np.ndarray):
        pass

    class Overriding:
        def __array_function__(self, *_):
            return np.float32(7)

    a = small(rng, (3, 3))
    operands = [a, np.matrix(a), a.view(Plain), np.ma.array(a), Overriding()]
    functions = np.dot, np.inner
    assert assert_as_numpy(
        *(lambda x=x, y=y, f=f: f(x, y) for x in operands for y in operands for f in functions)
    )


def test_what_numpy_builds_on_them_is_reached(rng):
    a = small(rng, (4, 4))
    for call in (
        lambda: np.tensordot(a, a, 1),
        lambda: np.cov(a),
        lambda: np.linalg.norm(a),
        lambda: np.linalg.matrix_power(a, 3),
        lambda: np.linalg.multi_dot([a, a, a]),
        lambda: np.einsum("ij,jk", a, a, optimize=True),
    ):
        assert assert_as_numpy(call)


@pytest.mark.parametrize("product", [np.dot, np.matmul])
def test_small_products_are_correctly_rounded_without_python(product, rng):
    a, b = rng.standard_normal((9, 40)), rng.standard_normal((40, 7))
    with redirected(rounding()) as seen:
        c = product(a, b)
    assert_exact(c, a, b)
    assert not seen
    assert [(x.routine, x.shape, x.calls) for x in loops.take_counts()] == [(product.__name__, (9, 7, 40), 1)]


def test_the_rule_and_the_type_choose_the_calls(rng):
    with redirected(
        Rule(min_size=6, least_side=2, least_volume=30, counted=True), dtypes=[np.dtype("i8")]
    ) as seen:
        for m, n, k in (5, 5, 5), (1, 9, 9), (2, 2, 7), (2, 3, 6):
            for dtype in "i8", "i4":
                small(rng, (m, k), dtype) @ small(rng, (k, n), dtype)
    assert [call[2:] for call in seen] == [((1, 2, 6), (1, 6, 3))]
    assert sorted(count.shape for count in loops.take_counts()) == [(1, 9, 9), (2, 2, 7), (5, 5, 5)]


@pytest.mark.parametrize("product", [np.dot, np.matmul])
def test_a_handler_may_decline_or_call_numpy_itself(product, rng):
    a, b = small(rng, (2, 3, 3))
    expected = a @ b
    with redirected(handler=lambda *_: False):
        assert np.array_equal(product(a, b), expected)
    with redirected(handler=lambda _, a, b, out: np.negative(a @ b, out=out) is out):
        assert np.array_equal(product(a, b), -expected)


@pytest.mark.parametrize("product", [np.dot, np.matmul])
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("shape", [(3, 3), (40, 40)])
def test_a_handlers_error_comes_out_and_leaves_the_operands(product, error, shape):
    def fail(*_):
        raise error("from the handler")

    a = np.ones(shape)
    with redirected(handler=fail), pytest.raises(error, match="from the handler"):
        product(a, a, out=a)
    assert (a == 1).all() and (product(a, a) == len(a)).all()


@pytest.mark.parametrize("product", [np.dot, np.matmul])
@pytest.mark.parametrize("values", [(1e300, 1e300), (np.inf, 0.0), (np.nan, 1.0), (np.inf, 1.0)])
def test_floating_point_warnings_are_numpys(product, values):
    def warned(dtype):
        a, b = (np.full((2, 2), np.finfo(dtype).max if x == 1e300 else x, dtype) for x in values)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            product(a, b)
        return [str(warning.message) for warning in caught]

    expected = warned(np.longdouble)  # BLAS's kernels may raise flags in lanes that they do not use
    with redirected(rounding()):
        assert warned(np.longdouble) == warned(float) == expected


def test_no_reference_is_lost_or_kept(rng):
    a, out = small(rng, (3, 3)), np.empty((3, 3))
    watched = a, out, a.dtype
    with redirected(handler=lambda *_: True):
        before = list(map(sys.getrefcount, watched))
        for _ in range(50):
            np.dot(a, a, out), np.matmul(a, a, out), np.vdot(a, a), np.inner(a, a.tolist()), a.dot(a[0])
        assert list(map(sys.getrefcount, watched)) == before


def test_loops_may_be_exchanged_while_another_thread_multiplies(rng):
    a, stop, results = small(rng, (30, 30)), threading.Event(), []
    expected = a @ a

    def multiply():
        while not (stop.is_set() and results):
            results.append(np.array_equal(a @ a, expected) and np.array_equal(a.dot(a), expected))

    thread = threading.Thread(target=multiply)
    thread.start()
    while thread.is_alive() and len(results) < 100:
        with redirected():
            a @ a
    stop.set()
    thread.join()
    assert len(results) >= 100 and all(results)


def test_numpy_is_restored(rng):
    a = small(rng, (3, 3))
    with redirected() as seen:
        pass
    for name in ROUTINES:
        getattr(np, name)(a, a)
    assert not seen
