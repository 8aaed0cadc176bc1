"""Operations that let one algorithm serve real and complex arrays.

NumPy's complex products, quotients and absolute values round differently on different CPUs. Where such a
value would reach a result, it is computed from the real and imaginary parts instead.
"""

from __future__ import annotations

from typing import Any, TypeAlias

Array: TypeAlias = Any
"""A NumPy or a CuPy array."""


def is_complex(a: Array) -> bool:
    return bool(a.dtype.kind == "c")


def parts(a: Array) -> tuple[Array, ...]:
    """Views of the real and the imaginary part, or a real array alone."""
    return (a.real, a.imag) if is_complex(a) else (a,)


def conjugated(a: Array) -> Array:
    """The complex conjugate: a new array if `a` is complex, and `a` itself if it is real."""
    return a.conj() if is_complex(a) else a


def adjoint(a: Array) -> Array:
    """The conjugate transpose: a new array if `a` is complex, and a view if it is real."""
    return conjugated(a).T


def conjugate(a: Array) -> None:
    """Replace `a` by its complex conjugate."""
    for imaginary in parts(a)[1:]:
        imaginary *= -1.0


def scale(a: Array, factors: Array | float) -> Array:
    """Multiply `a` by real factors in place, and return it."""
    for part in parts(a):
        part *= factors
    return a


def reciprocal(z: Array) -> Array:
    """1 / z, for numbers whose squares neither overflow nor underflow."""
    return scale(z.conj(), 1.0 / (z.real * z.real + z.imag * z.imag)) if is_complex(z) else 1.0 / z
