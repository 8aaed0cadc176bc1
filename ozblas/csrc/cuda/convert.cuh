// Conversions between float32 and float64 that keep float32's subnormals, which CuPy's own flush to zero.
#pragma once

#include "views.cuh"

namespace ozblas {

// A float32 travels as its bits.
struct ConvertJob {
    View<unsigned> singles;
    View<double> doubles;
    i64 widen;
};

OZ_KERNEL convert(const ConvertJob job) {
    constexpr unsigned kSign = 1U << 31, kLeastNormal = 1U << 23;
    const i64 j = static_cast<i64>(blockIdx.x) * kThreads + threadIdx.x;
    if (j >= job.doubles.columns) return;
    if (job.widen) {
        const unsigned bits = job.singles[j], size = bits & ~kSign;
        const double subnormal = size * (bits & kSign ? -0x1p-149 : 0x1p-149);
        job.doubles[j] = size < kLeastNormal ? subnormal : static_cast<double>(__uint_as_float(bits));
    } else {
        const double x = job.doubles[j];
        const unsigned sign = static_cast<unsigned>(to_bits(x) >> 32) & kSign;
        if (x != x) job.singles[j] = 0x7fc00000U;  // numpy.nan, which is not the GPU's own
        else if (magnitude(x) < 0x1p-126) job.singles[j] = sign | static_cast<unsigned>(nearest(magnitude(x) * 0x1p149));
        else job.singles[j] = __float_as_uint(static_cast<float>(x));
    }
}

}  // namespace ozblas
