"""Stacks of matrices, as SciPy takes them: leading dimensions broadcast, and the results are stacked."""

from __future__ import annotations

import functools
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from scipy.linalg import LinAlgError

from .._panels._complex_parts import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])

Shape = tuple[int, ...]


def module_of(*values: Any) -> Any:
    """CuPy if one of the values is its array, and otherwise NumPy."""
    cupy = sys.modules.get("cupy")
    return cupy if cupy and any(isinstance(value, cupy.ndarray) for value in values) else np


def is_pair(value: Any) -> bool:
    """Whether `value` is what a factorization returned, (lu, piv) or (c, lower), and not a matrix of two rows."""
    if not (isinstance(value, tuple | list) and len(value) == 2):
        return False
    first, second = map(dimensions, value)
    return first >= 2 and first > second


def dimensions(value: Any) -> int:
    """How many dimensions an array has, or would have. Converting a long list only for that would be slow."""
    if isinstance(value, tuple | list):
        return 1 + (dimensions(value[0]) if value else 0)
    return value.ndim if hasattr(value, "ndim") else np.ndim(value)


def common_stack(**shapes: Shape) -> Shape:
    """The shape to which the leading dimensions of the named arguments broadcast."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"the stacks of {listed} cannot be broadcast to one shape") from None


class _Argument:
    """An array whose last `core` dimensions make one member of a stack."""

    def __init__(self, value: Any, core: int) -> None:
        self.array = value if module_of(value) is not np else np.asanyarray(value)
        split = max(0, self.array.ndim - core)
        self.stack, self.core = self.array.shape[:split], self.array.shape[split:]

    def member(self, index: Shape | None) -> Any:
        """The member at an index of the common stack. Without an index, a valid stand-in of the same shape."""
        if index is None:
            if not self.stack:
                return self.array
            xp = module_of(self.array)
            value = xp.eye(*self.core) if len(self.core) == 2 else xp.zeros(self.core)
            return value.astype(self.array.dtype)
        own = index[len(index) - len(self.stack) :]
        return self.array[tuple(i % size for i, size in zip(own, self.stack, strict=True))]


def _arguments(value: Any, core: int) -> list[_Argument]:
    if not is_pair(value):
        return [_Argument(value, core)]
    factors = _Argument(value[0], 2)
    is_flag = dimensions(value[1]) <= len(factors.stack)
    return [factors, _Argument(value[1], 0 if is_flag else 1)]


def _joined(results: list[Any], stack: Shape) -> Any:
    """One result with the structure of each of `results`, whose arrays have `stack` in front."""
    first = results[0]
    if isinstance(first, tuple):
        return tuple(_joined(list(parts), stack) for parts in zip(*results, strict=True))
    xp = module_of(first)
    arrays = [xp.asarray(result) for result in results]
    shape = arrays[0].shape
    if other := next((x.shape for x in arrays if x.shape != shape), None):
        raise ValueError(
            f"the matrices of the stack give results of shapes {shape} and {other}, which cannot be stacked; "
            "pass them one at a time"
        )
    return xp.concatenate([x[None] for x in arrays])[: math.prod(stack)].reshape((*stack, *shape))


def in_member(error: LinAlgError, index: Shape) -> LinAlgError:
    """The same error, naming the matrix of the stack that caused it."""
    return LinAlgError(f"{error} (matrix {list(index)} of the stack)")


def _over_stack(function: Callable[..., Any], call: inspect.BoundArguments, cores: dict[str, int]) -> Any:
    given = call.arguments
    parts = {
        name: _arguments(given[name], core) for name, core in cores.items() if given.get(name) is not None
    }
    stack = common_stack(**{name: part[0].stack for name, part in parts.items()})
    count, progress = math.prod(stack), given.get("progress")
    # A member that is broadcast is needed again, so none may be overwritten.
    given.update({name: False for name in given if name.startswith("overwrite_")})
    results: list[Any] = []
    if callable(progress):
        given["progress"] = lambda done: progress((len(results) + done) / max(1, count))
    # An empty stack gets the shapes and types of its results from one stand-in.
    for index in np.ndindex(stack) if count else [None]:
        for name, part in parts.items():
            members = tuple(argument.member(index) for argument in part)
            given[name] = members if len(members) == 2 else members[0]
        try:
            results.append(function(*call.args, **call.kwargs))
        except LinAlgError as error:
            raise in_member(error, index or ()) from None
    return _joined(results, stack)


def _is_stack(value: Array, core: int) -> bool:
    return value is not None and (dimensions(value[0]) > 2 if is_pair(value) else dimensions(value) > core)


def stacked(shortcut: Callable[..., Any] | None = None, /, **cores: int) -> Callable[[_Function], _Function]:
    """Let a routine take stacks for its first arguments, which are named with their numbers of dimensions.

    A right-hand side counts as 2: it is a vector only if it has one dimension in all. An argument may also be
    the pair that a factorization returned. A `shortcut` takes the routine's arguments. It is tried on the whole
    stack and then on each member, and returns None for what it leaves to the routine.
    """

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)

        def member(*args: Any, **keywords: Any) -> Any:
            found = shortcut and shortcut(*args, **keywords)
            return function(*args, **keywords) if found is None else found

        @functools.wraps(function)
        def wrapper(*args: Any, **keywords: Any) -> Any:
            if shortcut and (found := shortcut(*args, **keywords)) is not None:
                return found
            given = {**dict(zip(cores, args, strict=False)), **keywords}
            if any(_is_stack(given.get(name), core) for name, core in cores.items()):
                return _over_stack(member, signature.bind(*args, **keywords), cores)
            return function(*args, **keywords)

        return cast(_Function, wrapper)

    return decorate
