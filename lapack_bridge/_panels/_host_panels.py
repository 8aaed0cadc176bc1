"""The work of a blocked algorithm that is not a matrix product, done by the host's LAPACK."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ._complex_parts import Array as Array
from ._complex_parts import is_complex
from ._fortran import call, call_for_info, is_column_major, typed
from ._host_lapack import INT, one_thread
from ._thread_pool import Crew

# LU and QR factor a panel in strips of this many columns, if it has enough rows to keep several threads busy.
_STRIP = 64
_TALL = 1024

# QR applies up to this many reflectors one at a time, which rounds less than applying them as a block.
_NARROW = 16

# Handing a piece of work to a thread takes some tens of microseconds. These take some hundreds.
_PIECE_OPERATIONS = 2**24
_PIECE_EXCHANGES = 2**15
_PIECE_ENTRIES = 2**20
_PIECE_ROWS = 1024  # of a strip's update
_MOST_PIECES = 48  # of row exchanges: Python hands out more no faster than the threads finish them

# Each piece of a triangular solve reads the whole triangle, which this many columns pay for.
_FEWEST_COLUMNS = 128


def _exchange(rows: np.ndarray, pivots: np.ndarray, first: int, last: int, step: int = 1) -> None:
    """Exchange rows as pivots[first:last] say. The pivots count from 1."""
    call(typed("laswp", rows), rows.shape[1], rows, first + 1, last, pivots, step)


class Panels:
    """Panel operations on NumPy arrays.

    Matrices are arrays of `xp` and are changed in place. Pivots, reflector scalars and diagonals are NumPy
    arrays wherever the matrices live.
    """

    xp: Any = np

    # A triangular solve with fewer right-hand sides than this is bound by reading the triangle, which a
    # product would have to encode first.
    few_columns = 16

    def __init__(self) -> None:
        self.crew = Crew()

    def to_host(self, a: Array) -> np.ndarray:
        return a

    @contextmanager
    def visit(self, a: Array) -> Iterator[np.ndarray]:
        """`a` as a column-major host matrix, whose changes reach `a`."""
        host = self.to_host(a)
        if not is_column_major(host):
            host = np.array(host, order="F")
        yield host
        if host is not a:
            a[...] = self.xp.asarray(host)

    def is_finite(self, a: Array) -> bool:
        """Whether `a` holds no Inf and no NaN. A large matrix is checked in pieces that stay in cache."""
        if self.xp is not np or a.ndim != 2 or a.size <= _PIECE_ENTRIES:
            return bool(self.xp.isfinite(a).all())
        lines, verdicts = a if abs(a.strides[0]) >= abs(a.strides[1]) else a.T, []

        def check(piece: slice) -> None:
            verdicts.append(np.isfinite(lines[piece]).all())

        self.crew.share(check, len(lines), max(1, _PIECE_ENTRIES // lines.shape[1]))
        return all(verdicts)

    def _by_strips(
        self,
        n: int,
        width: int,
        factor: Callable[[slice], None],
        update: Callable[[slice, slice], None],
        update_together: Callable[[slice, slice], None] | None = None,
    ) -> None:
        """Factor n columns, `width` at a time. `update` applies a factored strip to a later one.

        One thread factors the next strip while the others update the rest. Before that, the next strip is
        updated by the same thread, or by all of them if there is an `update_together`.
        """

        def advance(strip: slice) -> None:
            if strip.start > done.stop or not update_together:
                update(done, strip)
            if strip.start == done.stop:
                factor(strip)

        factor(slice(0, min(n, width)))
        for j in range(width, n, width):
            done = slice(j - width, j)
            if update_together:
                update_together(done, slice(j, min(j + width, n)))
            self.crew.share(advance, n, width, start=j)

    def lu(self, a: Array) -> np.ndarray:
        """Factor a tall panel with partial pivoting; return the pivots, counted from 0."""
        m, n = a.shape
        pivots, width = np.empty(n, INT), _STRIP if m >= _TALL else n

        def factor(strip: slice) -> None:
            rest = panel[strip.start :, strip]
            call_for_info(typed("getrf", panel), *rest.shape, rest, pivots[strip])
            pivots[strip] += strip.start

        def update(done: slice, strip: slice, pieces: int = 1) -> None:
            _exchange(panel[:, strip], pivots, done.start, done.stop)
            left, u, rest = panel[done.stop :, done], panel[done, strip], panel[done.stop :, strip]
            call(typed("trsm", panel), "L", "L", "N", "U", *u.shape, 1.0, panel[done, done], u)

            def subtract(rows: slice) -> None:
                part = rest[rows]
                call(typed("gemm", panel), "N", "N", *part.shape, width, -1.0, left[rows], u, 1.0, part)

            if pieces == 1:
                subtract(slice(None))
            else:
                self.crew.share(subtract, len(rest), 64 * -(-len(rest) // (64 * pieces)))

        def catch_up(strip: slice) -> None:
            _exchange(panel[:, strip], pivots, strip.stop, n)

        with self.visit(a) as panel, one_thread():
            # Cutting the rows at multiples of 64 changes no bit of the pinned dgemm. It would change those of zgemm.
            pieces = 0 if is_complex(panel) else m // (2 * _PIECE_ROWS) * 2
            together = functools.partial(update, pieces=pieces) if pieces else None
            self._by_strips(n, width, factor, update, together)
            self.crew.share(catch_up, (n - 1) // width * width, width)
        return pivots - 1

    def swap_rows(self, a: Array, pivots: np.ndarray, reverse: bool = False) -> None:
        """Exchange rows i and pivots[i], for each i in turn."""
        if a.size:
            order = pivots.astype(INT) + 1, 0, len(pivots), -1 if reverse else 1
            width = max(16, _PIECE_EXCHANGES // max(1, len(pivots)), -(-a.shape[1] // _MOST_PIECES))
            with self.visit(a) as rows, one_thread():
                self.crew.share(lambda piece: _exchange(rows[:, piece], *order), a.shape[1], width)

    def cholesky(self, a: Array) -> int:
        """Factor the lower triangle; return 0, or the order of the first minor that is not positive."""
        with self.visit(a) as block, one_thread():
            return call_for_info(typed("potrf", block), "L", len(block), block)

    def solve(self, t: Array, b: Array, lower: bool, unit: bool) -> None:
        """Replace b by T^-1 b, for one triangle T of `t`."""
        self._with_triangle("trsm", t, b, lower, unit)

    def multiply(self, t: Array, b: Array, lower: bool) -> None:
        """Replace b by t b, for a triangular t."""
        self._with_triangle("trmm", t, b, lower, unit=False)

    def _with_triangle(self, routine: str, t: Array, b: Array, lower: bool, unit: bool) -> None:
        t = self.to_host(t)
        # A row-major matrix is its transpose in column-major order, so neither operand needs a copy.
        flip_t, flip_b = (abs(x.strides[0]) > abs(x.strides[1]) for x in (t, b))
        t = t.T if flip_t else t
        side = "R" if flip_b else "L"
        triangle = "L" if lower != flip_t else "U"
        trans = "T" if flip_t != flip_b else "N"
        if not is_column_major(t):
            t = np.array(t, order="F")

        def work(piece: slice) -> None:
            part = x[piece] if flip_b else x[:, piece]
            call(typed(routine, x), side, triangle, trans, "U" if unit else "N", *part.shape, 1.0, t, part)

        width = max(_FEWEST_COLUMNS, _PIECE_OPERATIONS // max(1, t.size))
        if width == 2 * _FEWEST_COLUMNS and not is_complex(t):
            width //= 2  # the usual case in a large factorization, where this cut changes no pinned bit
        with self.visit(b.T if flip_b else b) as x, one_thread():
            self.crew.share(work, b.shape[1], width)

    def qr(self, a: Array) -> np.ndarray:
        """Replace a tall panel by R and its reflectors; return their scalars tau."""
        m, n = a.shape
        if n <= _NARROW:
            tau = np.empty(n, a.dtype)
            with self.visit(a) as panel, one_thread():
                call_for_info(typed("geqr2", panel), m, n, panel, tau, np.empty(n, a.dtype))
            return tau
        inner = min(n, _STRIP)
        width, t = inner if m >= _TALL else n, np.empty((inner, n), a.dtype, order="F")

        def factor(strip: slice) -> None:
            rest = panel[strip.start :, strip]
            sizes = *rest.shape, min(inner, rest.shape[1])
            call_for_info(typed("geqrt", panel), *sizes, rest, t[:, strip], np.empty(inner * width, a.dtype))

        def update(done: slice, strip: slice) -> None:
            v, rest = panel[done.start :, done], panel[done.start :, strip]
            work = np.empty((width, width), a.dtype, order="F")
            call(typed("larfb", panel), "L", "C", "F", "C", *rest.shape, width, v, t[:, done], rest, work)

        with self.visit(a) as panel, one_thread():
            self._by_strips(n, width, factor, update)
        return t[np.arange(n) % inner, np.arange(n)]

    def tridiagonal_unblocked(self, a: Array) -> np.ndarray:
        """Reduce all of a small Hermitian matrix, as dsytd2; return the rows (d, e, tau)."""
        diagonals, tau = np.zeros((2, len(a))), np.zeros((1, len(a)), a.dtype)
        with self.visit(a) as block, one_thread():
            call_for_info("zhetd2" if is_complex(a) else "dsytd2", "L", len(a), block, *diagonals, *tau)
        return np.concatenate([diagonals, tau])

    def bidiagonal_unblocked(self, a: Array) -> np.ndarray:
        """Reduce all of a narrow matrix, as dgebd2; return the rows (d, e, tauq, taup)."""
        m, n = a.shape
        diagonals, taus = np.zeros((2, n)), np.zeros((2, n), a.dtype)
        with self.visit(a) as panel, one_thread():
            call_for_info(typed("gebd2", panel), m, n, panel, *diagonals, *taus, np.empty(m, a.dtype))
        return np.concatenate([diagonals, taus])

    # The two reductions read the whole trailing matrix for each column. That is most of their routine's
    # time, so they keep all of LAPACK's threads.

    def tridiagonal(self, a: Array, width: int) -> tuple[np.ndarray, Array]:
        """Reduce the first `width` columns of the Hermitian matrix in the lower triangle of `a`, as dlatrd.

        Returns the rows (d, e, tau), and W such that the rest of `a` is due the update -V W^H - W V^H.
        """
        n = len(a)
        e, tau, w = np.zeros(width), np.zeros(width, a.dtype), np.empty((n, width), a.dtype, order="F")
        call(typed("latrd", a), "L", n, width, a, e, tau, w)
        return np.array([a.diagonal()[:width].real, e, tau]), w[width:]

    def bidiagonal(self, a: Array, width: int) -> tuple[np.ndarray, Array, Array]:
        """Reduce the first `width` rows and columns of a tall matrix, as dlabrd.

        Returns the rows (d, e, tauq, taup), and X and Y such that the rest is due the update -V Y^H - X U^H.
        The rows of `a` hold U^H.
        """
        m, n = a.shape
        diagonals, taus = np.zeros((2, width)), np.zeros((2, width), a.dtype)
        x, y = (np.zeros((rows, width), a.dtype, order="F") for rows in (m, n))
        call(typed("labrd", a), m, n, width, a, *diagonals, *taus, x, y)
        return np.concatenate([diagonals, taus]), x[width:], y[width:]
