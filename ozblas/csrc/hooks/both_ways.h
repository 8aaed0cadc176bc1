// The part of a symmetric or Hermitian matrix that lies off the diagonal acts twice in a product with a vector.
// OpenBLAS has no entry for reading it only once. On x86-64 this file's loop is built for AVX2.
#pragma once

#include "../services.hpp"

namespace ozblas::hooks {

// For an m x n matrix a: down_sum += a * across, and across_sum += a^H * down.
struct BothWays {
    Type type;
    i64 m, n;
    const void* a;
    i64 step;
    const void *down, *across;
    void *down_sum, *across_sum;
};

void multiply(const BothWays& job);

}  // namespace ozblas::hooks
