"""lapack_bridge on CuPy arrays. These run on a real GPU where there is one, but for the last."""

import lapack_cases as cases
import numpy as np
import pytest
import scipy.linalg
from backends.cupy.standin import machine

import lapack_bridge
import ozblas

ROUTINES = [
    "lu_factor",
    "lu_solve",
    "cholesky",
    "cho_solve",
    "solve_triangular",
    "qr",
    "lstsq",
    "eigh",
    "svd",
]


def mapped(function, x):
    return tuple(mapped(function, part) for part in x) if isinstance(x, tuple) else function(x)


def on_device(cupy, name, *arguments, **options):
    """The routine's results for the arguments moved to the device. Every array among them must be there."""

    def back(x):
        assert not (isinstance(x, np.ndarray) and x.size)
        return x.get() if isinstance(x, cupy.ndarray) else x

    moved = mapped(lambda x: cupy.asarray(x) if isinstance(x, np.ndarray) else x, arguments)
    return mapped(back, getattr(lapack_bridge, name)(*moved, **options))


@pytest.mark.parametrize("name", ROUTINES)
def test_results_are_scipys(cupy, name):
    arguments = cases.arguments(name, 24)
    with ozblas.record() as calls:
        got = on_device(cupy, name, *arguments, block_size=8, scheme="moduli")
    cases.assert_same(got, getattr(scipy.linalg, name)(*arguments), signs=name not in ("eigh", "svd"))
    assert {call.plan.scheme for call in calls} == {"moduli"}


@pytest.mark.parametrize("name", ROUTINES)
def test_complex_results_are_scipys(cupy, name):
    arguments = cases.arguments(name, 12, complex)
    got, expected = on_device(cupy, name, *arguments, block_size=4), getattr(scipy.linalg, name)(*arguments)
    if name == "lstsq":  # the type of SciPy's empty residues depends on its version
        got, expected = got[::3], expected[::3]
    cases.assert_same(got, expected, signs=name not in ("eigh", "svd"))


@pytest.mark.parametrize("normal", [cases.normal, cases.complex_normal])
def test_graded_matrices_agree_with_the_host(cupy, normal):
    scales = 10.0 ** (np.arange(8) * 3 % 8)
    a, b = scales[:, None] * normal(8, 8) * scales, normal(8, 2)
    for name, arguments in ("svd", (a[:6],)), ("eigh", (a,)), ("lstsq", (a[:5], b[:5])):
        expected = getattr(lapack_bridge, name)(*arguments, block_size=4)
        cases.assert_same(on_device(cupy, name, *arguments, block_size=4), expected, signs=name == "lstsq")


@pytest.mark.parametrize("shape", [(30, 11), (11, 30), (70, 9), (1, 1), (0, 0)])
@pytest.mark.parametrize("name", ["lu_factor", "qr", "svd"])
def test_other_shapes_agree_with_the_host(cupy, name, shape):
    a = cases.normal(*shape)
    expected = getattr(lapack_bridge, name)(a, block_size=4)
    cases.assert_same(on_device(cupy, name, a, block_size=4), expected, signs=name != "svd")


@pytest.mark.parametrize("normal", [cases.normal, cases.complex_normal])
@pytest.mark.parametrize("name", ["cholesky", "cho_factor", "qr", "det", "slogdet"])
def test_refined_factors_have_the_hosts_bits(cupy, name, normal):
    a = normal(6, 6) + 9 * np.eye(6)
    found, expected = on_device(cupy, name, a, refine=True), getattr(lapack_bridge, name)(a, refine=True)
    assert all(map(np.array_equal, cases.leaves(found), cases.leaves(expected)))


def test_options_and_refinement(cupy):
    a, b = cases.arguments("lstsq", 20)
    for name, arguments, options in [
        ("lu_solve", (a, b[:, 0]), {"refine": True}),
        ("lu_solve", (a, b), {"trans": 1}),
        ("hpl_residual", (a, b[:, 0], b[:, 1]), {}),
        ("cho_factor", (a,), {"lower": True}),
        ("qr", (a[:, :9],), {"mode": "raw"}),
        ("qr", (a[:, :9],), {"mode": "economic"}),
        ("orgqr", scipy.linalg.qr(a, mode="raw")[0], {}),
        ("lstsq", (a[:, :9], b), {}),
        ("lstsq", (a[:9], b[:9]), {}),
        ("eigh", (a * 1e300,), {"eigvals_only": True, "lower": False}),
        ("eigh", (a,), {"subset_by_index": (2, 5)}),
        ("eigh", (cases.symmetric("random", 20), a), {}),
        ("svd", (a * 1e-300,), {"compute_uv": False}),
    ]:
        expected = getattr(lapack_bridge, name)(*arguments, **options)
        cases.assert_same(on_device(cupy, name, *arguments, **options), expected, signs=name != "eigh")
    with pytest.raises(scipy.linalg.LinAlgError, match="leading minor"):
        on_device(cupy, "cholesky", -a)
    with pytest.raises(ValueError, match="infs or NaNs"):
        on_device(cupy, "lu_factor", a * np.inf)


@pytest.mark.parametrize("normal", [cases.normal, cases.complex_normal])
def test_everyday_routines_agree_with_the_host(cupy, normal):
    a, b, refine = normal(6, 6) * 10.0 ** np.arange(6), normal(6, 2), {"refine": True}
    for name, arguments, options in [
        *((name, (a,), {}) for name in ("inv", "det", "lu", "eigvalsh", "svdvals", "pinv")),
        ("solve", (np.stack([a, a.T]), b), {"assume_a": "her"}),
        ("solve", (scipy.linalg.pascal(20) * 1.0, normal(20)), refine),
        ("inv", (a,), refine),
        ("eig", (a,), {"left": True}),
        ("eig", (a,), {"homogeneous_eigvals": True, **refine}),
        ("lstsq", (a[:, :3], b), refine),
        ("lstsq", (a[:3], b[:3]), refine),
        ("eigvalsh", (np.kron(np.eye(2), a),), refine),
    ]:
        expected = getattr(lapack_bridge, name)(*arguments, **options)
        cases.assert_same(on_device(cupy, name, *arguments, **options), expected)


@pytest.mark.parametrize("name", ["lu_factor", "cholesky", "qr", "eigh", "svd"])
def test_only_panels_visit_the_host(standin, name):
    n, width = 48, 4
    a = standin.asarray(cases.arguments(name, n)[0])
    with machine.trace() as events:
        getattr(lapack_bridge, name)(a, block_size=width)
    # Both operands of the deepest update have statistics of six numbers a row.
    assert max(event.size for event in events if event.kind == "download") <= 8 * n * max(width, 6)
