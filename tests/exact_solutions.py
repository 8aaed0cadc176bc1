"""The errors of solutions, in python-flint's rational arithmetic."""

import math

import flint
import numpy as np


def _real(a):
    """A complex matrix as the real one of twice the order that acts in the same way."""
    return np.block([[a.real, -a.imag], [a.imag, a.real]])


def number(x):
    return flint.fmpq(*float(x).as_integer_ratio())


def rational(a):
    a = np.reshape(a, (len(a), -1))
    return flint.fmpq_mat(*a.shape, [number(x) for x in a.flat])


def _as_real(a, *sides):
    if not any(map(np.iscomplexobj, (a, *sides))):
        return [rational(x) for x in (a, *sides)]
    return [rational(_real(np.asarray(a))), *(rational(np.concatenate([x.real, x.imag])) for x in sides)]


def _solution(a, b):
    """It raises ZeroDivisionError if `a` does not have full rank."""
    if a.nrows() == a.ncols():
        return a.solve(b)
    t = a.transpose()
    return (t * a).solve(t * b) if a.nrows() > a.ncols() else t * (a * t).solve(b)


def rounded_solution(a, b):
    """The shortest least-squares solution of a real problem of full rank, correctly rounded."""
    x = _solution(*_as_real(a, b))
    return np.array([int(v.p) / int(v.q) for v in x.entries()]).reshape((-1, *np.shape(b)[1:]))


def ulps(a, x, b):
    """The worst error of a column of x, in ulps of its largest true entry. Infinite without a unique answer."""
    if not np.isfinite(x).all():
        return math.inf
    a, x, b = _as_real(a, x, b)
    try:
        truth = _solution(a, b)
    except ZeroDivisionError:
        return math.inf
    worst = 0.0
    for true, error in zip(truth.transpose().tolist(), (truth - x).transpose().tolist(), strict=True):
        size = min(max(map(abs, true)), number(1e308))
        ratio = min(max(map(abs, error)) / number(math.ulp(int(size.p) / int(size.q))), number(1e300))
        worst = max(worst, int(ratio.p) / int(ratio.q))
    return worst
