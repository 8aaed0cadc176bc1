"""No routine depends on the floating-point mode that another library has left the thread in."""

import pickle

import numpy as np
import pytest
from float_modes import float_mode

import lapack_bridge as lb
import ozblas

RNG = np.random.default_rng(0)
X = RNG.standard_normal((12, 12))
SPD = X @ X.T + np.eye(12)
# A matrix and a right-hand side, with subnormal entries in float64 and in a type that must be converted.
SYSTEMS = {
    "float64": (SPD, X[0] * 1e-310),
    "float32": ((SPD * 1e-40).astype(np.float32), (X[0] * 1e-40).astype(np.float32)),
    "stack": (np.stack([SPD, SPD * 1e-40]).astype(np.float32), (X[:, :2] * 1e-40).astype(np.float32)),
}
OF_ONE_MATRIX = (
    "cho_factor cholesky det eig eigh eigvals eigvalsh inv matrix_rank pinv qr slogdet svd svdvals"
)
CALLS = {
    **{name: lambda a, b, name=name: getattr(lb, name)(a) for name in ("lu", "lu_factor")},
    **{
        name: lambda a, b, name=name: [getattr(lb, name)(a, refine=x) for x in (False, True)]
        for name in OF_ONE_MATRIX.split()
    },
    **{
        name: lambda a, b, name=name: [getattr(lb, name)(a, b, refine=x) for x in (False, True)]
        for name in ("lstsq", "lu_solve", "solve")
    },
    "cho_solve": lambda a, b: lb.cho_solve((a, False), b),
    "solve_triangular": lambda a, b: lb.solve_triangular(a, b, block_size=4),
    "hpl_residual": lambda a, b: lb.hpl_residual(a[-1] if a.ndim > 2 else a, b, b),
    "orgqr": lambda a, b: lb.orgqr(*lb.qr(a[-1] if a.ndim > 2 else a, mode="raw")[0]),
}


def test_every_routine_is_tried():
    assert set(CALLS) == set(lb.__all__)


@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("name", CALLS)
def test_the_bits_are_those_of_the_default_mode(name, backend):
    with ozblas.config(backend=backend):
        for system in SYSTEMS.values():
            expected = pickle.dumps(CALLS[name](*system))
            for mode in ("fast-math", "up"):
                with float_mode(mode):
                    result = CALLS[name](*system)
                assert pickle.dumps(result) == expected
