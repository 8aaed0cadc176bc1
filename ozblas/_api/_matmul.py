"""`numpy.matmul`'s rules: vectors, stacks, result types and `out`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from _ozblas_host.wide_types import is_wide

from .. import _engine
from .._engine import _record
from .._model import _state
from .._model._arrays import Array, Host
from .._model._protocol import Backend
from .._model._settings import Settings
from .._model._update import Update
from .._planning._route import Route, route_by_shape
from .._tiles._operand import Operand
from . import _gram
from ._arguments import FLOAT64, as_array, converted, is_plain, is_plain_matrix, on_device
from ._backends import select_backend
from ._complex import complex_update, expanded, interleaved, unprepared
from ._device import follows_arrays
from ._gemm import gemm
from ._half import to_half
from ._integers import engine_pays, integer_product
from ._mistakes import check_labels
from ._options import check_rtol, resolve
from ._prepare import Prepared, as_operand
from ._wide_types import wide_product, without_fine_rtol

Shape = tuple[int, ...]


def product_shape(a: Shape, b: Shape) -> tuple[Shape, Shape]:
    """The shape of the stack of products, and that of one product."""
    for name, shape in (("a", a), ("b", b)):
        if not shape:
            raise ValueError(f"{name} is a scalar, and matmul needs at least one dimension; use * to scale")
    mismatch = "cannot multiply a of shape {} by b of shape {}: {}".format
    if a[-1] != (rows := b[-2:][0]):
        raise ValueError(mismatch(a, b, f"a has {a[-1]} columns and b has {rows} rows"))
    try:
        stack = a[:-2] if a[:-2] == b[:-2] else np.broadcast_shapes(a[:-2], b[:-2])
    except ValueError:
        raise ValueError(mismatch(a, b, f"the stacks {a[:-2]} and {b[:-2]} do not broadcast")) from None
    return stack, a[-2:-1] + b[-2:][1:]


def is_single(dtype: np.dtype[Any], settings: Settings) -> bool:
    """Whether a result of this floating type is rounded to float32, which the tolerance must then allow."""
    single = dtype.char in "efF"
    if single and settings.rtol is not None:
        check_rtol(settings.rtol, single=True)
    return single


def is_exact_half(dtype: np.dtype[Any], settings: Settings) -> bool:
    return dtype.char == "e" and settings.slices == "exact"


def _float64(x: Array) -> Array:
    return x if is_plain(x) else converted(x, FLOAT64)


def real_rows(xp: Any, a: Array, b: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """Two float64 stacks with k last, such that ``x @ y.T`` holds the parts of ``a @ b``."""
    if dtype.kind == "c":
        return interleaved(xp, a), expanded(xp, b)
    return _float64(a), _float64(b).swapaxes(-1, -2)


def from_parts(parts: Array, dtype: np.dtype[Any]) -> Array:
    """The product of `real_rows` as an array of `dtype`."""
    return converted(parts.view(np.complex128) if dtype.kind == "c" else parts, dtype, copy=False)


def member(stack: Shape, index: Shape) -> Shape:
    """The index into `stack` that broadcasts to `index`."""
    return tuple(i % size for i, size in zip(index[len(index) - len(stack) :], stack, strict=True))


def _all_dots(backend: Backend, x: Array, y: Array, update: Update, route: Route) -> None:
    """Hands the back end whole stacks, as long as they can be made without copies for broadcasting."""
    xp, c = backend.xp, update.c
    if all(z.shape[:-2] == c.shape[:-2] or math.prod(z.shape[:-2]) == 1 for z in (x, y)):
        x, y, c = (z.reshape(math.prod(z.shape[:-2]), *z.shape[-2:]) for z in (x, y, c))
    stack = c.shape[:-2]
    x, y = (z if z.shape[:-2] == stack else xp.broadcast_to(z, stack + z.shape[-2:]) for z in (x, y))
    x, y, c = (z.swapaxes(stack.index(max(stack)), -3) for z in (x, y, c))
    for index in np.ndindex(c.shape[:-3]):
        _engine.run_dots(backend, x[index], y[index], update._replace(c=c[index]), route)


def pairs(stack: Shape, x: Any, y: Any) -> Iterator[tuple[Shape, Operand, Operand]]:
    """The operands at each index of two stacks, or of single operands. One that recurs is scanned only once."""
    kept: dict[tuple[int, Shape], Operand] = {}

    def operand(side: int, z: Any, index: Shape) -> Operand:
        if isinstance(z, Operand):
            return z
        if z.shape[:-2] == stack:
            return Operand(z[index])
        own = member(z.shape[:-2], index)
        return kept.setdefault((side, own), Operand(z[own]))

    return ((index, operand(0, x, index), operand(1, y, index)) for index in np.ndindex(stack))


def _stack_product(backend: Backend, x: Any, y: Any, update: Update, settings: Settings) -> None:
    """Runs `update` for the rows of two stacks, or of single operands."""
    rows, columns = (z.x if isinstance(z, Operand) else z for z in (x, y))
    (m, n), k = update.c.shape[-2:], rows.shape[-1]
    if (route := route_by_shape(m, n, k, update.single, settings)) and not _record.is_open():
        _all_dots(backend, rows, columns, update, route)
        return
    for index, left, right in pairs(update.c.shape[:-2], x, y):
        part = update._replace(c=update.c[index])
        if update.beta:
            _engine.run(backend, left, right, part, settings)
        else:
            _gram.run(backend, left, left if x is y else right, part, settings)


def _exact_half(backend: Backend, x: Array, y: Array, c: Array, settings: Settings) -> Array:
    """The product rounded once to float16. `c` is a float64 array of its shape, and is overwritten."""

    def remainder() -> Host:
        _stack_product(backend, x, y, Update(1.0, -1.0, c), settings)
        return backend.to_host(c)

    _stack_product(backend, x, y, Update(1.0, 0.0, c), settings)
    return backend.from_host(to_half(backend.to_host(c).copy(), remainder))


def _integers(
    backend: Backend, a: Array, b: Array, stack: Shape, dtype: np.dtype[Any], settings: Settings
) -> Array:
    if backend.xp is not np or not engine_pays(a, b):
        return backend.xp.matmul(a, b)
    if not stack:
        return integer_product(backend, a, b, dtype, settings)
    result = np.empty((*stack, a.shape[-2], b.shape[-1]), dtype)
    for index in np.ndindex(stack):
        left, right = (z[member(z.shape[:-2], index)] for z in (a, b))
        integer_product(backend, left, right, dtype, settings, result[index])
    return result


def _complex(
    backend: Backend, a: Array, b: Array, stack: Shape, dtype: np.dtype[Any], settings: Settings
) -> Array:
    (m, k), n = a.shape[-2:], b.shape[-1]
    update = Update(1.0, 0.0, backend.xp.empty((*stack, m, 2 * n)), is_single(dtype, settings))
    if stack and route_by_shape(m, 2 * n, 2 * k, update.single, settings):  # small matrices go in one call
        _stack_product(backend, *real_rows(backend.xp, a, b, dtype), update, settings)
    else:
        for index in np.ndindex(stack):
            left, right = (z[member(z.shape[:-2], index)] for z in (a, b))
            complex_update(backend, 1.0, (left, right), 0.0, update._replace(c=update.c[index]), settings)
    return from_parts(update.c, dtype)


def product(a: Any, b: Any, stack: Shape, dtype: np.dtype[Any], settings: Settings) -> Array:
    """``a @ b`` in a new array, for matrices or stacks that have been checked. Either may be prepared."""
    given = unprepared(a), unprepared(b)
    if dtype.itemsize > 8 and is_wide(dtype):
        return wide_product(*given, stack, dtype, settings)
    backend = select_backend(settings, *given)
    gram = dtype.kind == "f" and _gram.is_gram(*given)
    left = backend.from_host(given[0])
    right = left.swapaxes(-1, -2) if gram else backend.from_host(given[1])
    if dtype.kind in "biu":
        result = _integers(backend, left, right, stack, dtype, settings)
    elif dtype.kind == "c":
        result = _complex(backend, left, right, stack, dtype, settings)
    else:
        x, y = (_float64(left),) * 2 if gram else real_rows(backend.xp, left, right, dtype)
        c = backend.xp.empty((*stack, x.shape[-2], y.shape[-2]))
        if type(a) is Prepared:
            x = as_operand("a", a, False).moved(backend)
        if type(b) is Prepared:
            y = x if gram else as_operand("b", b, True).moved(backend)
        if is_exact_half(dtype, settings):
            c = _exact_half(backend, x, y, c, settings)
        else:
            _stack_product(backend, x, y, Update(1.0, 0.0, c, is_single(dtype, settings)), settings)
        result = from_parts(c, dtype)
    if dtype.kind in "fc" and (observer := _state.observer.get()):
        for index in np.ndindex(stack):
            pair = (z[member(z.shape[:-2], index)] for z in (left, right))
            observer(1.0, *pair, 0.0, None, result[index], None)
    return result if any(map(on_device, given)) else backend.to_host(result)


def _check_out(out: Any, stack: Shape, core: Shape, dtype: np.dtype[Any]) -> None:
    if not (isinstance(out, np.ndarray) or on_device(out)):
        raise TypeError(f"out must be a NumPy or CuPy array, got a {type(out).__name__}")
    if not np.can_cast(dtype, out.dtype, "same_kind"):
        raise TypeError(f"out has dtype {out.dtype}, to which the rule 'same_kind' does not cast {dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only; pass an array that can be written, or leave it out")
    # The factors broadcast to out's stack, from which leading axes of length 1 may be missing.
    split = out.ndim - len(core)
    sizes = zip(reversed(stack), (*reversed(out.shape[:split]), *[1] * len(stack)), strict=False)
    if split < 0 or out.shape[split:] != core or any(size not in (1, own) for size, own in sizes):
        raise ValueError(f"out has shape {out.shape}, but the product has shape {stack + core}")


@follows_arrays
def matmul(a: Any, b: Any, out: Any = None, **options: Any) -> Any:
    """The matrix product ``a @ b``, by the rules of `numpy.matmul`.

    Parameters
    ----------
    a, b : array_like or the result of `prepare`
        Of shapes (..., m, k) and (..., k, n), whose leading axes broadcast. A vector counts as a row on the
        left and as a column on the right, and the result lacks that axis.
    out : array, optional
        Receives the result, cast by the rule "same_kind", and is returned. It may overlap `a` or `b`.
    **options
        As for `dgemm`.

    Returns
    -------
    array or scalar
        Of NumPy's result type. The contract covers float32, float64, complex64 and complex128. A float16
        result is rounded once under "exact", and is otherwise the float32 one rounded again. Integers and
        booleans get exactly NumPy's result, wrap-around included, whatever the options. Long double, complex long
        double and numpy-quaddtype's quad results are correctly rounded, whatever the options.

    Raises
    ------
    TypeError, ValueError
        For an argument of the wrong kind, shape or value. `out` is then untouched.

    Examples
    --------
    >>> import numpy as np, ozblas
    >>> ozblas.matmul([[1e16, 1, -1e16], [1, 2, 3]], np.ones(3), slices="exact")
    array([1., 6.])
    >>> ozblas.matmul(np.ones((5, 2, 3), np.float32), np.ones((3, 4), np.complex64)).shape
    (5, 2, 4)
    """
    settings = resolve(without_fine_rtol(options, a, b) if "rtol" in options else options)
    matrices = (
        is_plain_matrix(a) and is_plain_matrix(b) and a.shape[1] == b.shape[0] and not _gram.is_gram(a, b)
    )
    if matrices and (out is None or (is_plain_matrix(out) and out.flags.forc)):
        if out is not None and not (out.shape == (a.shape[0], b.shape[1]) and out.flags.writeable):
            _check_out(out, (), (a.shape[0], b.shape[1]), FLOAT64)
        return gemm(1.0, Operand(a), Operand(b.T), 0.0, out, True, settings)

    check_labels(a, b)
    a, b = (x if type(x) is Prepared else as_array(name, x, wide=True) for name, x in (("a", a), ("b", b)))
    stack, core = product_shape(a.shape, b.shape)
    dtype = np.result_type(unprepared(a).dtype, unprepared(b).dtype)
    if type(out) is tuple and len(out) == 1:
        (out,) = out
    if out is not None:
        _check_out(out, stack, core, dtype)
    a, b = a[None] if len(a.shape) == 1 else a, b[:, None] if len(b.shape) == 1 else b
    result = product(a, b, stack, dtype, settings).reshape(stack + core)
    if out is None:
        return result if result.ndim else result[()]
    if on_device(out) != on_device(result):
        backend = select_backend(settings, out, result)
        result = backend.from_host(result) if on_device(out) else backend.to_host(result)
    out[...] = converted(result, out.dtype, copy=False) if on_device(out) else result
    return out
