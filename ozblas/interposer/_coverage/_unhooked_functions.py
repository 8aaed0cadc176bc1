"""Where no hook can count the calls of BLAS and LAPACK, counts those of the Python functions that make them.

An exact run needs that for its verdict. The functions that are refined count their own calls.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from _ozblas_host.own_calls import is_own

from .._capture._python_functions import Diversion, Handler, call_as_program

_FUNCTIONS = {
    "numpy": "convolve correlate",
    "scipy.linalg": """
        lu lu_factor ldl rq qr_multiply schur rsf2csf qz ordqz hessenberg cossin
        solve_banded solveh_banded cholesky_banded cho_solve_banded eig_banded eigvals_banded eigh_tridiagonal
        expm logm sqrtm solve_sylvester solve_continuous_lyapunov norm
    """,
    "scipy.sparse.linalg": "spsolve splu spilu eigs eigsh svds gmres lgmres gcrotmk",
    "scipy.optimize": "nnls",
    "scipy.optimize._lbfgsb_py": "_minimize_lbfgsb",
    "scipy.optimize._slsqp_py": "_minimize_slsqp",
    "scipy.integrate": "odeint",
    "scipy.interpolate": "make_interp_spline",
}


def _rounds(name: str, given: dict[str, Any]) -> bool:
    """Some of the functions call BLAS only for some arguments."""
    if name in ("convolve", "correlate"):
        return any(np.asarray(given[operand]).dtype.kind in "fc" for operand in "av")
    if name == "norm":
        return (
            given["axis"] is None
            and not given["keepdims"]
            and given["ord"] in (None, 2)
            and np.ndim(given["a"]) == 1
        )
    return True


def counter(count: Callable[[str], object]) -> Diversion:
    """Once started, it gives `count` the name of each such function that has been called."""

    def handler(name: str) -> Handler:
        def handle(original: Callable[..., Any], given: dict[str, Any]) -> Any:
            result = call_as_program(original, given)
            if not is_own.get() and _rounds(name, given):
                count(name.lstrip("_"))
            return result

        return handle

    return Diversion(
        {module: {name: handler(name) for name in names.split()} for module, names in _FUNCTIONS.items()}
    )
