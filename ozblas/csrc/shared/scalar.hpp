// The primitive operations on one double. The other headers in shared/ are templates over these, so the
// same text runs on CPU vectors (stages/simd.hpp overloads each primitive) and in CUDA threads.
//
// Nothing in shared/ includes a system header, as NVRTC has none. All of it has internal linkage: it is
// compiled once for each instruction set, and the linker must not merge the copies.
#pragma once

#ifdef __CUDA_ARCH__
#define OZ_INLINE __device__ __forceinline__
#define OZ_FUNCTION __device__ inline
#define OZ_MATH(name) ::name
#else
#define OZ_INLINE inline __attribute__((always_inline))
#define OZ_FUNCTION inline
#define OZ_MATH(name) __builtin_##name
#endif

namespace ozblas {

using i64 = long long;
using u64 = unsigned long long;

namespace {

constexpr double kUnitRoundoff = 0x1p-53;
constexpr double kLargest = 0x1.fffffffffffffp1023;
constexpr double kLargestSingle = 0x1.fffffep127;

#ifdef __CUDA_ARCH__
OZ_INLINE u64 to_bits(double x) { return static_cast<u64>(__double_as_longlong(x)); }
OZ_INLINE double from_bits(u64 x) { return __longlong_as_double(static_cast<i64>(x)); }
OZ_INLINE u64 high_product(u64 a, u64 b) { return __umul64hi(a, b); }
OZ_INLINE int bit_length(u64 x) { return 64 - __clzll(static_cast<i64>(x)); }
#else
OZ_INLINE u64 to_bits(double x) { return __builtin_bit_cast(u64, x); }
OZ_INLINE double from_bits(u64 x) { return __builtin_bit_cast(double, x); }
OZ_INLINE u64 high_product(u64 a, u64 b) { return static_cast<u64>((static_cast<__uint128_t>(a) * b) >> 64); }
OZ_INLINE int bit_length(u64 x) { return x ? 64 - __builtin_clzll(x) : 0; }
#endif

OZ_INLINE double infinity() { return from_bits(0x7ffULL << 52); }
OZ_INLINE double not_a_number() { return from_bits(0xfffULL << 51); }

OZ_INLINE double magnitude(double x) { return OZ_MATH(fabs)(x); }
OZ_INLINE double nearest(double x) { return OZ_MATH(rint)(x); }
OZ_INLINE double truncated(double x) { return OZ_MATH(trunc)(x); }
// a * b + c with one rounding.
OZ_INLINE double fused(double a, double b, double c) { return OZ_MATH(fma)(a, b, c); }
// a * b + c where neither step rounds, so that it may or may not be fused.
#ifdef __CUDA_ARCH__
OZ_INLINE double exact_mad(double a, double b, double c) { return ::fma(a, b, c); }
OZ_INLINE float exact_mad(float a, float b, float c) { return ::fmaf(a, b, c); }
#else
OZ_INLINE double exact_mad(double a, double b, double c) { return a * b + c; }
OZ_INLINE float exact_mad(float a, float b, float c) { return a * b + c; }
#endif
// Right for results that are normal float32 numbers. CUDA flushes the others to zero.
OZ_INLINE double to_single(double x) { return static_cast<float>(x); }

}  // namespace
}  // namespace ozblas
