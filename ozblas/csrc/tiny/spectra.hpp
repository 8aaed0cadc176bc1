// Hermitian eigenproblems, and the SVD of A as the eigenproblem of [[0, A], [A^H, 0]].
#pragma once

#include "completion.hpp"
#include "eigenpairs.hpp"

namespace ozblas {
namespace {
namespace tiny {

// Rounds the largest `count` eigenvalues into the end of `values`, ascending. With `vectors` they must already
// be in that order, and differ but for a complex vector's partner: equal ones have a basis that Python must choose.
OZ_APART bool round_values(const Problem& p, const Eigenpairs& pairs, int n, int count, bool vectors, double* values) {
    int positive = 0;
    for (int j = 0; j < n; ++j) positive += pairs.value(j).hi > 0 && pairs.value(j).least() > 0;
    for (int j = 0; j < n; ++j) {
        const Ball value = pairs.value(j);
        if (positive == count && !(value.hi > 0 && value.least() > 0)) values[j] = 0;  // it is not among them
        else values[j] = rounded(value, p.single, [&](double grid) { return pairs.separation(j, grid); });
        if (values[j] != values[j]) return false;
    }
    if (!vectors) return sort(values, n), true;
    for (int j = n - count; j < n; ++j)
        if (j % p.parts ? values[j] != values[j - 1] : j > 0 && !(values[j] > values[j - 1])) return false;
    return true;
}

OZ_APART void put_identity(const Problem& p, int result, i64 rows, i64 columns) {
    for (i64 i = 0; i < rows; ++i)
        for (i64 j = 0; j < columns * p.parts; ++j) p.put(result, i * columns * p.parts + j, j == i * p.parts);
}

OZ_APART bool eigh(const Problem& p) {
    if (!p.is_all_in_range()) return false;
    const int parts = p.parts, n = static_cast<int>(p.n) * parts;
    const bool vectors = p.results[1];
    double entries[kMostEigenRows * kMostEigenRows];
    Matrix a{entries, n, 1, 0};
    double values[kMostEigenRows];
    bool diagonal = true, ascending = true;
    for (int i = 0; i < n; ++i) {
        for (int j = 0; j < n; ++j) a.row(i)[j] = p.hermitian_form(i, j), diagonal &= i == j || a.row(i)[j] == 0;
        values[i] = rounded(exactly(a.row(i)[i]), p.single);
        diagonal &= values[i] == values[i], ascending &= i == 0 || a.row(i)[i] >= a.row(i - 1)[i - 1];
    }
    const auto put_values = [&] {
        for (int j = 0; j < p.n; ++j) p.put(0, j, values[j * parts]);
        return true;
    };
    if (diagonal && (ascending || !vectors)) {
        sort(values, n);
        if (vectors) put_identity(p, 1, p.n, p.n);
        return put_values();
    }
    Eigenpairs pairs(a, {vectors ? 0 : n, parts, 1, p.weights, static_cast<int>(p.n)}, false);
    while (pairs.improve()) {
        bool all = round_values(p, pairs, n, n, vectors, values);
        for (int j = 0; j < n && vectors && all; j += parts) {
            const double error = pairs.vector_error(j);
            for (int i = 0; i < n && all; ++i)
                all = p.put(1, i / parts * n + j + i % parts, rounded_in_unit_vector(pairs.entry(i, j, error), p.single));
        }
        if (all) return put_values();
    }
    return false;
}

// A diagonal matrix is its own SVD if its entries are real, not negative, and either falling or all equal. Where only
// some are equal, LAPACK's order holds, which Python knows.
OZ_APART bool diagonal_svd(const Problem& p) {
    const int least = static_cast<int>(smaller(p.m, p.n));
    bool falling = true, equal = true;
    double before = 0;
    for (int i = 0; i < least; ++i) {
        const double *const z = p.entry(i, i), value = rounded(exactly(z[0]), p.single);
        if (z[0] < 0 || (p.parts == 2 && z[1] != 0) || !p.put(0, i, value)) return false;
        falling &= i == 0 || value < before, equal &= i == 0 || value == before;
        before = value;
    }
    if (!falling && !equal) return false;
    if (p.results[1]) put_identity(p, 1, p.m, p.option ? p.m : least), put_identity(p, 2, p.option ? p.n : least, p.n);
    return true;
}

// Completes the longer singular vectors to a square matrix.
template <class Number> OZ_APART bool put_completion(const Problem& p, const Eigenpairs& pairs) {
    constexpr int kParts = Number::kParts, kMost = kMostEigenRows / kParts;
    const bool tall = p.m > p.n;
    const int m = static_cast<int>(larger(p.m, p.n)), count = static_cast<int>(smaller(p.m, p.n)), first = tall ? 0 : count;
    Number columns[kMost * kMost / 4];
    for (int k = 0; k < count; ++k) {
        const int j = (m + count - 1 - k) * kParts;
        const double error = pairs.vector_error(j);
        for (int i = 0; i < m * kParts; ++i) columns[k * m + i / kParts].part(i % kParts) = pairs.entry(first * kParts + i, j, error);
    }
    return complete(columns, m, count, p.weights, [&](int i, int j, Number x) {
        return tall ? p.put_rounded(1, i * m + j, x, true) : p.put_rounded(2, j * m + i, conjugate(x), true);
    });
}

OZ_APART bool svd(const Problem& p) {
    if (!p.is_all_in_range()) return false;
    const int parts = p.parts, rows = static_cast<int>(p.m) * parts, columns = static_cast<int>(p.n) * parts;
    const int n = rows + columns, count = smaller(rows, columns);
    const bool vectors = p.results[1];
    double entries[kMostEigenRows * kMostEigenRows];
    Matrix a{entries, n, 1, 0};
    bool diagonal = true;
    for (int i = 0; i < n * n; ++i) a.entries[i] = 0;
    for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j) {
            a.row(i)[rows + j] = a.row(rows + j)[i] = p.real_form(i, j);
            diagonal &= i / parts == j / parts || p.real_form(i, j) == 0;
        }
    if (diagonal && diagonal_svd(p)) return true;
    const int u_columns = p.option ? rows : count;
    // An eigenvector is a left singular vector and then a right one.
    Eigenpairs pairs(a, {vectors ? n - count : n, parts, 2, p.weights, static_cast<int>(p.m)}, false);
    double values[kMostEigenRows];
    while (pairs.improve()) {
        bool all = round_values(p, pairs, n, count, vectors, values);
        for (int k = 0; k < count && all; k += parts) {
            const int j = n - parts - k;
            p.put(0, k / parts, values[j]);
            if (!vectors) continue;
            const double error = pairs.vector_error(j);
            for (int i = 0; i < n && all; ++i) {
                const Ball entry = pairs.entry(i, j, error);
                const double value = rounded_in_unit_vector(i >= rows && i % parts ? -entry : entry, p.single);
                all = i < rows ? p.put(1, i / parts * u_columns + k + i % parts, value) : p.put(2, k / parts * columns + i - rows, value);
            }
        }
        if (all && vectors && p.option && rows != columns)
            all = parts == 1 ? put_completion<Ball>(p, pairs) : put_completion<ComplexBall>(p, pairs);
        if (all) return true;
    }
    return false;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
