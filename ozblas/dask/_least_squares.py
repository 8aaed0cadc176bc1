"""The task graph of a tall fit: a Gram matrix for each block of rows, a tree of sums, and one small solve."""

from __future__ import annotations

import functools
import math
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph

from _ozblas_host.float_mode import in_default_mode

from .._api._options import resolve
from .._model._arrays import Host
from .._model._settings import Settings
from ._gram import Gram, add, of_blocks
from ._graph import as_dask_array

# The Gram matrices that one task adds up.
_FAN_IN = 8

_Fit = tuple[Host, Any, Any, Host]


@in_default_mode
def _fit_from_gram(gram: Gram, m: int, n: int, is_vector: bool, is_complex: bool, cond: float | None) -> _Fit:
    from lapack_bridge._api._fit_from_gram import (
        fit_from_gram,  # it loads SciPy, which a product does not need
    )

    parts, exponents, largest = (
        gram.of_complex_columns() if is_complex else ((gram.integers,), gram.exponents, gram.largest)
    )
    for name, sizes in ("a", largest[:n]), ("b", largest[n:]):
        if np.isinf(sizes).any():
            raise ValueError(f"array must not contain infs or NaNs, but {name} does")
    x, residues, rank, s = fit_from_gram(parts, exponents, largest, m, n, cond)
    residues = np.zeros(0) if rank < n else residues[0] if is_vector else residues
    return x[:, 0] if is_vector else x, residues, rank, s


def _fit_whole(a: Host, b: Host, cond: float | None) -> _Fit:
    import lapack_bridge

    return lapack_bridge.lstsq(a, b, cond, refine=True)


def _gram(a: da.Array, b: da.Array, dtype: np.dtype[Any], settings: Settings) -> Delayed:
    _, (a, b) = da.unify_chunks(a.rechunk({1: -1}), "ij", b.rechunk({1: -1}), "ik", warn=False)
    name = f"gram-{tokenize(a, b, repr(settings))}"
    leaf = functools.partial(of_blocks, dtype, settings)
    tasks: dict[Any, Any] = {
        (name, 0, i): (leaf, (a.name, i, 0), (b.name, i, 0)) for i, rows in enumerate(a.chunks[0]) if rows
    }
    keys = list(tasks)
    while len(keys) > _FAN_IN:
        groups = (keys[first : first + _FAN_IN] for first in range(0, len(keys), _FAN_IN))
        sums = {(name, keys[0][1] + 1, i): (add, *group) for i, group in enumerate(groups)}
        tasks |= sums
        keys = list(sums)
    tasks[name] = add, *keys
    return Delayed(name, HighLevelGraph.from_collections(name, tasks, dependencies=[a, b]))  # type: ignore[list-item]


@in_default_mode
def lstsq(a: Any, b: Any, cond: float | None = None, **options: Any) -> tuple[da.Array, ...]:
    """The lazy least-squares fit of a tall Dask array, in one pass over the data.

    The results have the bits of ``lapack_bridge.lstsq(a, b, cond, refine=True)``, for every chunking and any number
    of workers. Compute them together, as each computation reads the data again.

    Parameters
    ----------
    a : (m, n) dask.array.Array or array_like
    b : (m,) or (m, k) dask.array.Array or array_like
    cond : float, optional
        Singular values up to `cond` times the largest count as zero, as in `lapack_bridge.lstsq`.
    **options
        As for `matmul`. Only those that affect speed and memory matter.

    Returns
    -------
    x : (n,) or (n, k) dask.array.Array
        The shortest x that minimizes ||b - A x||_2.
    residues : () or (k,) dask.array.Array
        ||b - A x||_2^2 for each column. As in SciPy, it computes to an empty array unless the rank is n and m > n.
    rank : () dask.array.Array
    s : (min(m, n),) dask.array.Array
        The singular values of A.

    Raises
    ------
    TypeError, ValueError
        At once, for unknown chunk sizes, shapes that do not match, or a bad type or option. An entry that is not
        finite raises ValueError when the fit is computed.

    Examples
    --------
    >>> import dask.array as da, ozblas.dask
    >>> a = da.from_array([[1, 0], [1, 1], [1, 2], [1, 3]], chunks=2)
    >>> x, residues, rank, s = da.compute(*ozblas.dask.lstsq(a, [1, 3, 5, 7]))
    >>> x, float(residues), int(rank)
    (array([1., 2.]), 0.0, 2)
    """
    settings = resolve(options)
    a, b, cond = as_dask_array("a", a), as_dask_array("b", b), None if cond is None else float(cond)
    if a.ndim != 2 or b.ndim not in (1, 2) or len(a) != len(b):
        raise ValueError(
            f"a has shape {a.shape} and b has shape {b.shape}; expected (m, n), and (m,) or (m, k)"
        )
    (m, n), sides = a.shape, b.shape[1:]
    dtype = np.result_type(a.dtype, b.dtype, np.float64)
    if m > n > 0 and b.size:
        gram = _gram(a, b if sides else b[:, None], dtype, settings)
        fit = delayed(_fit_from_gram, pure=True)(gram, m, n, not sides, dtype.kind == "c", cond)
    else:  # the data are no larger than their Gram matrix
        fit = delayed(_fit_whole, pure=True)(a, b, cond)
    residue_shape = (0,) if m <= n != 0 else (math.nan,) * len(sides)
    shapes = [((n, *sides), dtype), (residue_shape, float), ((), int), ((min(m, n),), float)]
    parts = (delayed(np.asarray, pure=True)(fit[index]) for index in range(4))
    return tuple(da.from_delayed(part, *own) for part, own in zip(parts, shapes, strict=True))
