// The QR factorization, by LAPACK's Householder reflectors in ball arithmetic.
#pragma once

#include "problem.hpp"

namespace ozblas {
namespace {
namespace tiny {

// x -= factor v (v^H x), for the v that is 1 and then the rest of `reflector`.
template <class Number> OZ_APART void reflect(const Number* reflector, Number factor, Number* x, int length) {
    if (factor.is_zero()) return;
    Number dot = x[0];
    for (int i = 1; i < length; ++i) dot = dot + conjugate(reflector[i]) * x[i];
    dot = factor * dot;
    x[0] = x[0] - dot;
    for (int i = 1; i < length; ++i) x[i] = x[i] - reflector[i] * dot;
}

// Turns x into beta and the rest of the reflector that takes it to beta times the first unit vector. Returns its factor.
template <class Number> OZ_APART Number reflector_to(Ball beta, Number* x, int length) {
    const Number difference = x[0] - Number::of(beta), inverse = reciprocal(difference);
    x[0] = Number::of(beta);
    for (int i = 1; i < length; ++i) x[i] = x[i] * inverse;
    return -difference / beta;
}

// Turns x into R's diagonal entry and the reflector. It fails if the balls do not tell which one LAPACK would take,
// and for a column that depends on those before it, which has a rule of its own.
template <class Number> OZ_APART bool make_reflector(Number* x, int length, Number& factor) {
    const Ball real = x[0].part(0);
    Ball rest = Number::kParts == 2 ? squared_size(x[0].part(1)) : Ball{};
    for (int i = 1; i < length; ++i) rest = rest + squared_size(x[i]);
    factor = {};
    if (rest.is_zero()) return !real.is_zero();
    if (!(rest.least() > 0 && (real.is_zero() || real.least() > 0))) return false;
    const Ball norm = square_root(rest + squared_size(real));
    factor = reflector_to(real.hi < 0 ? norm : -norm, x, length);
    return true;
}

// Column j of the product of `count` reflectors.
template <class Number> void column_of_product(const Number* columns, const Number* factors, int m, int count, int j, Number* x) {
    for (int i = 0; i < m; ++i) x[i] = Number::of(exactly(i == j));
    for (int k = smaller(j, count - 1); k >= 0; --k) reflect(columns + k * m + k, factors[k], x + k, m - k);
}

template <class Number> OZ_APART bool qr(const Problem& p) {
    constexpr int kMost = kMostRows / Number::kParts;
    if (!p.is_all_in_range()) return false;
    const int m = static_cast<int>(p.m), n = static_cast<int>(p.n), least = smaller(m, n), inner = p.option ? m : least;
    Number columns[kMost * kMost], factors[kMost], x[kMost];
    for (int j = 0; j < n; ++j) {
        Number* const column = columns + j * m;
        for (int i = 0; i < m; ++i) column[i] = Number::read(p.entry(i, j));
        for (int k = 0; k < smaller(j, least); ++k) reflect(columns + k * m + k, conjugate(factors[k]), column + k, m - k);
        if (j < least && !make_reflector(column + j, m - j, factors[j])) return false;
        for (int i = 0; i < inner; ++i)
            if (!p.put_rounded(0, i * n + j, i <= j ? column[i] : Number{})) return false;
    }
    for (int j = 0; j < inner && p.results[1]; ++j) {
        column_of_product(columns, factors, m, least, j, x);
        for (int i = 0; i < m; ++i)
            if (!p.put_rounded(1, i * inner + j, x[i], true)) return false;
    }
    return true;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
