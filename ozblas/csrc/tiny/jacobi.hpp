// Approximate eigenpairs of a symmetric matrix, by Jacobi's rotations. No result depends on their accuracy.
#pragma once

#include "residual.hpp"

namespace ozblas {
namespace {
namespace tiny {

struct Basis {
    double values[kMostEigenRows];                   // ascending
    double vectors[kMostEigenRows][kMostEigenRows];  // one in each row
};

// An entry under `noise` counts as 0.
OZ_APART void jacobi(const Matrix& a, double noise, Basis& basis) {
    constexpr int kMostSweeps = 30;
    const int n = a.n, padded = static_cast<int>(ceil_div(n, kLanes)) * kLanes;
    double t[kMostEigenRows][kMostEigenRows];
    auto& v = basis.vectors;
    for (int i = 0; i < n; ++i)
        for (int j = 0; j < padded; ++j) t[i][j] = j < n ? a.row(i)[j] : 0, v[i][j] = i == j;
    const auto rotate = [&](double* x, double* y, double c, double s) {
        for (int j = 0; j < padded; j += kLanes) {
            const Doubles from_x = load<Doubles>(x + j), from_y = load<Doubles>(y + j);
            store(x + j, c * from_x - s * from_y), store(y + j, s * from_x + c * from_y);
        }
    };
    bool rotated = true;
    for (int sweep = 0; sweep < kMostSweeps && rotated; ++sweep) {
        rotated = false;
        for (int p = 0; p < n; ++p)
            for (int q = p + 1; q < n; ++q) {
                const double off = t[p][q], first = t[p][p], second = t[q][q], half = (second - first) / 2;
                if (magnitude(off) <= noise || off * off <= 0x1p-106 * magnitude(first * second)) continue;
                const double tangent = off / (half + __builtin_copysign(root(half * half + off * off), half));
                const double c = 1 / root(1 + tangent * tangent), s = c * tangent;
                rotate(t[p], t[q], c, s), rotate(v[p], v[q], c, s);
                t[p][p] = first - tangent * off, t[q][q] = second + tangent * off, t[p][q] = t[q][p] = 0;
                for (int i = 0; i < n; ++i) t[i][p] = t[p][i], t[i][q] = t[q][i];
                rotated = true;
            }
    }
    for (int i = 0; i < n; ++i) basis.values[i] = t[i][i];
    for (int i = 0; i < n; ++i) {
        int least = i;
        for (int j = i + 1; j < n; ++j) least = basis.values[j] < basis.values[least] ? j : least;
        const double value = basis.values[least];
        basis.values[least] = basis.values[i], basis.values[i] = value;
        for (int j = 0; j < padded; j += kLanes) {
            const Doubles kept = load<Doubles>(v[least] + j);
            store(v[least] + j, load<Doubles>(v[i] + j)), store(v[i] + j, kept);
        }
    }
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
