// Arithmetic on the entries of an operand: scaling, the scan's statistics, and the split into digits.
// T is double or a vector of doubles. Exponents travel as whole numbers in T.
#pragma once

#include "scalar.hpp"

namespace ozblas {
namespace {

template <class T> OZ_INLINE T splat(double x) { return x - T{}; }
template <class T> OZ_INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <class T> OZ_INLINE T larger(T a, T b) { return a > b ? a : b; }
template <class T> OZ_INLINE auto is_finite(T x) { return magnitude(x) <= kLargest; }

// 2^e for e in [-1022, 1023].
template <class T> OZ_INLINE T power_of_two(T e) { return from_bits(to_bits(e + (0x1p52 + 1023)) << 52); }

// Multiplication by 2^e, with e clamped to [-2044, 2046]. Both factors lie on one side of 1, so the
// product is exact whenever it is a normal number.
template <class T> struct Scaling {
    T first, second;

    OZ_INLINE explicit Scaling(T e) {
        const T low = splat<T>(-1022), high = splat<T>(1023);
        const T part = smaller(larger(e, low), high);
        first = power_of_two(part);
        second = power_of_two(smaller(larger(e - part, low), high));
    }
    OZ_INLINE T operator()(T x) const { return x * first * second; }
};

// x * 2^e, exact whenever it is a normal number, for x that is zero or at least 2^-1022.
template <class T> OZ_INLINE T scaled(T x, T e) { return Scaling<T>(e)(x); }

// The least e with |x| < 2^e, for finite nonzero x.
OZ_INLINE int exponent_above(double x) {
    const u64 bits = to_bits(magnitude(x));
    return bits >> 52 ? static_cast<int>(bits >> 52) - 1022 : bit_length(bits) - 1074;
}

// The scan's first pass over a row. `largest` is infinite if any entry is not finite.
template <class T> struct Extremes {
    T largest = T{}, smallest = splat<T>(infinity()), unit = splat<T>(infinity()), count = T{};

    OZ_INLINE void add(T x) {
        const T none = splat<T>(infinity());
        const T size = smaller(magnitude(x), none);  // NaN becomes infinity
        const auto bits = to_bits(size);
        const T lowest_bit = (bits << 12) == 0 ? size : size - from_bits(bits & (bits - 1));
        largest = larger(largest, size);
        smallest = size != 0 ? smaller(smallest, size) : smallest;
        unit = size != 0 ? smaller(unit, lowest_bit) : unit;
        count = size != 0 ? count + 1 : count;
    }
};

// The scan's second pass: sums of small whole numbers, which are exact in any order.
template <class T> struct Norms {
    T sum = T{}, squares = T{};

    OZ_INLINE void add(T x, const Scaling<T>& scaling) {
        const T whole = truncated(scaling(magnitude(x)));
        sum += whole;
        squares = exact_mad(whole, whole, squares);
    }
};

// Splits x * 2^e into digits after the point, most significant first. Whatever lies before the point is
// dropped, which lets a long split restart part of the way down. Inf and NaN give zeros.
template <class T> struct Digits {
    T rest;
    bool to_nearest;

    OZ_INLINE Digits(T x, const Scaling<T>& scaling, bool to_nearest) : to_nearest(to_nearest) {
        const T y = scaling(x);
        rest = magnitude(y) < 0x1p52 ? y - whole(y) : T{};
    }
    OZ_INLINE T whole(T y) const { return to_nearest ? nearest(y) : truncated(y); }
    OZ_INLINE T next(double radix) {
        const T y = rest * radix, digit = whole(y);
        rest = y - digit;
        return digit;
    }
};

// A split restarts after this many digits, so that x * 2^e underflows only where all of them are zero.
constexpr int kDigitsPerWindow = 64;

// |x| * 2^e rounded down and capped at 127: a lower bound that fits one byte.
template <class T> OZ_INLINE T capped_magnitude(T x, const Scaling<T>& scaling) {
    return truncated(smaller(scaling(magnitude(x)), splat<T>(127)));
}

// s - p * round(s / p) for whole |s| <= 2^23 and 29 <= p <= 256. F is float or a vector of floats.
// The quotient is off by less than 1/p, so the result lies within p/2 + 1 of zero.
template <class F> OZ_INLINE F near_residue(F s, F p, F inverse) {
    const F shift = 0x1.8p23f - F{};
    return exact_mad(shift - exact_mad(s, inverse, shift), p, s);
}

}  // namespace
}  // namespace ozblas
