"""The true Cholesky and QR factors and determinants, from Python's fractions and mpmath's long floats."""

from fractions import Fraction

import mpmath
import numpy as np
from true_results import assert_rounded, fraction

BITS = 6000


def _exact(x):
    return fraction(x.real), fraction(x.imag) if isinstance(x, np.complexfloating) else Fraction(0)


def _long(x):
    real, imag = (mpmath.mpf(part.numerator) / part.denominator for part in x)
    return mpmath.mpc(real, imag) if imag else real


def _rows(a):
    return [[_exact(x) for x in row] for row in np.asarray(a)]


def _times(x, y):
    return x[0] * y[0] - x[1] * y[1], x[0] * y[1] + x[1] * y[0]


def _eliminate(rows, j):
    real, imag = rows[j][j]
    reciprocal = real / (real**2 + imag**2), -imag / (real**2 + imag**2)
    for row in rows[j + 1 :]:
        factor = _times(row[j], reciprocal)
        for i, y in enumerate(rows[j]):
            if any(y):
                change = _times(factor, y)
                row[i] = row[i][0] - change[0], row[i][1] - change[1]


def _cleaned(x, scale=0):
    """The parts of x without the noise of the long arithmetic, so that zeros and ties are exact again."""
    with mpmath.workprec(BITS // 4):
        return tuple(
            +part if abs(part) > scale * mpmath.ldexp(1, -BITS // 2) else 0 for part in (x.real, x.imag)
        )


def cholesky(a):
    """The entries of the upper factor in row order, or the order of the first minor that is not positive."""
    rows, entries = _rows(a), []
    with mpmath.workprec(BITS):
        for j, row in enumerate(rows):
            if row[j][0] <= 0:
                return j + 1
            entries += [_cleaned(_long(x) / mpmath.sqrt(_long(row[j]))) for x in row]
            _eliminate(rows, j)
    return entries


def det(a):
    """The real and the imaginary part."""
    rows, total = _rows(a), (Fraction(1), Fraction(0))
    for j in range(len(rows)):
        pivot = next((i for i in range(j, len(rows)) if any(rows[i][j])), None)
        if pivot is None:
            return Fraction(0), Fraction(0)
        rows[j], rows[pivot] = rows[pivot], rows[j]
        total = _times(_times(total, rows[j][j]), (1 if pivot == j else -1, 0))
        _eliminate(rows, j)
    return total


def assert_slogdet(found, a):
    real, imag = det(a)
    if not (real or imag):
        assert (found[0], found[1]) == (0, -np.inf)
        return
    with mpmath.workprec(BITS):
        square = _long((real**2 + imag**2, 0))
        assert_rounded(found[0], [_cleaned(_long((real, imag)) / mpmath.sqrt(square))])
        assert_rounded(found[1], [mpmath.log(square) / 2])


def householder(a):
    """LAPACK's method without rounding: the full Q and R, as arrays of pairs."""
    (m, n), conj = a.shape, np.vectorize(mpmath.conj, otypes=[object])
    with mpmath.workprec(BITS):
        r = np.array([[_long(x) for x in row] for row in _rows(a)], object).reshape(m, n)
        scales = [max(map(abs, column)) for column in r.T]
        r = np.hstack([r, np.eye(m, dtype=int).astype(object) * mpmath.mpf(1)])
        for j in range(min(m, n)):
            v = np.array([x if any(_cleaned(x, scales[j])) else 0 for x in r[j:, j]], object)
            real, imag = _cleaned(mpmath.mpc(v[0]), scales[j])
            if imag or any(v[1:]):
                beta = mpmath.norm(v.tolist()) * (1 if real < 0 else -1)
                v[0] -= beta
                r[j:] += np.outer(v, conj(v) @ r[j:]) / (beta * v[0])
        pairs = np.vectorize(_cleaned, otypes=[object], signature=None)
        return pairs(conj(r[:, n:]).T, 1), pairs(r[:, :n], np.array(scales, object))


def assert_qr(q, r, a):
    """`q` may be None."""
    true_q, true_r = householder(a)
    assert_rounded(r, true_r[: len(r)])
    if q is not None:
        assert_rounded(q, true_q[:, : q.shape[1]], is_unit=True)
