"""What `refine=True` must return, from python-flint's rationals and mpmath's long floats."""

import itertools
import math
from fractions import Fraction

import flint
import mpmath
import numpy as np

from _ozblas_host.conventions import basis_weights, sign_weights


def format_of(dtype):
    if "Quad" in str(dtype):
        return 113, -16382
    return np.finfo(dtype).nmant + 1, np.finfo(dtype).minexp


def fraction(x):
    if isinstance(x, mpmath.mpf):
        sign, mantissa, exponent, _ = x._mpf_
        return (-1) ** sign * int(mantissa) * Fraction(2) ** exponent
    return Fraction(int(x.p), int(x.q)) if isinstance(x, flint.fmpq) else Fraction(*x.as_integer_ratio())


def rounded(x, dtype=np.float64, grid=None):
    """The number of the type that is nearest to x, as a fraction. The type's range has no upper end here."""
    x, (precision, least) = fraction(x), format_of(dtype)
    if grid is not None:
        x = round(x / Fraction(2) ** grid) * Fraction(2) ** grid
    binade = abs(x.numerator).bit_length() - x.denominator.bit_length()
    binade -= abs(x) < Fraction(2) ** binade
    unit = Fraction(2) ** (max(binade, least) + 1 - precision)
    return round(x / unit) * unit


def _parts(x):
    return (
        (x.real, x.imag)
        if isinstance(x, complex | mpmath.mpc | np.complexfloating)
        else x
        if type(x) is tuple
        else (x, 0)
    )


def assert_rounded(found, truth, is_unit=False):
    """`truth` is an array or nested list of numbers, or of pairs of real and imaginary parts."""
    found = np.asarray(found)
    truth = list(truth.flat) if isinstance(truth, np.ndarray) else truth
    grid = -47 - max(53, format_of(found.dtype)[0]) if is_unit else None
    ours = [part for x in found.flat for part in _parts(x)]
    assert [fraction(x) for x in ours] == [
        rounded(part, found.dtype, grid) for x in truth for part in _parts(x)
    ]
    assert not any(x == 0 and math.copysign(1, x) < 0 for x in ours)


def _rational(a):
    return flint.fmpq_mat(*a.shape, [flint.fmpq(*x.as_integer_ratio()) for x in a.flat])


def fit(a, b):
    """The entries of pinv(a) b in row order, at a's exact rank, and the squared norms of the residuals."""
    a, b = np.asarray(a) + 0.0, np.asarray(b).reshape(len(a), -1) + 0.0
    is_complex, n = "c" in (a.dtype.kind, b.dtype.kind), a.shape[1]
    if is_complex:
        a, b = np.block([[a.real, -a.imag], [a.imag, a.real]]), np.concatenate([b.real, b.imag])
    a, b = _rational(a), _rational(b)
    if a.nrows() == a.ncols() and a.det():
        x = a.solve(b)
    else:
        echelon, rank = a.rref()
        rows = flint.fmpq_mat(rank, a.ncols(), echelon.entries()[: rank * a.ncols()]).transpose()
        t = (a * rows).transpose()
        x = rows * (t * t.transpose()).solve(t * b)
    residues = [sum(entry**2 for entry in column) for column in (b - a * x).transpose().tolist()]
    entries = x.entries()
    half = n * b.ncols()
    return (list(zip(entries[:half], entries[half:], strict=True)) if is_complex else entries), residues


def assert_solves(x, a, b):
    assert_rounded(x, fit(a, b)[0])


def _long(a):
    def number(x):
        real, imag = (mpmath.mpf(fraction(part).numerator) / fraction(part).denominator for part in _parts(x))
        return mpmath.mpc(real, imag) if a.dtype.kind == "c" else real

    return mpmath.matrix([[number(x) for x in row] for row in a])


def _entries(matrix):
    return [x for row in matrix.tolist() for x in row]


def _cleaned(x, bits):
    """x to `bits` significant bits, so that an exact tie is one again."""
    with mpmath.workprec(bits):
        return +x


