"""The task graph of a product: one task for each pair of blocks, and a fixed tree of sums along k."""

from __future__ import annotations

import functools
import math
import operator
from typing import Any

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from _ozblas_host.float_mode import in_default_mode

from .._api._arguments import as_array, on_device
from .._api._matmul import member, product, product_shape
from .._api._mistakes import check_labels
from .._api._options import resolve
from .._model._arrays import Array
from .._planning._route import route_by_shape
from ._partial import Job, add, finish, multiply


def as_dask_array(name: str, x: Any) -> da.Array:
    """The argument `name` as a Dask array of numbers, with known chunk sizes."""
    if not isinstance(x, da.Array):
        x = da.asarray(x if hasattr(x, "chunks") else as_array(name, x))  # HDF5 and Zarr stay on disk
    if any(map(math.isnan, x.shape)):
        raise ValueError(
            f"{name} has shape {x.shape}, with unknown chunk sizes; call {name}.compute_chunk_sizes()"
        )
    as_array(name, x._meta)
    return x


def _aligned(a: da.Array, b: da.Array) -> tuple[da.Array, da.Array]:
    """Both factors, cut at the same places along k and along the stack."""
    labels = [(*range(2 - x.ndim, 0), *core) for x, core in ((a, "ik"), (b, "kj"))]
    _, (a, b) = da.unify_chunks(a, labels[0], b, labels[1], warn=False)
    return a, b


@in_default_mode
def _whole(job: Job, a: Array, b: Array) -> Array:
    """The finished product of two blocks."""
    return product(a, b, product_shape(a.shape, b.shape)[0], job.dtype, job.settings)


def _block_tasks(job: Job, name: str, index: tuple[int, ...], pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    """The tasks behind one block of the result. The order of its sums is part of the graph, and fixes its bits."""
    leaf: Any = functools.partial(multiply, job)
    inner: Any = functools.partial(add, job)
    root: Any = functools.partial(finish, job)
    if len(pairs) == 1 or job.dtype.kind in "biu":  # nothing will be rounded twice
        leaf, inner, root = functools.partial(_whole, job), operator.add, operator.add
    tasks = {}

    def task(start: int, stop: int, combine: Any) -> tuple[Any, ...]:
        if stop - start == 1:
            return leaf, *pairs[start]
        middle = (start + stop) // 2
        return combine, key(start, middle), key(middle, stop)

    def key(start: int, stop: int) -> tuple[Any, ...]:
        own = f"{'multiply' if stop - start == 1 else 'add'}-{name}", *index, start, stop
        tasks[own] = task(start, stop, inner)
        return own

    tasks[(name, *index)] = task(0, len(pairs), root)
    return tasks


def _product(job: Job, a: da.Array, b: da.Array) -> da.Array:
    a, b = _aligned(a, b)
    stacks = [((1,),) * (max(a.ndim, b.ndim) - x.ndim) + x.chunks[:-2] for x in (a, b)]
    chunks = (*(x if y == (1,) else y for x, y in zip(*stacks, strict=True)), a.chunks[-2], b.chunks[-1])
    name = f"ozblas-{tokenize(a, b, repr(job))}"
    depths = [depth for depth, size in enumerate(a.chunks[-1]) if size] or [0]
    tasks = {}
    for index in np.ndindex(*map(len, chunks)):
        left, right = ((x.name, *member(x.numblocks[:-2], index[:-2])) for x in (a, b))
        pairs = [((*left, index[-2], depth), (*right, depth, index[-1])) for depth in depths]
        tasks.update(_block_tasks(job, name, index, pairs))
    meta = b._meta if on_device(b._meta) else a._meta
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=[a, b])  # type: ignore[list-item]
    return da.Array(graph, name, chunks, meta=da.utils.meta_from_array(meta, len(chunks), job.dtype))


@in_default_mode
def matmul(a: Any, b: Any, **options: Any) -> da.Array:
    """The lazy product ``a @ b`` of Dask arrays, under the contract of `ozblas.matmul`.

    With ``slices="exact"`` the result has the bits of `ozblas.matmul` for every chunking. With "auto" it
    meets the bound for every chunking, and its bits depend on neither the workers nor the order of tasks.

    Parameters
    ----------
    a, b : dask.array.Array or array_like
        Matrices, vectors or stacks of NumPy or CuPy blocks. No worker needs all of k.
    **options
        As for `ozblas.dgemm`. Those left out are read from `ozblas.config` and the environment now, and
        travel in the graph.

    Raises
    ------
    TypeError, ValueError
        At once, for unknown chunk sizes, shapes that do not match, or a bad type or option.

    Examples
    --------
    >>> import dask.array as da, ozblas.dask
    >>> x = da.from_array([1e16, 1, -1e16], chunks=2)
    >>> float(ozblas.dask.matmul(x, da.ones(3), slices="exact"))
    1.0
    """
    settings = resolve(options)
    check_labels(a, b)
    a, b = as_dask_array("a", a), as_dask_array("b", b)
    product_shape(a.shape, b.shape)
    dtype = np.result_type(a.dtype, b.dtype)
    job = Job(settings, a.shape[-1], dtype)
    if dtype.kind in "fc":
        route_by_shape(1, 1, job.terms, job.single, settings)  # so that an rtol out of reach fails now
    result = _product(job, a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b)
    return result[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)]
