"""One call of a public routine: its arrays, block size, progress, and the products it sends to ozblas."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import issparse

import ozblas
from _ozblas_host.wide_types import is_wide

from .._panels._complex_parts import Array, adjoint, is_complex
from .._panels._device_panels import DevicePanels
from .._panels._host_lapack import configured
from .._panels._host_panels import Panels

Progress: TypeAlias = Callable[[float], object] | None

# A product pays for encoding its operands and decoding its result, which narrower ones do not earn back.
# Panels and triangles are halved down to this width and then left to LAPACK.
LEAF = 256

# The widest default step of a two-sided reduction. Its update is twice as deep, and its panel costs more the
# wider it is.
_REDUCTION_STEP = LEAF // 2

# Within a step of a reduction, rounding errors have the size that the trailing matrix had when the step began.
# That matters where the matrix shrinks quickly: if it is graded, or of low rank. So, as in LAPACK, the last
# columns are reduced one by one, and a graded matrix takes narrow steps before that.
_UNBLOCKED = 128
_GRADED_STEP = 32

# The widest default step of LU and Cholesky, by which the cost of decoding has all but vanished.
ELIMINATION_STEP = 2048

# The threads that copy a matrix into column order take at least this many columns each.
_COPIED_COLUMNS = 256

# This many strips cover a triangle and an eighth more. Each strip encodes the left operand again.
_STRIPS = 8


@dataclass
class Job:
    panels: Panels
    block_size: int | None
    progress: Progress
    is_trial: bool = False
    """Whether the caller chose the slices or the scheme, and so wants products even in a small matrix."""
    refines: bool = False
    """Whether the result is to be correctly rounded. Arguments of a type wider than float64 then keep it."""
    expected: float = 0.0
    """Roughly how many operations the products of this call will add up to."""
    done: float = 0.0
    reported: float = 0.0
    """The last fraction given to `progress`. It never falls, although refinement can raise `expected`."""
    _finite: list[Array] = field(default_factory=list)

    @property
    def xp(self) -> Any:
        return self.panels.xp

    def block(self, n: int, limit: int) -> int:
        """The width of a step: the caller's, or about a quarter of n, from 16 up to `limit`."""
        return self.block_size or min(limit, 16 * max(1, -(-n // 64)))

    def reduction_steps(self, n: int, graded: bool) -> tuple[list[tuple[int, int]], int]:
        """The ranges of columns in the blocked steps of a two-sided reduction, and the first one they leave."""
        width, stop = self.block(n, _REDUCTION_STEP), n
        if self.block_size is None and not self.is_trial:
            width, stop = _GRADED_STEP if graded else width, n - _UNBLOCKED
        steps = [(j, min(j + width, n)) for j in range(0, stop, width)]
        return steps, steps[-1][1] if steps else 0

    def array(self, value: Any, name: str, check_finite: bool, ndim: tuple[int, ...] = (2,)) -> Array:
        """The argument `name` as a float64 or complex128 array, which may still be the caller's."""
        if issparse(value) or np.ma.isMaskedArray(value):
            how = ".toarray()" if issparse(value) else ".filled(value)"
            raise ValueError(f"{name} is a {type(value).__name__}; pass a dense array, such as {name}{how}")
        a = self.xp.asarray(value)
        if a.dtype.kind not in "biufc" and not is_wide(a.dtype):
            raise ValueError(f"{name} has dtype {a.dtype}; lapack_bridge takes real numbers and complex ones")
        if a.ndim not in ndim:
            expected = " or ".join(f"{rank}-D" for rank in ndim)
            raise ValueError(f"{name} has shape {a.shape}; expected a {expected} array")
        if not (self.refines and is_wide(a.dtype)):
            a = a.astype(np.complex128 if is_complex(a) else np.float64, copy=False)
        if check_finite and not self.is_finite(a):
            raise ValueError(f"array must not contain infs or NaNs, but {name} does")
        return a

    def is_finite(self, a: Array) -> bool:
        """Refinement, which asks twice and changes no argument, gets the second answer for free."""
        if any(a is known for known in self._finite):
            return True
        if (verdict := self.panels.is_finite(a)) and self.refines:
            self._finite.append(a)
        return verdict

    def matrix(self, value: Any, check_finite: bool) -> Array:
        """The argument of `det` or `lu`, for which SciPy has errors of their own."""
        if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc" and not is_wide(value.dtype):
            raise TypeError(f"a has dtype {value.dtype}, which cannot be cast to float64 or complex128")
        a = self.array(value, "a", check_finite, ndim=(0, 1, 2))
        if a.ndim < 2:
            raise ValueError(f"a has shape {a.shape}; it must be at least two-dimensional")
        return a

    def square(self, value: Any, name: str, check_finite: bool) -> Array:
        a = self.array(value, name, check_finite)
        if a.shape[0] != a.shape[1]:
            raise ValueError(f"{name} has shape {a.shape}; expected a square matrix")
        return a

    def right_side(self, value: Any, a: Array, check_finite: bool) -> Array:
        b = self.array(value, "b", check_finite, ndim=(1, 2))
        if len(b) != len(a):
            raise ValueError(f"shapes of a {a.shape} and b {b.shape} are incompatible: their rows must agree")
        return b

    def alike(self, *arrays: Array) -> tuple[Array, ...]:
        """The arrays as they are, or all of them as complex if one is. Refinement takes them as they are."""
        if self.refines:
            return arrays
        dtype = np.complex128 if any(map(is_complex, arrays)) else np.float64
        return tuple(a.astype(dtype, copy=False) for a in arrays)

    def unrefined(self, *arrays: Array) -> tuple[Array, ...]:
        """Give up refinement, and return the arrays as the blocked algorithms need them."""
        self.refines = False
        return self.alike(*arrays)

    def working(self, a: Array, overwrite: bool = False) -> Array:
        """A column-major array to work in: `a` itself where that is allowed and possible, or a copy."""
        if overwrite and a.flags.f_contiguous and (self.xp is not np or a.flags.behaved):
            return a
        if self.xp is not np or a.ndim < 2 or a.strides[0] <= a.strides[1]:
            return a.copy(order="F")
        copy = np.empty(a.shape, a.dtype, order="F")
        rows = max(64, 2**15 // max(1, min(a.shape[1], _COPIED_COLUMNS)))

        def transpose(piece: slice) -> None:
            for i in range(0, len(a), rows):  # NumPy transposes twice as fast in tiles that stay in cache
                copy[i : i + rows, piece] = a[i : i + rows, piece]

        self.panels.crew.share(transpose, a.shape[1], max(_COPIED_COLUMNS, 2**19 // max(1, len(a))))
        return copy

    def gemm(self, alpha: float, a: Array, b: Array, c: Array | None = None) -> Array:
        """alpha a b, added to `c` in place if that is given."""
        (m, k), n = a.shape, b.shape[1]
        beta = 0.0 if c is None else 1.0
        if c is None:
            c = self.xp.zeros((m, n), np.result_type(a.dtype, b.dtype), order="F")
        if m and n and k:
            (ozblas.zgemm if is_complex(c) else ozblas.dgemm)(alpha, a, b, beta, c)
            self.advance(2 * m * n * k)
        return c

    def syrk(self, alpha: float, a: Array, c: Array) -> None:
        """Add alpha a a^H to the lower triangle of c."""
        if a.size:
            (ozblas.zherk if is_complex(c) else ozblas.dsyrk)(alpha, a, 1.0, c, lower=1)
            self.advance(len(a) * a.size)

    def syr2k(self, alpha: float, a: Array, b: Array, c: Array) -> None:
        """Add alpha (a b^H + b a^H) to the lower triangle of c. The other triangle may be overwritten."""
        if not is_complex(c):
            ozblas.dsyr2k(alpha, a, b, 1.0, c, lower=1)
            self.advance(2 * len(a) * a.size)
            return
        # ozblas has no zher2k, so the triangle is covered by strips of columns.
        left, right = self.xp.concatenate([a, b], axis=1), adjoint(self.xp.concatenate([b, a], axis=1))
        width = max(LEAF, -(-len(c) // _STRIPS))
        for j in range(0, len(c), width):
            self.gemm(alpha, left[j:], right[:, j : j + width], c[j:, j : j + width])

    def advance(self, operations: int) -> None:
        self.done += operations
        if self.progress is not None:
            self.reported = max(self.reported, 0.99 * self.done / max(self.expected, self.done))
            self.progress(self.reported)


def columns(b: Array) -> Array:
    """A view of one or many right-hand sides as a matrix."""
    return b[:, None] if b.ndim == 1 else b


def _checked_block_size(block_size: Any) -> int | None:
    if block_size is None:
        return None
    message = f"block_size is {block_size!r}; expected a positive integer or None"
    if isinstance(block_size, bool) or not isinstance(block_size, int | np.integer):
        raise TypeError(message)
    if block_size < 1:
        raise ValueError(message)
    return operator.index(block_size)


@contextmanager
def start(
    block_size: int | None, progress: Progress, options: dict[str, Any], refine: bool = False, **arrays: Any
) -> Iterator[Job]:
    """Check the common arguments, and put `options` and the device of `arrays` in force."""
    if progress is not None and not callable(progress):
        raise TypeError(f"progress is {progress!r}; expected a function of the fraction done, or None")
    job = Job(Panels(), _checked_block_size(block_size), progress, refines=bool(refine))
    with ExitStack() as stack:
        settings = stack.enter_context(configured(options))
        job.is_trial = settings.scheme != "auto" or not isinstance(settings.slices, str)
        stack.enter_context(np.errstate(all="ignore"))  # LAPACK is silent about overflow and NaN too
        cupy = sys.modules.get("cupy")
        on_device = {name: a for name, a in arrays.items() if cupy and isinstance(a, cupy.ndarray)}
        if on_device:
            first, device = next((name, a.device) for name, a in on_device.items())
            for name, a in arrays.items():
                if a is not None and (name not in on_device or a.device.id != device.id):
                    raise ValueError(f"{first} is on GPU {device.id} and {name} is not; move it there")
            stack.enter_context(device)
            job.panels = DevicePanels(cupy)
        stack.callback(job.panels.crew.dismiss)
        yield job
    if progress is not None:
        progress(1.0)
