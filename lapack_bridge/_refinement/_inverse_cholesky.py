"""The inverse of the Cholesky factor of a positive definite matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError, get_lapack_funcs


def require_definite(a: np.ndarray) -> None:
    """Raise `LinAlgError` for a Hermitian matrix whose Cholesky factorization fails."""
    a = a.astype(complex if a.dtype.kind == "c" else float)
    if failed := get_lapack_funcs(("potrf",), (a,))[0](a)[1]:
        raise LinAlgError(
            f"A singular matrix detected, or an indefinite one: its leading minor of order {failed} "
            "is not positive definite."
        )


def inverse_factor(b):  # noqa
    raise NotImplementedError
