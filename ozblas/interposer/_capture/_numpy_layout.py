"""Finds the places in NumPy that the compiled loops exchange, and checks each structure before following it."""

from __future__ import annotations

import ctypes
import importlib
import sys
import types
from typing import Any

import numpy as np

#: `enum Routine` of csrc/loops/stack.hpp.
ROUTINES = "matmul", "vecdot", "matvec", "vecmat", "dot", "inner", "vdot"

# The order of a loop's sizes and steps follows from its ufunc's signature. NumPy 1 has only matmul.
_SIGNATURES = {
    "matmul": "(n?,k),(k,m?)->(n?,m?)",
    "vecdot": "(n),(n)->()",
    "matvec": "(m,n),(n)->(m)",
    "vecmat": "(n),(n,m)->(m)",
}
# Those of NumPy 1 and 2, which csrc/loops/numpy_api.hpp describes.
_BINARY_INTERFACES = 0x0100_0009, 0x0200_0000
_WORD = ctypes.sizeof(ctypes.c_void_p)
_HAS_VECTORCALL = 1 << 11


class UnknownLayout(Exception):
    """NumPy or Python is not built as the compiled loops expect."""


def _require(condition: object, what: str) -> None:
    if not condition:
        raise UnknownLayout(what)


def _python_function(name: str, *arguments: Any) -> Any:
    """A function of Python's C interface that returns an address."""
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, *arguments)((name, ctypes.pythonapi))


def _word(address: int, index: int) -> int:
    return ctypes.c_size_t.from_address(address + index * _WORD).value


def _field(instance: object, index: int) -> int:
    """A word of an object, counted from the end of the header that all objects share."""
    return _word(id(instance) + object.__basicsize__, index)


def _tables(core: Any) -> list[int]:
    pointer = _python_function("PyCapsule_GetPointer", ctypes.c_char_p)
    tables = [pointer(getattr(core, name), None) for name in ("_ARRAY_API", "_UFUNC_API")]
    version = ctypes.PYFUNCTYPE(ctypes.c_uint)(_word(tables[0], 0))()
    _require(version in _BINARY_INTERFACES, f"its binary interface has the unknown version {version:#x}")
    return tables


def _entry(name: str, ufunc: np.ufunc) -> int:
    """The address of the ufunc's field that holds the function through which Python calls it."""
    _require(ufunc.signature == _SIGNATURES[name], f"{name} has the signature {ufunc.signature}")
    kind = type(ufunc)
    size, item_size, _, offset = (_field(kind, index) for index in range(2, 6))
    _require((size, item_size) == (kind.__basicsize__, kind.__itemsize__), "types have an unknown layout")
    _require(kind.__flags__ & _HAS_VECTORCALL and 0 < offset < size, f"{name} is called in an unknown way")
    _require(_word(id(ufunc) + offset, 0), f"{name} is called in an unknown way")
    return id(ufunc) + offset


def _definition(name: str, function: Any) -> int:
    """The address of the row in a method table that a built-in function was made from."""
    _require(type(function) is types.BuiltinFunctionType, f"{name} is not a built-in function")
    _require(_field(function, 1) == id(function.__self__), "built-in functions have an unknown layout")
    row = _field(function, 0)
    code = _python_function("PyCFunction_GetFunction")(function)
    _require(_word(row, 1) == code, "method tables have an unknown layout")
    return row


def _reports_errors(function: Any) -> bool:
    huge = np.full(2, np.finfo(np.longdouble).max)
    try:
        with np.errstate(over="raise"):
            function(huge, huge)
    except FloatingPointError:
        return True
    return False


def bind(loops: Any) -> None:
    """Tells the compiled module where NumPy's products are. It changes nothing in NumPy."""
    _require(sys.implementation.name == "cpython", "this Python is not CPython")
    package = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"
    core = importlib.import_module(f"{package}._multiarray_umath")
    loops.set_tables(*_tables(core))
    for number, name in enumerate(ROUTINES):
        found = getattr(core, name, None)
        if name not in _SIGNATURES:
            row = _definition(name, found)
            known = loops.bind_function(number, False, row, _reports_errors(found))
            _require(known, f"{name} takes its arguments in an unknown way")
        elif found is not None:
            loops.bind_ufunc(number, found, _entry(name, found))
    row = _definition("ndarray.dot", np.empty(0).dot)
    known = loops.bind_function(ROUTINES.index("dot"), True, row, _reports_errors(np.ndarray.dot))
    _require(known, "ndarray.dot takes its arguments in an unknown way")
