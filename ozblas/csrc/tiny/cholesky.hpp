// The Cholesky factor, in ball arithmetic.
#pragma once

#include "problem.hpp"

namespace ozblas {
namespace {
namespace tiny {

template <class Number> OZ_APART bool cholesky(const Problem& p) {
    constexpr int kParts = Number::kParts, kMost = kMostRows / kParts;
    if (!p.is_all_in_range()) return false;
    const int n = static_cast<int>(p.n);
    const bool lower = p.option;
    const auto place = [&](int i, int j) { return lower ? i * n + j : j * n + i; };
    // Transposing an upper triangle conjugates the matrix, and so its factor, which is then stored transposed.
    Number l[kMost * kMost];
    double grid = infinity();
    for (int i = 0; i < n; ++i)
        for (int j = 0; j <= i; ++j) {
            l[i * n + j] = Number::read(p.a + place(i, j) * kParts);
            for (int part = 0; part < kParts; ++part) grid = smaller(grid, grid_of(l[i * n + j].part(part).hi));
        }
    // An entry of the Schur complement is a minor of order j + 1 over the leading minor of order j. So each of its
    // parts is 0, or at least this.
    double separation = grid;
    for (int j = 0; j < n; ++j) {
        Ball pivot = l[j * n + j].part(0);
        for (int k = 0; k < j; ++k) pivot = pivot - squared_size(l[j * n + k]);
        const Ball diagonal = square_root(pivot);
        if (!p.put_rounded(0, j * n + j, Number::of(diagonal))) return false;
        for (int i = j + 1; i < n; ++i) {
            Number rest = l[i * n + j];
            for (int k = 0; k < j; ++k) rest = rest - l[i * n + k] * conjugate(l[j * n + k]);
            for (int part = 0; part < kParts; ++part)
                if (rest.part(part).most() < separation) rest.part(part) = {};
            l[i * n + j] = rest / diagonal;
            if (!p.put_rounded(0, place(i, j), l[i * n + j])) return false;
            for (int part = 0; part < kParts; ++part) p.put(0, place(j, i) * kParts + part, 0);
        }
        separation = separation * (grid / (pivot.most() * kUp));
        if (!(separation > kFloor)) separation = 0;
    }
    return true;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
