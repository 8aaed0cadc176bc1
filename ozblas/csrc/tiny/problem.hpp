// One member of a stack: its entries, and where its results go.
#pragma once

#include "../tiny_jobs.hpp"
#include "rounding.hpp"

namespace ozblas {
namespace {
namespace tiny {

// Entries are 0 or within this factor of 1. Then no product of two of them underflows or overflows.
constexpr double kRange = 0x1p250;
// The same for numbers whose products are the entries.
constexpr double kFactorRange = 0x1p120;

template <class T> OZ_INLINE auto is_in_range(T x, double range = kRange) {
    return (x == 0) | ((magnitude(x) <= range) & (magnitude(x) >= 1 / range));
}

struct Problem : TinyJob {
    OZ_INLINE Problem(const TinyJob& job, i64 index) : TinyJob(job) {
        a += index * m * n * parts;
        if (b) b += index * m * k * parts;
        for (int r = 0; r < 3; ++r) results[r] += index * result_bytes[r];
        decided += index * (routine == TinyRoutine::solve ? k : 1);
    }

    OZ_INLINE const double* entry(i64 i, i64 j) const { return a + (i * n + j) * parts; }

    // The real matrix that stands for a complex one has the block [[re, -im], [im, re]] for each entry.
    OZ_INLINE double real_form(int i, int j) const {
        if (parts == 1) return a[i * n + j];
        const double* z = entry(i / 2, j / 2);
        return i % 2 == j % 2 ? z[0] : i % 2 ? z[1] : -z[1];
    }

    // The same for the Hermitian matrix in the triangle that `option` names.
    OZ_INLINE double hermitian_form(int i, int j) const {
        if (i != j && i / parts == j / parts) return 0;
        return (i >= j) == option ? real_form(i, j) : real_form(j, i);
    }

    OZ_APART bool is_all_in_range(double range = kRange) const {
        bool all = true;
        for (i64 i = 0; i < m * n * parts; ++i) all &= is_in_range(a[i], range);
        return all;
    }

    // Stores a value that is already rounded, and returns whether it was decided. `index` counts real numbers.
    OZ_INLINE bool put(int result, i64 index, double value) const {
        if (single) reinterpret_cast<float*>(results[result])[index] = static_cast<float>(value);
        else reinterpret_cast<double*>(results[result])[index] = value;
        return value == value;
    }

    template <class Number> OZ_APART bool put_rounded(int result, i64 index, Number x, bool in_unit_vector = false) const {
        bool all = true;
        for (int p = 0; p < Number::kParts; ++p) {
            const double value = in_unit_vector ? rounded_in_unit_vector(x.part(p), single) : rounded(x.part(p), single);
            all &= put(result, index * Number::kParts + p, value);
        }
        return all;
    }
};

}  // namespace tiny
}  // namespace
}  // namespace ozblas