def _signed(vectors, partners=None):
    weights = mpmath.matrix([sign_weights(vectors.rows).tolist()])
    for j, total in enumerate(_entries(weights * vectors)):
        for x in filter(None, (vectors, partners)):
            x[:, j] *= mpmath.conj(total) / abs(total)


def _spectrum(h, dtype, function=lambda w: w):
    """The ascending values and the conventional bases, without the sign rule."""
    w, v = mpmath.eigh((h + h.H) / 2)
    noise = max(map(abs, w)) * mpmath.mpf(2) ** (100 - mpmath.mp.prec)
    values = [_cleaned(function(x if abs(x) > noise else mpmath.mpf(0)), 300) for x in w]
    for _, group in itertools.groupby(range(h.rows), lambda j: rounded(values[j], dtype)):
        first, *others = group
        if others:
            basis = v[:, first : others[-1] + 1]
            inner = basis.H * mpmath.diag(basis_weights(h.rows).tolist()) * basis
            v[:, first : others[-1] + 1] = basis * mpmath.eigh((inner + inner.H) / 2)[1]
    return values, v


def assert_eigh(w, v, a, b=None, kind=1, bits=900):
    """`v` may be None."""
    with mpmath.workprec(bits):
        h, back = _long(np.asarray(a) + 0.0), mpmath.eye(len(a))
        if b is not None:
            shift = -(np.frexp(np.diagonal(b).real)[1] // 2)
            scale = mpmath.diag([mpmath.mpf(2) ** int(e) for e in shift])
            inverse = mpmath.diag([mpmath.mpf(2) ** -int(e) for e in shift])
            h = scale * h * scale if kind == 1 else inverse * h * inverse
            root = mpmath.cholesky(scale * _long(np.asarray(b) + 0.0) * scale)
            c = mpmath.inverse(root).H
            h, back = c.H * h * c if kind == 1 else root.H * h * root, root if kind == 3 else c
            v = v if v is None else v * np.ldexp(1.0, shift if kind == 3 else -shift).astype(w.dtype)[:, None]
        values, vectors = _spectrum(h, w.dtype)
        assert_rounded(w, values)
        if v is not None:
            _signed(vectors)
            assert_rounded(v, _entries(back * vectors), is_unit=True)


def assert_svd(u, s, vh, a, bits=1400):
    """Checks every bit, except for the vectors that complete the longer side. `u` and `vh` may be None."""
    is_tall = a.shape[0] >= a.shape[1]
    with mpmath.workprec(bits):
        t = _long(a + 0.0) if is_tall else _long(a + 0.0).H
        values, short = _spectrum(t.H * t, s.dtype, mpmath.sqrt)
        assert_rounded(s[::-1], values)
        if u is None:
            return
        ours_long, ours_short = (u, vh.T.conj() + 0.0) if is_tall else (vh.T.conj() + 0.0, u)
        for j in range(t.cols):
            v, long = short[:, j], t * short[:, j]
            if s[::-1][j]:
                long /= mpmath.norm(long)
                _signed(*((long, v) if is_tall else (v, long)))
                assert_rounded(ours_long[:, t.cols - 1 - j], _entries(long), is_unit=True)
            else:
                _signed(v)
            assert_rounded(ours_short[:, t.cols - 1 - j], _entries(v), is_unit=True)
    for x in ours_long, ours_short:
        x = x.astype(complex if x.dtype.kind == "c" else float)
        assert abs(x.conj().T @ x - np.eye(x.shape[1])).max() < max(1e-15, 2.0 ** (3 - format_of(s.dtype)[0]))


def assert_truncated_fit(x, a, b, rank, bits=1400):
    with mpmath.workprec(bits):
        t = _long(a)
        w, v = mpmath.eigh(t.H * t)
        inverses = mpmath.diag([1 / w[j] if j >= t.cols - rank else 0 for j in range(t.cols)])
        assert_rounded(x, _entries(v * inverses * v.H * t.H * _long(b.reshape(len(b), -1))))
