// The further columns of a full SVD. lapack_bridge/_refinement/_factors/_complement.py has the rule, and the same offset.
#pragma once

#include "qr.hpp"

namespace ozblas {
namespace {
namespace tiny {

// Takes `count` orthonormal columns of length m, which it overwrites. Calls put(i, j, entry) for the columns from
// `count` on of the product of the reflectors that take them to the identity's. Each gets the sign or phase that the
// weights choose. Returns whether all calls succeed.
template <class Number, class Put> bool complete(Number* columns, int m, int count, const double* weights, Put put) {
    constexpr double kOffset = 0.0012839127405128317;
    Number factors[kMostEigenRows], x[kMostEigenRows];
    for (int j = 0; j < count; ++j) {
        Number* const column = columns + j * m;
        for (int k = 0; k < j; ++k) reflect(columns + k * m + k, conjugate(factors[k]), column + k, m - k);
        const Ball side = column[j].part(0) + exactly(kOffset);
        if (!(side.least() > 0)) return false;
        factors[j] = reflector_to(exactly(side.hi < 0 ? 1 : -1), column + j, m - j);
    }
    for (int j = count; j < m; ++j) {
        column_of_product(columns, factors, m, count, j, x);
        Number sum{};
        for (int i = 0; i < m; ++i) sum = sum + Number::of(exactly(weights[i])) * x[i];
        if (!(sum.least() > 0)) return false;
        const Number phase = Number::kParts == 1 ? Number::of(exactly(sum.part(0).hi < 0 ? -1 : 1))
                                                 : conjugate(sum) / square_root(squared_size(sum));
        for (int i = 0; i < m; ++i)
            if (!put(i, j, x[i] * phase)) return false;
    }
    return true;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
