"""What `eig(a, refine=True)` must return, from the exact characteristic polynomial and its roots in python-flint."""

import math
from fractions import Fraction

import flint
import mpmath
import numpy as np
from true_results import _entries, _long, _rational, _signed, assert_rounded, format_of, fraction, rounded

from _ozblas_host.conventions import basis_weights


def _characteristic(a):
    """The real and the imaginary part of the characteristic polynomial, by the recursion of Faddeev and LeVerrier."""
    n, real, imag = len(a), _rational(a.real), _rational(a.imag)
    if not a.imag.any():
        return real.charpoly(), flint.fmpq_poly([])
    eye = _rational(np.eye(n))
    x, y, coefficients = eye, eye * 0, [(1, 0)]
    for k in range(1, n + 1):
        x, y = real * x - imag * y, real * y + imag * x
        coefficients.append([-sum(z[i, i] for i in range(n)) / k for z in (x, y)])
        x, y = x + eye * coefficients[-1][0], y + eye * coefficients[-1][1]
    return tuple(flint.fmpq_poly(list(part[::-1])) for part in zip(*coefficients, strict=True))


def roots(a):
    """The eigenvalues as balls, with repeats."""
    real, imag = _characteristic(a)
    if imag == 0:
        return [root for root, count in real.numer().complex_roots() for _ in range(count)]
    found = []
    for root, _ in (real * real + imag * imag).numer().complex_roots():
        p = flint.acb_poly(real) + flint.acb_poly(imag) * 1j
        while p(root).contains(0):
            found.append(root)
            p = p.derivative()
    assert len(found) == len(a)
    return found


def _number(ball):
    return mpmath.mpc(*(mpmath.ldexp(*map(int, part.mid().man_exp())) for part in (ball.real, ball.imag)))


def _rounded_value(root, dtype):
    with mpmath.workprec(mpmath.mp.prec * 3 // 4):  # so that an exact tie is one again
        parts = [fraction(+part) for part in (root.real, root.imag)]
    larger = max(map(abs, parts)) * (1 + Fraction(1, 2**20))
    binade = larger.numerator.bit_length() - larger.denominator.bit_length()
    return tuple(rounded(part, dtype, binade - 47 - max(53, format_of(dtype)[0])) for part in parts)


def _orthonormal(v):
    for j in range(v.cols):
        for i in [*range(j)] * 2:
            v[:, j] -= v[:, i] * (v[:, i].H * v[:, j])[0]
        v[:, j] /= mpmath.norm(v[:, j])
    return v


def _space(a, long, inside, outside, value, dtype):
    """The conventional eigenvectors of the roots `inside`. The other roots' factors annihilate all else."""
    n, (precision, least) = len(a), format_of(dtype)
    matrix = flint.acb_mat(_rational(a.real)) + flint.acb_mat(_rational(a.imag)) * 1j
    x = flint.acb_mat(np.random.default_rng(0).normal(size=(n, len(inside))).tolist())
    for root in outside:
        x = (matrix * x - x * root).mid()
    q = _orthonormal(mpmath.matrix([[_number(z) for z in row] for row in x.tolist()]))
    if q.cols > 1:
        size = max(map(abs, value))
        binade = max(size.numerator.bit_length() - size.denominator.bit_length(), least) if size else least
        rest = long * q - q * (sum(map(_number, inside)) / len(inside))
        gram = rest.H * rest
        squares, z = mpmath.eigh((gram + gram.H) / 2)
        q *= z[:, : sum(x < mpmath.ldexp(mpmath.pi, binade + 1 - precision) ** 2 for x in squares)]
        inner = q.H * mpmath.diag(basis_weights(n).tolist()) * q
        q *= mpmath.eigh((inner + inner.H) / 2)[1]
    _signed(q)
    return [q[:, j % q.cols] for j in range(len(inside))]


def assert_eig(w, v, a, bits=3000, is_left=False):
    """Checks the values, their order, and the right or left vectors unless `v` is None."""
    a, dtype = np.asarray(a) + 0.0, w.real.dtype
    ours = [(fraction(x.real), fraction(x.imag)) for x in w]
    with flint.ctx.workprec(bits), mpmath.workprec(bits):
        truth = roots(a)
        values = [_rounded_value(_number(root), dtype) for root in truth]
        if np.tril(a, -1).any() and np.triu(a, 1).any():
            keys = [(-x, -abs(y), values[:i].count((x, y)), -y) for i, (x, y) in enumerate(values)]
            assert ours == [(-key[0], -key[3]) for key in sorted(keys)]
        else:
            assert ours == [_rounded_value(mpmath.mpc(x), dtype) for x in _entries(_long(a.diagonal()[None]))]
        assert not any(part == 0 and math.copysign(1, part) < 0 for x in w for part in (x.real, x.imag))
        if is_left:
            a, truth = a.conj().T, [root.conjugate() for root in truth]
        long = _long(a)
        for value in set(ours) if v is not None else ():
            inside, outside = (
                [r for r, x in zip(truth, values, strict=True) if (x == value) == is_in] for is_in in (1, 0)
            )
            columns = [j for j, x in enumerate(ours) if x == value]
            for j, column in zip(columns, _space(a, long, inside, outside, value, dtype), strict=True):
                with mpmath.workprec(bits // 3):
                    assert_rounded(
                        v[:, j] + 0j if v.dtype.kind != "c" else v[:, j],
                        [+mpmath.mpc(x) for x in column],
                        True,
                    )
