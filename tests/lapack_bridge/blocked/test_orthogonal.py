"""The modes of qr, lstsq, eigh and svd, against SciPy."""

import lapack_cases as cases
import numpy as np
import pytest
import scipy.linalg
from lapack_cases import assert_same, normal
from scipy.linalg import LinAlgError

import lapack_bridge
from lapack_bridge import eigh, lstsq, orgqr, qr, svd

SHAPES = [(1, 1), (1, 5), (5, 1), (2, 2), (33, 33), (50, 37), (37, 50), (70, 20), (20, 70)]


@pytest.mark.parametrize("mode", ["full", "economic", "r", "raw"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_qr(shape, mode):
    assert_same(qr(normal(*shape), mode=mode), scipy.linalg.qr(normal(*shape), mode=mode))


@pytest.mark.parametrize("count", [0, 25, 37])
def test_orgqr(count):
    (reflectors, tau), _ = scipy.linalg.qr(normal(50, 37), mode="raw")
    expected = scipy.linalg.lapack.dorgqr(reflectors, tau[:count])[0] if count else np.eye(50, 37)
    reflectors[:, count:] = np.nan
    assert_same(orgqr(reflectors, tau[:count]), expected)
    with pytest.raises(ValueError, match="m >= n >= k"):
        orgqr(reflectors.T, tau)


@pytest.mark.parametrize("sides", [(), (1,), (19,)])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_lstsq(shape, sides):
    a, b = normal(*shape), normal(shape[0], *sides, seed=1)
    assert_same(lstsq(a, b), scipy.linalg.lstsq(a, b))


@pytest.mark.parametrize("shape", [(60, 45), (45, 60), (100, 45), (45, 100), (45, 45), (30, 25)], ids=str)
def test_lstsq_rank_deficient(shape):
    a, b = cases.general("rank-deficient", *shape), normal(shape[0], 2)
    assert lstsq(a, b, 1e-12)[2] == min(shape) // 3
    sparse = normal(*shape)
    sparse[20:], sparse[:, 22:] = 0, 0
    for matrix, cond in (a, 1e-12), (0 * a, None), (sparse, 1e-12):
        x, _, rank, s = scipy.linalg.lstsq(matrix, b, cond)  # from SciPy 1.18, the residues are NaN
        assert_same(lstsq(matrix, b, cond), (x, np.zeros(0), rank, s))


@pytest.mark.parametrize("shape", [(20, 20), (50, 40), (40, 50)], ids=str)
def test_lstsq_finds_an_exact_rank_as_often_as_scipy(shape):
    """Rounding errors decide whether a zero singular value stays under the default cutoff."""
    rng, (m, n), found = np.random.default_rng(0), shape, {lapack_bridge: 0, scipy.linalg: 0}
    for rank in [1, 10] * 8:
        a = rng.integers(1, 5, (m, rank)) @ rng.integers(-3, 4, (rank, n))
        for library in found:
            found[library] += library.lstsq(a, np.ones(m))[2] == rank
    assert found[lapack_bridge] >= found[scipy.linalg] - 3


@pytest.mark.parametrize("values", [[1, 1e-15, 1e-17], np.geomspace(1, 1e-18, 40)])
def test_lstsq_keeps_scipys_cutoff_for_small_values_that_are_not_noise(values):
    a, b = np.diag(values), np.ones(len(values))
    assert_same(lstsq(a, b), scipy.linalg.lstsq(a, b))


@pytest.mark.parametrize(("a_scale", "b_scale"), [(1e300, 1e300), (1e-300, 1e-300), (1e-300, 1), (1e300, 1)])
def test_lstsq_at_the_ends_of_the_range(a_scale, b_scale):
    a, b = normal(40, 50), normal(40)
    x, residues, rank, s = scipy.linalg.lstsq(a, b)
    assert_same(lstsq(a * a_scale, b * b_scale), (x * (b_scale / a_scale), residues, rank, s * a_scale))


@pytest.mark.parametrize("driver", ["gesdd", "gesvd"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_svd(shape, driver):
    a = normal(*shape)
    thin = scipy.linalg.svd(a, full_matrices=False)
    assert_same(svd(a, full_matrices=False, lapack_driver=driver), thin, signs=False)
    assert_same(svd(a, compute_uv=False, lapack_driver=driver), thin[1])
    assert [x.shape for x in svd(a)] == [x.shape for x in scipy.linalg.svd(a)]
    for full in (True, False):
        assert max(cases.svd_ratios(lapack_bridge, a, full_matrices=full, lapack_driver=driver)) < 30


@pytest.mark.parametrize("n", [1, 2, 33])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("driver", [None, "ev", "evd", "evr", "evx"])
def test_eigh(driver, lower, n):
    a = normal(n, n)  # not symmetric: only the chosen triangle counts
    w, v = scipy.linalg.eigh(a, lower=lower)
    assert_same(eigh(a, lower=lower, driver=driver), (w, v), signs=False)
    assert_same(eigh(a, lower=lower, driver=driver, eigvals_only=True), w)


@pytest.mark.parametrize("scale", [1.0, 1e300, 1e-300])
@pytest.mark.parametrize("driver", [None, "evr", "evx"])
def test_eigh_subsets(driver, scale):
    a = cases.symmetric("random", 40)
    w, v = scipy.linalg.eigh(a)
    for subset, chosen in [
        ({"subset_by_index": [3, 22]}, slice(3, 23)),
        ({"subset_by_index": np.array([39, 39])}, slice(39, 40)),
        ({"subset_by_value": [-np.inf, scale]}, w <= 1),
        ({"subset_by_value": [100 * scale, np.inf]}, slice(0)),
        ({"subset_by_value": [1e305, 1e306] if scale < 1 else [1e-306, 1e-305]}, slice(0)),
    ]:
        assert_same(eigh(a * scale, driver=driver, **subset), (w[chosen] * scale, v[:, chosen]), signs=False)
        assert_same(eigh(a * scale, driver=driver, eigvals_only=True, **subset), w[chosen] * scale)


@pytest.mark.parametrize("driver", [None, "evx"])
def test_eigh_values_lie_in_a_half_open_interval(driver):
    assert eigh(np.diag([1, 2, 3, 4]), subset_by_value=(1, 3), driver=driver)[0].tolist() == [2, 3]


@pytest.mark.parametrize("subset", [None, (2, 5)])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_generalized(kind, lower, subset):
    a, b = normal(40, 40), normal(40, 40, seed=1) + 20 * np.eye(40)
    keywords = {"type": kind, "lower": lower, "subset_by_index": subset}
    w, v = scipy.linalg.eigh(a, b, **keywords)
    ours = eigh(a, b, **keywords)
    assert_same((ours[0], ours[1] * np.sign(ours[1][0] * v[0])), (w, v))
    assert_same(eigh(a, b, eigvals_only=True, **keywords), w)


def test_generalized_needs_a_definite_b():
    with pytest.raises(LinAlgError, match="minor of order 2 of B"):
        eigh(np.eye(3), np.diag([1, -1, 1]))


@pytest.mark.parametrize(("m", "n"), [(0, 0), (3, 0), (0, 3)])
def test_empty(m, n):
    a, none = np.zeros((m, n)), np.zeros(0)
    assert_same(qr(a), (np.eye(m), a))
    assert_same(qr(a, mode="economic"), (a[:, :0], a[:0]))
    assert_same(qr(a, mode="raw"), ((a, none), a[:0]))
    assert_same(svd(a), (np.eye(m), none, np.eye(n)))
    assert_same(svd(a, full_matrices=False), (a[:, :0], none, a[:0]))
    assert_same(svd(a, compute_uv=False), none)
    assert_same(lstsq(a, np.ones(m)), (np.zeros(n), none if n else float(m), 0, none))
    assert_same(eigh(a[:0, :0]), (none, a[:0, :0]))


def test_lstsq_with_no_right_hand_side():
    x, residues, rank, s = lstsq(np.eye(4, 3), np.zeros((4, 0)))
    assert (x.shape, residues.shape, rank, s.tolist()) == ((3, 0), (0,), 3, [1, 1, 1])


def test_svd_goes_on_when_divide_and_conquer_gives_up(monkeypatch):
    from lapack_bridge._blocked import _band_solvers

    call, tried = _band_solvers.call_for_info, []

    def giving_up(name, *arguments):
        tried.append(name)
        return call(name, *arguments) or int(name == "dbdsdc")

    monkeypatch.setattr(_band_solvers, "call_for_info", giving_up)
    a = normal(40, 40)
    u, s, vt = svd(a)
    assert tried == ["dbdsdc", "dbdsqr"]
    np.testing.assert_allclose(u * s @ vt, a, atol=1e-13)
