"""LAPACK's test ratios under "auto", and proof that the emulation is in the path."""

import lapack_cases as cases
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
from matrices import REAL_MATRICES

import lapack_bridge
import ozblas

# Rank-deficient matrices may meet a zero pivot.
pytestmark = pytest.mark.filterwarnings("ignore:Diagonal number")

ROUTINES = {
    "lu": (cases.lu_ratios, lambda kind, n: cases.general(kind, n, n)),
    "cholesky": (cases.cholesky_ratios, cases.positive_definite),
    "qr": (cases.qr_ratios, lambda kind, n: cases.general(kind, n, n)),
    "eigh": (cases.eigh_ratios, cases.symmetric),
    "svd": (cases.svd_ratios, lambda kind, n: cases.general(kind, n, n)),
}


@pytest.fixture(autouse=True, scope="module")
def calm_openblas():
    """At these sizes its threads only wait for each other, and for long on a busy machine."""
    with threadpoolctl.ThreadpoolController().select(internal_api="openblas").limit(limits=1):
        yield


def assert_as_good_as_scipy(ratios, a, block_size=None, **keywords):
    ours = ratios(lapack_bridge, a, block_size=block_size, **keywords)
    for mine, theirs in zip(ours, ratios(scipy.linalg, a, **keywords), strict=True):
        assert mine < 30
        assert mine < 1 or mine <= 4 * theirs


@pytest.mark.parametrize("kind", cases.KINDS + REAL_MATRICES)
@pytest.mark.parametrize("routine", ROUTINES)
def test_square(routine, kind):
    ratios, matrix = ROUTINES[routine]
    assert_as_good_as_scipy(ratios, matrix(kind, 139))


@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize("shape", [(101, 70), (70, 101), (150, 45), (45, 150)], ids=str)
@pytest.mark.parametrize("routine", ["lu", "qr", "svd"])
def test_rectangular(routine, shape, kind):
    assert_as_good_as_scipy(ROUTINES[routine][0], cases.general(kind, *shape), block_size=min(shape) // 3)


@pytest.mark.parametrize("kind", ["graded", "hilbert", *REAL_MATRICES[:1]])
def test_the_default_driver_of_eigh(kind):
    assert_as_good_as_scipy(cases.eigh_ratios, cases.symmetric(kind, 139), driver=None)


@pytest.mark.parametrize("block_size", [1, 7, 1000])
@pytest.mark.parametrize("routine", ROUTINES)
def test_block_sizes(routine, block_size):
    ratios, matrix = ROUTINES[routine]
    assert_as_good_as_scipy(ratios, matrix("random", 37), block_size)


@pytest.mark.parametrize("routine", ["lu", "cholesky", "qr"])
def test_panels_wide_enough_to_be_split(routine):
    ratios, matrix = ROUTINES[routine]
    assert_as_good_as_scipy(ratios, matrix("random", 331), block_size=290)


@pytest.mark.parametrize("structure", [np.eye, lambda n: np.ones((n, n)), lambda n: np.eye(n)[::-1]])
@pytest.mark.parametrize("routine", ["lu", "qr", "eigh", "svd"])
def test_reflectors_that_are_the_identity(routine, structure):
    a = scipy.linalg.block_diag(structure(21), cases.symmetric("random", 20), np.zeros((9, 9)))
    assert_as_good_as_scipy(ROUTINES[routine][0], a, block_size=16)


@pytest.mark.parametrize("routine", ROUTINES)
def test_two_slices_degrade_a_factorization(routine):
    ratios, matrix = ROUTINES[routine]
    a = matrix("random", 64) + (routine == "cholesky") * np.eye(64)
    assert min(ratios(lapack_bridge, a, slices=2)) > 1e6
    with ozblas.config(slices=2):
        assert min(ratios(lapack_bridge, a)) > 1e6


@pytest.mark.parametrize("name", ["lu_solve", "cho_solve", "solve_triangular", "lstsq"])
def test_two_slices_degrade_a_solve(name):
    arguments = cases.arguments(name, 64)
    x = cases.leaves(getattr(scipy.linalg, name)(*arguments))[0]
    good, poor = (cases.leaves(getattr(lapack_bridge, name)(*arguments, slices=s))[0] for s in ("auto", 2))
    assert abs(good - x).max() < 1e-12 * abs(x).max() < 1e-6 * abs(poor - x).max()


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
@pytest.mark.parametrize("routine", ["eigh", "svd"])
def test_fixed_slices_do_not_depend_on_the_scale_of_the_matrix(routine, scale):
    ratios, matrix = ROUTINES[routine]
    assert max(ratios(lapack_bridge, matrix("random", 50) * scale, slices=9)) < 30


@pytest.mark.parametrize(
    ("name", "keywords", "operations"),
    [("lu_factor", {}, 2 / 3), ("cholesky", {}, 1 / 3), ("qr", {"mode": "r"}, 4 / 3)],
)
def test_most_operations_go_through_ozblas(name, keywords, operations):
    """With n / 8 columns a step, as many are left to LAPACK as at n = 4096 by default, or more."""
    n = 256
    with ozblas.record() as calls:
        getattr(lapack_bridge, name)(*cases.arguments(name, n), block_size=n // 8, slices=7, **keywords)
    emulated = sum(call.m * call.n * call.k * (1 if call.triangle else 2) for call in calls)
    assert 0.75 < emulated / (operations * n**3) < 1.1
