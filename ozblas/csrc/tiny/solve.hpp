// Square systems and inverses.
#pragma once

#include "linear_system.hpp"

namespace ozblas {
namespace {
namespace tiny {

static_assert(3 * kMostFactoredRows * kMostFactoredRows <= kMostRows * kMostRows);

// For two matrices. Large ones would not fit on a thread's stack. `first` is null if there is no memory.
struct Room {
    alignas(64) double small[2 * kMostRows * kMostRows];
    void* allocated = nullptr;
    double* first = small;
    i64 each = kMostRows * kMostRows;

    OZ_INLINE explicit Room(i64 n) {
        if (n <= kMostRows) return;
        each = n * ceil_div(n, kLanes) * kLanes;
        allocated = __builtin_malloc(2 * each * sizeof(double) + kVectorBytes);
        const uintptr_t aligned = (reinterpret_cast<uintptr_t>(allocated) + kVectorBytes - 1) / kVectorBytes * kVectorBytes;
        first = reinterpret_cast<double*>(aligned);
    }
    OZ_INLINE ~Room() { __builtin_free(allocated); }
};

// Returns whether the entries are in range. With `option`, the matrix is the product of a's two halves.
OZ_APART bool read_system(const Problem& p, Matrix& a) {
    const int n = a.n = static_cast<int>(p.m) * p.parts;
    a.words = p.option ? 3 : 1, a.error = 0;
    if (!p.is_all_in_range(p.option ? kFactorRange : kRange)) return false;
    for (int i = 0; i < n; ++i)
        for (int j = 0; j < n; ++j) {
            if (!p.option) {
                a.row(i)[j] = p.real_form(i, j);
                continue;
            }
            Triple<double> sum{};
            for (int k = 0; k < n; ++k)
                if (const double left = p.real_form(i, k), right = p.real_form(k, n + j); left != 0 && right != 0)
                    sum.add(product_words(left, right));
            double words[3];
            a.error = larger(a.error, words_of(sum, words));
            for (int word = 0; word < 3; ++word) a.row(i, word)[j] = words[word];
        }
    return true;
}

// Returns the number of right-hand sides that are decided.
OZ_APART i64 solve(const Problem& p) {
    for (i64 j = 0; j < p.k; ++j) p.decided[j] = false;
    Room room(p.m * p.parts);
    if (!room.first) return 0;
    LinearSystem system(room.first, room.first + room.each);
    if (!read_system(p, system.a) || !system.prepare()) return 0;
    const int n = system.a.n;
    // The inverse of a Hermitian matrix has a real diagonal.
    bool real_diagonal = p.parts == 2 && !p.b && !p.option;
    for (int i = 0; i < n && real_diagonal; ++i)
        for (int j = 0; j < i; ++j) real_diagonal &= p.real_form(i, j) == p.real_form(j, i);

    const auto place = [&](int i, i64 j) { return p.parts == 1 ? i * p.k + j : (i / 2 * p.k + j) * 2 + i % 2; };
    i64 decided = 0;
    for (i64 first = 0; first < p.k; first += kLanes) {
        const int lanes = static_cast<int>(smaller<i64>(kLanes, p.k - first));
        Sides b;
        Doubles x[kMostSolveRows], failed{};
        Balls balls[kMostSolveRows];
        Bits zeros[kLanes] = {};
        b.words = 1, b.error = Doubles{};
        for (int i = 0; i < n; ++i) {
            const Doubles row = p.b ? load_lanes(p.b + place(i, first), p.parts, lanes)
                                    : each_lane([&](int l) { return i == (first + l) * p.parts ? 1.0 : 0.0; });
            b.entries[i] = is_in_range(row) ? row : Doubles{};
            failed = is_in_range(row) ? failed : splat<Doubles>(1);
        }
        for (int l = 0; l < lanes && real_diagonal; ++l) zeros[l].add(2 * static_cast<int>(first + l) + 1);
        system.solve(b, zeros, p.single, x, balls);
        for (int i = 0; i < n; ++i) {
            failed = x[i] == x[i] ? failed : splat<Doubles>(1);
            for (int l = 0; l < lanes; ++l) p.put(0, place(i, first + l), x[i][l]);
        }
        for (int l = 0; l < lanes; ++l) decided += p.decided[first + l] = failed[l] == 0;
    }
    return decided;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
