"""Blocked factorizations and solvers whose matrix products run on ozblas.

Each routine takes the arguments of its namesake in `scipy.linalg`, on NumPy or CuPy arrays or stacks of them, and
returns float64 or complex128 results of the same shapes.

All but `lu`, `lu_factor` and `orgqr` take ``refine=True``. The result is then what exact arithmetic gives for the
numbers passed, with each entry rounded once, so it is the same on every system. A call that cannot get there warns.
Types wider than float64 are then kept. docs/lapack.md has the rules that fix signs and bases.

Every routine also takes these keywords:

block_size : int, optional
    The number of columns in a step. The default is about a quarter of the matrix, up to a limit.
progress : callable, optional
    Called after each product with an estimate of the fraction done, and with 1.0 at the end.
slices, rtol, scheme, backend, threads, workspace, kernel, reproducible
    The options of `ozblas.config`, for every product of the call.

PYTEST_DONT_REWRITE
"""

from _ozblas_host import float_mode as _float_mode

with _float_mode.default_mode():
    from . import _former_paths  # noqa: F401
    from ._api._cholesky import cho_factor, cho_solve, cholesky
    from ._api._det import det, slogdet
    from ._api._eig import eig, eigvals
    from ._api._eigh import eigh, eigvalsh
    from ._api._hpl import hpl_residual
    from ._api._lstsq import lstsq
    from ._api._lu import lu, lu_factor
    from ._api._matrix_rank import matrix_rank
    from ._api._pinv import pinv
    from ._api._qr import orgqr, qr
    from ._api._solve import inv, lu_solve, solve
    from ._api._svd import svd, svdvals
    from ._api._triangular import solve_triangular

__all__ = [
    "cho_factor",
    "cho_solve",
    "cholesky",
    "det",
    "eig",
    "eigh",
    "eigvals",
    "eigvalsh",
    "hpl_residual",
    "inv",
    "lstsq",
    "lu",
    "lu_factor",
    "lu_solve",
    "matrix_rank",
    "orgqr",
    "pinv",
    "qr",
    "slogdet",
    "solve",
    "solve_triangular",
    "svd",
    "svdvals",
]
