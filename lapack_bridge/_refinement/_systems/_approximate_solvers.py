"""Ways to solve M y = r roughly, cheapest first. No result depends on which of them is used."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, get_blas_funcs, get_lapack_funcs

from ..._arithmetic._exact import Exact
from ..._arithmetic._floats import Floats, log_largest, magnitudes, shifted, strips
from ..._arithmetic._lazy import Matrix
from ..._arithmetic._products import matmul
from ..._blocked._assumed_structure import detected, factored
from ..._call._job import Job

_InFloats = Callable[[np.ndarray, float], np.ndarray]
"""Takes a residual, and by how many bits it should fall."""

# A float32 factorization saves more than its extra steps cost from this order on, for a few right-hand sides.
_LEAST_SINGLE_ORDER, _ROWS_FOR_A_SINGLE_SIDE = 1200, 400

# Each round of preconditioning gains about 45 bits of the condition number, at a rising cost.
_MOST_PRECONDITIONING_WORK = 3e13


@dataclass
class Solver:
    solve: Callable[[Exact, Floats, float, float], Exact]
    """Takes a residual, the same as floats, the floor to which it is known, and by how many bits it should fall."""
    margin: float = 0.0
    """How many bits below its goal a residual must be known."""


def noise(rows: int, columns: int) -> np.ndarray:
    """Numbers that are uniform in [-1, 1], and the same in every call and every version of NumPy."""
    bits = np.random.PCG64(2**31 - 1).random_raw(rows * columns) >> np.uint64(11)
    return (bits * 2.0**-52 - 1.0).reshape(columns, rows).T


def _correction(array: np.ndarray, exponent: int) -> Exact:
    if not np.isfinite(array).all():
        raise LinAlgError
    return Exact.shortened(array, exponent)


def _of_floats(in_floats: _InFloats, exponent: int) -> Solver:
    """A solver from one for M 2^-exponent."""

    def solve(_: Exact, floats: Floats, __: float, bits: float) -> Exact:
        array, own = floats.common()
        return _correction(in_floats(array, bits), own - exponent)

    return Solver(solve)


def _by_parts(in_floats: _InFloats, a: np.ndarray) -> _InFloats:
    """Let a real matrix take complex right-hand sides."""

    def solve(r: np.ndarray, bits: float) -> np.ndarray:
        if r.dtype == a.dtype or a.dtype.kind == "c":
            return in_floats(r.astype(a.dtype, copy=False), bits)
        return np.ascontiguousarray(in_floats(np.ascontiguousarray(r).view(float), bits)).view(complex)

    return solve


def _column_major(a: np.ndarray) -> tuple[np.ndarray, int]:
    """The matrix or its transpose, whichever LAPACK takes without reordering, and which of them it is."""
    return (a, 0) if a.flags.f_contiguous else (a.T, 1)


def _lu(a: np.ndarray, overwrite: bool = False) -> _InFloats:
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (a,))
    matrix, trans = _column_major(a)
    factors, pivots, info = getrf(matrix, overwrite_a=overwrite)
    if info:
        raise LinAlgError
    return lambda r, _: getrs(factors, pivots, r, trans=trans)[0]


def _single_lu(a: np.ndarray, job: Job | None = None) -> _InFloats:
    """A float32 factorization, with the classical refinement in float64 that makes it as good as one in that."""
    matrix, trans = _column_major(a)
    single = np.empty(a.shape, np.complex64 if a.dtype.kind == "c" else np.float32, order="F")

    def convert(columns: slice) -> None:
        with np.errstate(all="ignore"):
            single[:, columns] = matrix[:, columns]

    if job is None:
        convert(slice(None))
    else:
        job.panels.crew.share(convert, len(a), 256)
    rough, (gemv, gemm) = (
        _lu(single.T if trans else single, overwrite=True),
        get_blas_funcs(("gemv", "gemm"), (a,)),
    )

    def step(r: np.ndarray) -> np.ndarray:
        shift = np.frexp(magnitudes(r).max(axis=0))[1]
        return shifted(rough(shifted(r, -shift).astype(single.dtype), 0).astype(a.dtype), shift)

    # One solve shows a condition number that is beyond float32, before any exact residual is spent on it.
    if (
        not log_largest(step(noise(len(a), 1).astype(a.dtype))) + log_largest(a[:: len(a) // 8 + 1])
        < 20 - math.log2(len(a)) / 2
    ):
        raise LinAlgError

    def solve(r: np.ndarray, bits: float) -> np.ndarray:
        y = change = step(r)
        while bits > 12:
            if r.shape[1] == 1:
                rest = gemv(-1.0, matrix, y[:, 0], 1.0, r[:, 0], trans=trans)[:, None]
            else:
                rest = gemm(-1.0, matrix, y, 1.0, r, trans_a=trans)
            before, change = log_largest(change), step(rest)
            gain, is_first, y = before - log_largest(change), before == log_largest(y), y + change
            if is_first and not gain > 3:
                raise LinAlgError  # it would take longer than a factorization in float64
            if not gain > 3 or before - 2 * gain < log_largest(y) - min(bits, 36):
                break
        return y

    return solve


def _on_ozblas(job: Job, a: np.ndarray) -> _InFloats:
    in_place = factored(job, job.xp.asarray(a), "general")

    def solve(r: np.ndarray, _: float) -> np.ndarray:
        y = job.working(job.xp.asarray(r))
        in_place(y, False)
        return job.panels.to_host(y)

    return solve


def _substitution(a: np.ndarray, lower: bool) -> _InFloats:
    (trtrs,), (matrix, trans) = get_lapack_funcs(("trtrs",), (a,)), _column_major(a)
    if not a.diagonal().all():
        raise LinAlgError
    return lambda r, _: trtrs(matrix, r, lower=lower != trans, trans=trans)[0]


def _by_inverse(a: np.ndarray) -> _InFloats:
    inverse = np.linalg.inv(a)
    return lambda r, _: inverse @ r


def _lifted_inverse(a: np.ndarray, level: float) -> np.ndarray:
    """The inverse of `a` plus noise of this relative size, of which each row is a stable solution."""
    top = max(log_largest(a), -900)
    lifted = a.T + noise(*a.shape) * (2.0**top * level)
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (a,))
    factors, pivots, info = getrf(lifted)
    if not info and log_largest(factors) < max(top, 0) + 8:
        return getrs(factors, pivots, np.eye(len(a), dtype=a.dtype, order="F"), overwrite_b=True)[0].T
    q, r = np.linalg.qr(lifted)  # in which no pivots can grow
    least = 2.0 ** log_largest(r) * level / 16
    np.fill_diagonal(r, np.where(abs(r.diagonal()) < least, least, r.diagonal()))
    return _substitution(r, lower=False)(q.conj().T, 0).T


def _preconditioned(matrix: Matrix, left: Exact, inner: Solver) -> Solver:
    """A solver for M from one for `left` M."""

    def solve(residual: Exact, _: Floats, floor: float, bits: float) -> Exact:
        floor += left.top
        residual = matmul(left, residual.compact(), floor)
        return inner.solve(residual, residual.floats(floor), floor, bits)

    return Solver(solve, max(0.0, left.top + matrix.top) + 45)


def _floats_of(matrix: Matrix) -> tuple[np.ndarray, int]:
    return matrix.to(matrix.top - 80).rough


def _is_single_safe(a: np.ndarray) -> bool:
    """Whether float32 is unlikely to meet subnormal numbers, which many CPUs are slow at, judged from a few rows."""
    sample = magnitudes(a[:: max(1, len(a) // 8)])
    return all(
        ((x == 0) | (x > 2.0**-60)).all() and x.max() < 2.0**30
        for x in (sample[s] for s in strips(sample.shape))
    )


def plain_solvers(job: Job, matrix: Matrix, sides: int) -> Iterator[Solver]:
    """Solvers that work in floating point, for this many right-hand sides."""
    a, exponent = _floats_of(matrix)
    n, structure = len(a), detected(np, a)
    makers: list[Callable[[], _InFloats]] = []
    if structure != "general":
        makers.append(lambda: _substitution(a, structure == "lower"))
    elif job.is_trial or job.xp is not np:
        makers.append(lambda: _on_ozblas(job, a))
    elif n >= max(_LEAST_SINGLE_ORDER, _ROWS_FOR_A_SINGLE_SIDE * sides) and _is_single_safe(a):
        makers.append(lambda: _single_lu(a, job))
    elif 2 * sides >= n:
        makers.append(lambda: _by_inverse(a))
    for make in (*makers, lambda: _lu(a)):
        try:
            yield _of_floats(_by_parts(make(), a), exponent)
        except LinAlgError:
            continue


def preconditioned_solvers(matrix: Matrix, sides: int) -> Iterator[Solver]:
    """Rump's method: an inverse R that has no correct digit still makes R M better conditioned than M.

    Each round multiplies R by such an inverse of R M. The matrix must be regular.
    """
    (array, exponent), left, work, n = _floats_of(matrix), None, 0.0, matrix.shape[0]
    for round_ in range(1, 400):
        work += 20.0 * round_ * n**3
        if work > _MOST_PRECONDITIONING_WORK and round_ > 3:
            return
        factor = _correction(_lifted_inverse(array, 2.0**-50), -exponent)
        floor = -matrix.top - 64 - n.bit_length()
        left = factor if left is None else matmul(factor, left, floor).compact(floor)
        array, exponent = matmul(left, matrix, -60).floats(-60).common()
        try:
            in_floats = _by_inverse(array) if 2 * sides >= n else _lu(array)
        except LinAlgError:
            continue
        if log_largest(in_floats(noise(n, 1).astype(array.dtype), 0)) + log_largest(array) < 40:
            yield _preconditioned(matrix, left, _of_floats(_by_parts(in_floats, array), exponent))
