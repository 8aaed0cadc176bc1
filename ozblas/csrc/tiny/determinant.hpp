// Determinants, by Gaussian elimination in ball arithmetic.
#pragma once

#include "problem.hpp"

namespace ozblas {
namespace {
namespace tiny {

// The determinant is the result times 2^exponent.
template <class Number> OZ_APART Number scaled_determinant(const Problem& p, int& exponent) {
    constexpr int kParts = Number::kParts, kMost = kMostRows / kParts;
    const int n = static_cast<int>(p.n);
    Number entries[kMost * kMost], *rows[kMost];
    double grid = 1;  // each part of the result is a multiple of this
    exponent = 0;
    for (int i = 0; i < n; ++i) {
        const double* row = p.entry(i, 0);
        double largest = 0, row_grid = infinity();
        for (int j = 0; j < n * kParts; ++j)
            largest = larger(largest, magnitude(row[j])), row_grid = smaller(row_grid, grid_of(row[j]));
        if (largest == 0) return {};
        const double scale = two_to(-exponent_of(largest));
        exponent += exponent_of(largest);
        grid = grid > kFloor ? grid * (row_grid * scale) : 0;
        rows[i] = entries + i * n;
        for (int j = 0; j < n * kParts; ++j) rows[i][j / kParts].part(j % kParts) = exactly(row[j] * scale);
    }
    Number product = Number::of(exactly(1));
    for (int k = 0; k < n; ++k) {
        int best = k;
        for (int i = k + 1; i < n; ++i) best = rows[i][k].size() > rows[best][k].size() ? i : best;
        Number* const pivot_row = rows[best];
        if (best != k) rows[best] = rows[k], rows[k] = pivot_row, product = -product;
        if (k + 1 < n && !(pivot_row[k].least() > 0)) {
            // Hadamard's inequality bounds the determinant of the rest.
            double bound = product.most();
            for (int j = k; j < n; ++j) {
                double column = 0;
                for (int i = k; i < n; ++i) column += rows[i][j].most();
                if (column == 0) return {};
                bound = bound * column * kUp + kFloor;
            }
            for (int part = 0; part < kParts; ++part) product.part(part) = {0, 0, bound};
            break;
        }
        product = product * pivot_row[k];
        if (k + 1 == n) break;
        const Number inverse = -reciprocal(pivot_row[k]);
        for (int i = k + 1; i < n; ++i) {
            if (rows[i][k].is_zero()) continue;
            const Number factor = rows[i][k] * inverse;
            for (int j = k + 1; j < n; ++j) rows[i][j] = rows[i][j] + factor * pivot_row[j];
        }
    }
    for (int part = 0; part < kParts; ++part) product.part(part) = on_grid(product.part(part), grid);
    return product;
}

template <class Number> bool det(const Problem& p) {
    if (!p.is_all_in_range()) return false;
    int exponent;
    Number value = scaled_determinant<Number>(p, exponent);
    for (int part = 0; part < Number::kParts; ++part) value.part(part) = times_two_to(value.part(part), exponent);
    return p.put_rounded(0, 0, value);
}

// log(x 2^exponent), for x > 0.
OZ_APART Ball logarithm(Ball x, int exponent) {
    constexpr Ball kLogOf2 = {0x1.62e42fefa39efp-1, 0x1.abc9e3b39803fp-56, 0x1p-109};
    constexpr int kTerms = 16;
    const int shift = exponent_of(x.hi * 1.4142);
    x = times_two_to(x, -shift);
    // log x = 2 (z + z^3 / 3 + z^5 / 5 + ...). While z^2 < 1/2, the terms that are left out sum to less than z^33.
    const Ball z = (x - exactly(1)) / (x + exactly(1)), square = z * z;
    if (!(square.most() < 0.5)) return {0, 0, infinity()};
    Ball sum = {0, 0, 1};
    for (int term = kTerms - 1; term >= 0; --term) sum = sum * square + reciprocal(exactly(2 * term + 1));
    return exactly(2) * z * sum + exactly(exponent + shift) * kLogOf2;
}

OZ_APART bool slogdet(const Problem& p) {
    if (!p.is_all_in_range()) return false;
    int exponent;
    const Ball value = scaled_determinant<Ball>(p, exponent);
    if (value.is_zero()) return p.put(0, 0, 0) && p.put(1, 0, -infinity());
    if (!(value.least() > kFloor)) return false;
    return p.put(0, 0, value.hi > 0 ? 1 : -1) && p.put_rounded(1, 0, logarithm(value.hi > 0 ? value : -value, exponent));
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
