"""SciPy's iterative solvers give one result in a reproducible run, and a seed that was given is kept."""

import numpy as np
import pytest
import scipy.sparse.linalg as ssl

import ozblas

pytestmark = pytest.mark.usefixtures("pinnable")

PROGRAM = """
import hashlib, numpy as np, ozblas
a = (np.arange(60 * 60) ** 2 % 1013 / 1013 - 0.5).reshape(60, 60)
with ozblas.interpose(pinned=True):
    from scipy.linalg import interpolative
    from scipy.sparse import linalg
    state = np.random.get_state()[1].copy()
    operator = linalg.aslinearoperator(a)
    results = [
        linalg.eigsh(a + a.T)[1],
        linalg.eigsh(np.diag(np.arange(60.0) % 3), v0=np.ones(60))[1],  # which draws again after a breakdown
        linalg.eigs(a)[1],
        linalg.svds(a)[0],
        linalg.svds(a, solver="lobpcg", maxiter=200)[0],
        [linalg.onenormest(a[i:, i:], itmax=2) for i in range(30)],
        linalg.expm_multiply(operator, a[0]),
        interpolative.estimate_spectral_norm(a),
    ]
    assert (state == np.random.get_state()[1]).all()
print([hashlib.sha256(np.array(x).tobytes()).hexdigest()[:8] for x in results])
"""


def test_two_runs_agree(python):
    assert python(PROGRAM) == python(PROGRAM)


def test_the_programs_own_seeds_are_kept(rng):
    a, state = rng.standard_normal((60, 60)), np.random.get_state()

    def vectors(global_seed, **seed):
        np.random.seed(global_seed)
        return ssl.svds(a, **seed)[0].tobytes()

    with ozblas.interpose(pinned=True):
        assert vectors(1) == vectors(1) != vectors(2)
        assert vectors(1, random_state=3) == vectors(2, random_state=3) != vectors(1, random_state=4)
    np.random.set_state(state)
