"""The true results of tiny problems, rounded once. They come from python-flint, with 1,600 bits.

Each is first rounded to a multiple of 2^-1000, which leaves the zeros and ties of these tests exact.
"""

import functools
import math
from fractions import Fraction

import flint
import numpy as np
from flint import acb, acb_mat, arb

from _ozblas_host.conventions import sign_weights


def precisely(function):
    @functools.wraps(function)
    def wrapper(*arguments, **keywords):
        before, flint.ctx.prec = flint.ctx.prec, 1600
        try:
            return function(*arguments, **keywords)
        finally:
            flint.ctx.prec = before

    return wrapper


def _on_grid(x, exponent):
    return round(x / Fraction(2) ** exponent) * Fraction(2) ** exponent


def _rounded_real(x, real, unit):
    mantissa, exponent = map(int, x.mid().man_exp())
    value = _on_grid(mantissa * Fraction(2) ** exponent, -1000) if exponent > -5000 else 0
    value = _on_grid(value, -100) if unit else value
    if not value:
        return 0.0
    binade = value.numerator.bit_length() - value.denominator.bit_length()
    info = np.finfo(real)
    value = _on_grid(value, max(binade, info.minexp) - info.nmant)
    return float(value) if abs(value) <= float(info.max) else math.inf


def rounded(x, real, is_complex=False, unit=False):
    """A number, a list of numbers or a matrix as an array."""
    x = np.array(x.tolist() if isinstance(x, acb_mat) else x, object)
    parts = [[_rounded_real(part, real, unit) for part in (acb(z).real, acb(z).imag)] for z in x.flat]
    pairs = np.array(parts, real).reshape(*x.shape, 2)
    return pairs.view(np.result_type(real, np.complex64))[..., 0] if is_complex else pairs[..., 0]


def _matrix(a):
    return acb_mat([[acb(complex(z)) for z in row] for row in a])


def _adjoint(a):
    return a.conjugate().transpose()


def _is_zero(x):
    return abs(acb(x).mid()) < arb(2) ** -1200


@precisely
def solve(a, b, real):
    b = np.eye(len(a)) if b is None else b
    return (rounded(_matrix(a).solve(_matrix(b)), real, np.iscomplexobj(a) or np.iscomplexobj(b)),)


@precisely
def solve_factored(left, right, b, real):
    return (rounded((_matrix(left) * _matrix(right)).solve(_matrix(b)), real, np.iscomplexobj(left)),)


@precisely
def pinv(a, real):
    matrix = _matrix(a)
    adjoint = _adjoint(matrix)
    inverse = (adjoint * matrix).solve(adjoint) if len(a) > len(a.T) else adjoint * (matrix * adjoint).inv()
    return rounded(inverse, real, np.iscomplexobj(a)), *svd(a, real, False)


@precisely
def det(a, real):
    return (rounded(_matrix(a).charpoly()[0] * (-1) ** len(a), real, np.iscomplexobj(a)),)


@precisely
def slogdet(a, real):
    value = (_matrix(a).charpoly()[0] * (-1) ** len(a)).real.mid()
    if _is_zero(value):
        return np.array(0, real), np.array(-np.inf, real)
    return np.array(1 if value > 0 else -1, real), rounded(abs(value).log(), real)


def _hermitian(a, lower):
    triangle = np.tril(a, -1) if lower else np.triu(a, 1)
    return triangle + triangle.conj().T + np.diag(np.diag(a).real)


@precisely
def cholesky(a, real, lower):
    n, h = len(a), _matrix(_hermitian(a, lower))
    factor = acb_mat(n, n)
    for j in range(n):
        for i in range(j, n):
            rest = h[i, j] - sum(factor[i, k] * factor[j, k].conjugate() for k in range(j))
            factor[i, j] = (rest.real.sqrt() if i == j else rest / factor[j, j]).mid()
    return (rounded(factor if lower else _adjoint(factor), real, np.iscomplexobj(a)),)


@precisely
def qr(a, real):
    (m, n), r, q = a.shape, _matrix(a), _matrix(np.eye(len(a)))
    for k in range(min(m, n)):
        pivot, below = r[k, k], [r[i, k] for i in range(k + 1, m)]
        if all(map(_is_zero, [pivot.imag, *below])):
            continue
        norm = sum((z * z.conjugate()).real for z in [pivot, *below]).sqrt()
        beta = -norm if _is_zero(pivot.real) or pivot.real > 0 else norm
        v = acb_mat([[z] for z in [0] * k + [1] + [z / (pivot - beta) for z in below]])
        reflector = _matrix(np.eye(m)) - v * _adjoint(v) * ((beta - pivot) / beta)
        r, q = (_adjoint(reflector) * r).mid(), (q * reflector).mid()
    is_complex = np.iscomplexobj(a)
    return rounded(r, real, is_complex)[: min(m, n)], rounded(q, real, is_complex, True)[:, : min(m, n)]


def _eigenpairs(h):
    """Ascending values, and unit vectors in columns that follow the rule for signs."""
    values, vectors = h.mid().eig(right=True, algorithm="approx", maxiter=10**4)
    order = sorted(range(len(values)), key=lambda j: values[j].real.mid())
    columns = []
    for j in order:
        column = [vectors[i, j].mid() for i in range(len(values))]
        total = sum(float(c) * z for c, z in zip(sign_weights(len(column)), column, strict=True))
        scale = abs(total) / total / sum((z * z.conjugate()).real for z in column).sqrt()
        columns.append([z * scale for z in column])
    return [values[j].real.mid() for j in order], acb_mat(columns).transpose()


@precisely
def eigh(a, real, lower, vectors=True):
    w, v = _eigenpairs(_matrix(_hermitian(a, lower)))
    return (rounded(w, real), rounded(v, real, np.iscomplexobj(a), True)) if vectors else (rounded(w, real),)


@precisely
def svd(a, real, vectors=True):
    least, matrix = min(a.shape), _matrix(a)
    if not vectors and len(a) > least:
        matrix = matrix.transpose()
    squares, u = _eigenpairs(matrix * _adjoint(matrix))
    s = [arb(0) if _is_zero(square) else square.sqrt() for square in squares[::-1][:least]]
    if not vectors:
        return (rounded(s, real),)
    u = acb_mat([row[::-1][:least] for row in u.tolist()])
    vh = [[z / value for z in row] for row, value in zip((_adjoint(u) * matrix).tolist(), s, strict=True)]
    return rounded(s, real), *(rounded(x, real, np.iscomplexobj(a), True) for x in (u, vh))


@precisely
def lstsq(a, b, real):
    matrix, sides = _matrix(a), _matrix(b)
    x = (_adjoint(matrix) * matrix).solve(_adjoint(matrix) * sides)
    residues = [sum(z * z for z in column) for column in (sides - matrix * x).transpose().tolist()]
    return rounded(x, real), rounded(residues, real), *svd(a, real, False)
