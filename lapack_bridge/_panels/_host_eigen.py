"""The host's solver for the eigenproblem of a general matrix."""

from __future__ import annotations

import numpy as np
from scipy.linalg import LinAlgError

from ._complex_parts import is_complex
from ._fortran import call_for_info, typed


def geev(a: np.ndarray, left: bool, right: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues, and the left and right vectors if they are asked for. `a` is not empty, and is kept.

    A real matrix gets real vectors: the real and the imaginary part of the first in each conjugate pair.
    """
    n, name = len(a), typed("geev", a)
    a, w = a.copy(order="F"), np.zeros((1 if is_complex(a) else 2, n), a.dtype)
    vectors = [np.zeros((n, n) if wanted else (1, 1), a.dtype, order="F") for wanted in (left, right)]
    arguments = ("V" if left else "N", "V" if right else "N", n, a, *w, *vectors)
    work, real_work = np.zeros(66 * n, a.dtype), [np.zeros(2 * n)] * is_complex(a)
    if n > 32:
        call_for_info(name, *arguments, work, -1, *real_work)
        work = np.zeros(int(work[0].real), a.dtype)
    if info := call_for_info(name, *arguments, work, len(work), *real_work):
        raise LinAlgError(
            f"eig algorithm (geev) did not converge (only eigenvalues with order >= {info} have converged)"
        )
    return w[0] if is_complex(a) else w.T.copy().view(complex)[:, 0], vectors[0], vectors[1]


def paired(w: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The vectors of `geev`, with each conjugate pair as two complex columns."""
    first = np.flatnonzero(w.imag > 0)
    if is_complex(vectors) or not first.size:
        return vectors
    result = vectors.astype(complex)
    result.real[:, first + 1] = vectors[:, first]
    result.imag[:, first], result.imag[:, first + 1] = vectors[:, first + 1], -vectors[:, first + 1]
    return result
