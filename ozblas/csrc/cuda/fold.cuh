// Adds one int32 product from cuBLAS to its sum. A thread takes four entries.
#pragma once

#include "views.cuh"

namespace ozblas {

template <class Sum> struct FoldJob {
    View<int> product;
    View<Sum> sum;
    i64 accumulate;
    Band band;
    i64 parameter;  // the modulus, or the shift
};

template <class Sum, class Add> OZ_INLINE void fold(const FoldJob<Sum>& job, Add add) {
    const Corner corner(job.sum.columns, kThreads / kWarp, 4 * kWarp);
    const i64 i = corner.row + threadIdx.x / kWarp, j = corner.column + 4 * (threadIdx.x % kWarp);
    if (j >= job.sum.columns || !job.band.meets(i, j, 4)) return;
    const Four<int> product = four(job.product(i, j));
    Four<Sum> sum = job.accumulate ? four(job.sum(i, j)) : Four<Sum>{};
    for (int e = 0; e < 4; ++e) sum.at[e] = add(sum.at[e], product.at[e]);
    four(job.sum(i, j)) = sum;
}

OZ_KERNEL fold_residues(const FoldJob<unsigned char> job) {
    const int p = static_cast<int>(job.parameter);
    fold(job, [&](int sum, int product) {
        const int r = sum + product % p;
        return static_cast<unsigned char>(r < 0 ? r + p : r >= p ? r - p : r);
    });
}

OZ_KERNEL fold_levels(const FoldJob<double> job) {
    const double weight = power_of_two(static_cast<double>(job.parameter));
    fold(job, [&](double sum, int product) { return exact_mad(static_cast<double>(product), weight, sum); });
}

}  // namespace ozblas
