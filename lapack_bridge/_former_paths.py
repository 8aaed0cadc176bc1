"""The module paths that a released pickle of a routine names, as in ``functools.partial(lapack_bridge.solve)``."""

from __future__ import annotations

from _ozblas_host.former_modules import keep

from ._api import _cholesky, _det, _eigh, _hpl, _lstsq, _lu, _pinv, _qr, _solve, _svd, _triangular

for _former, _present, _names in [
    ("_cholesky", _cholesky, "cho_factor cho_solve cholesky"),
    ("_derived", _det, "det"),
    ("_derived", _lu, "lu"),
    ("_derived", _pinv, "pinv"),
    ("_derived", _svd, "svdvals"),
    ("_eigh", _eigh, "eigh"),
    ("_fit", _lstsq, "lstsq"),
    ("_hpl", _hpl, "hpl_residual"),
    ("_lstsq", _lstsq, "lstsq"),
    ("_lu", _lu, "lu_factor"),
    ("_lu", _solve, "lu_solve"),
    ("_qr", _qr, "orgqr qr"),
    ("_refine", _hpl, "hpl_residual"),
    ("_solve", _solve, "inv lu_solve solve"),
    ("_spectrum", _eigh, "eigh eigvalsh"),
    ("_svd", _svd, "svd"),
    ("_triangular", _triangular, "solve_triangular"),
]:
    keep("lapack_bridge", _former, _present, _names)
