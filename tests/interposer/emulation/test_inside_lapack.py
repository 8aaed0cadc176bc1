"""LAPACK in a private copy of OpenBLAS: the routines that the hooks replace, and the products inside the others."""

import math

import numpy as np
import pytest
import scipy.linalg as sl
from scipy.linalg import lapack

import ozblas

pytestmark = pytest.mark.usefixtures("pinnable")
MODES = [{"min_size": math.inf, "reproducible": True}, {"min_size": 0, "reproducible": True}]


def random(rng, letter, *shape):
    x = rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if letter in "cz" else 0)
    return np.array(x, "fdFD"["sdcz".index(letter)], order="F")


def calls(rng, letter, n):
    a, b, tall = random(rng, letter, n, n), random(rng, letter, n, 7), random(rng, letter, n + 45, n)
    a[np.arange(n), rng.permutation(n)] += 4 * n**0.5  # well conditioned, with pivots that are clear
    tall[rng.permutation(n), np.arange(n)] += 4 * n**0.5
    s = a @ a.conj().T / n
    singular, indefinite = a * (np.arange(n) != n - 2), s - 99 * np.diag(np.arange(n) == n - 2)
    lu, pivots, _ = getattr(lapack, letter + "getrf")(a)
    yield from (("getrf", (x,), {}) for x in (a, tall, tall.T, singular))
    yield from (("gesv", (a, x), {}) for x in (b, b[:, :1]))
    yield from (("getrs", (lu, pivots, x), {"trans": t}) for t in (0, 1, 2) for x in (b, b[:, :1]))
    yield "getri", (lu, pivots), {}
    for lower in (0, 1):
        mask = np.tri(n, dtype=bool) if lower else np.tri(n, dtype=bool).T
        half = np.where(mask, s, np.nan).astype(s.dtype)  # LAPACK neither reads nor writes the other triangle
        yield "potrf", (half,), {"lower": lower, "clean": 0}
        yield "potrf", (indefinite.astype(s.dtype),), {"lower": lower}
        yield from ((name, (half,), {"lower": lower}) for name in ("potri", "lauum", "trtri"))
        yield "trtri", (half / 99,), {"lower": lower, "unitdiag": 1}
        yield "trtri", (singular,), {"lower": lower}
        yield "trtrs", (singular, b), {"lower": lower}
        yield "trtrs", (half, b), {"lower": lower, "trans": 2 * lower}
        yield "trtrs", (half / 99, b[:, :1]), {"lower": lower, "trans": 1, "unitdiag": 1}


@pytest.mark.parametrize("n", [3, 41, 139])
@pytest.mark.parametrize("letter", "sdcz")
def test_replaced_routines_give_lapacks_results(rng, letter, n):
    cases = [(getattr(lapack, letter + name), *rest) for name, *rest in calls(rng, letter, n)]
    native = [routine(*arrays, **keywords) for routine, arrays, keywords in cases]
    for mode in MODES:
        with ozblas.interpose(**mode):
            ours = [routine(*arrays, **keywords) for routine, arrays, keywords in cases]
        for case, (*results, info), (*expected, native_info) in zip(cases, ours, native, strict=True):
            assert info == native_info, case[0]
            for x, y in zip(results, expected, strict=True) if not info or "getrf" in str(case[0]) else ():
                tolerance = 300 * np.finfo(y.dtype).eps * np.nanmax(abs(y)) if y.dtype.kind != "i" else 0
                np.testing.assert_allclose(x, y, rtol=0, atol=tolerance, err_msg=f"{case[0]} {case[2]}")


N = 280


def problems(a, s):
    """For each kind of problem, a function of the matrix that would show a wrong product."""
    return {
        "lstsq": lambda: np.linalg.lstsq(np.vstack([a, s]), np.ones(2 * N), rcond=None)[0],
        "eig": lambda: np.sort(abs(np.linalg.eigvals(a))),
        "schur": lambda: (lambda t, z: z @ t @ z.conj().T)(*sl.schur(a)),
        "generalized eigh": lambda: sl.eigvalsh(a + a.conj().T, s),
        "indefinite": lambda: sl.solve(a + a.conj().T, s[0], assume_a="her"),
        "svd": lambda: sl.svdvals(a),
        "inv": lambda: np.linalg.inv(a),
    }


@pytest.mark.parametrize("letter", "dz")
@pytest.mark.parametrize("name", problems(None, None))
def test_every_routine_inherits_the_emulation(rng, letter, name):
    a = random(rng, letter, N, N)
    solve = problems(a, a @ a.conj().T / N + np.eye(N))[name]
    native = solve()
    with ozblas.interpose(slices=3) as crude_report:
        crude = solve()
    with ozblas.interpose(slices="exact") as report:
        exact = solve()
    assert abs(exact - native).max() < 1e-10 * abs(native).max() < abs(crude - native).max()
    assert 0 < crude_report.emulated_share < 1
    assert report.reproducible and not crude_report.reproducible


def test_the_block_size_is_ours_only_while_products_are_emulated():
    def block_size():
        return int(lapack.dgeqrf_lwork(8192, 8192)[0]) // 8192, int(lapack.dgehrd_lwork(8192)[0]) // 8192

    sizes = [block_size()]
    for mode in ({}, MODES[0]):
        with ozblas.interpose(**mode):
            sizes.append(block_size())
    assert sizes == [(32, 32), (128, 64), (32, 32)]  # gehrd takes no more than 64


def test_an_illegal_argument_is_reported_as_the_library_does(python):
    code = """if True:
        import numpy as np, ozblas
        from numpy.linalg import lapack_lite
        def attempt():
            try:
                return lapack_lite.dorgqr(1, 1, 1, np.ones(1), 0, np.ones(1), np.ones(1), 0, 0)["info"]
            except ValueError as error:
                return str(error)
        native = attempt()
        with ozblas.interpose(reproducible=True):
            print(attempt() == native, "5" in str(native))
    """
    assert python(code).splitlines()[-1] == "True True"


def test_a_callback_may_compute_and_may_raise(rng):
    a = rng.standard_normal((60, 60))

    def fail(*_):
        raise ZeroDivisionError

    with ozblas.interpose(slices="exact") as report:
        count = sl.schur(a, sort=lambda x, y=0: np.linalg.det(np.diag([x, 1])) < 0)[2]
        with pytest.raises(ZeroDivisionError):
            sl.schur(a, sort=fail)
        inverse = np.linalg.inv(a)
    assert count == (np.linalg.eigvals(a).real < 0).sum()
    assert np.allclose(inverse @ a, np.eye(60))
    assert {"dgees", "dgetrf", "dgesv"} <= {row.routine for row in report.rows}
