"""The last step of a refined fit whose data were seen only once, as by `ozblas.dask.lstsq`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._arithmetic._exact import Exact
from .._arithmetic._floats import Floats
from .._arithmetic._integers import from_integers
from .._call._job import start
from .._refinement._deciding._host_work import on_host
from .._refinement._fits._least_squares import fit_normal
from .._refinement._fits._normal_equations import NormalEquations, column_shifts
from .._refinement._systems._solutions import equalizing
from ._lstsq import warn_of_noise


def fit_from_gram(
    gram: tuple[np.ndarray, ...], exponents: np.ndarray, largest: np.ndarray, rows: int, n: int, cond: Any
) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    """What ``lstsq(A, B, cond, refine=True)`` gives for finite data with `rows` >= `n` columns in A.

    With Z = [A B], entry (i, j) of Z^H Z is gram[i, j] 2^(exponents[i] + exponents[j]). `gram` holds the real part
    and, for complex data, the imaginary one, as arrays of Python's integers. `largest` has the largest absolute real
    or imaginary part of each column of Z. The residues are NaN unless the rank is `n` and there are more rows.
    """
    with start(None, None, {}, True) as job, on_host(job, largest[None]) as work:
        sizes = Floats(largest[None].astype(float)).binades()
        shift, side_shift = column_shifts(sizes[:, :n]), equalizing(sizes[:, n:])
        own = np.where(largest == 0, 0, exponents + np.append(shift, side_shift))
        z = Exact.zeros(gram[0].shape)
        for integers, unit in zip(gram, (1, 1j), strict=False):
            z += from_integers(integers, own + own[:, None]).map(lambda a, unit=unit: a * unit)  # type: ignore[misc]
        normal = NormalEquations(job, z[:n, :n].compact(), shift, rows)
        squares = z[n:, n:].map(lambda a: a.diagonal()[None]).real.compact()
        x, residues, rank, s, noise = fit_normal(
            normal, z[:n, n:].compact(), -side_shift, cond, work.real, squares
        )
        found = work.result(x), work.result(residues), rank, work.result(s)
    warn_of_noise(noise)
    return found
