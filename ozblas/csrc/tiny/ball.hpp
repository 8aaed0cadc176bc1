// Ball arithmetic: each number has two words and a radius, and the true value is proved to lie within the radius.
// An operation that rounds nothing leaves the radius at 0, so exact zeros and ties stay exact. An overflow or a
// division by a ball around 0 ends in Inf or NaN, which decides nothing.
#pragma once

#include "../stages/simd.hpp"
//
#include "../shared/triple.hpp"

// Keeps a function's arrays out of its caller's stack frame, and the build short.
#define OZ_APART __attribute__((noinline))

namespace ozblas {
namespace {
namespace tiny {

// A bound that took fewer than 2^12 operations to compute is still a bound after it is multiplied by this.
constexpr double kUp = 1 + 0x1p-40;
// More than underflow can take from an operation, and large enough that radii seldom become subnormal.
constexpr double kFloor = 0x1p-700;

// a * b as two words, which is exact unless it underflows.
template <class T> OZ_INLINE Pair<T> product_words(T a, T b) {
#if defined(__FMA__) || defined(__aarch64__)
    return two_product(a, b);
#else
    // Dekker's product. A C library's fma is slow without the instruction, and some round it wrongly.
    const T p = a * b, big_a = a * (0x1p27 + 1), big_b = b * (0x1p27 + 1);
    const T a1 = big_a - (big_a - a), b1 = big_b - (big_b - b), a2 = a - a1, b2 = b - b1;
    return {p, ((a1 * b1 - p) + a1 * b2 + a2 * b1) + a2 * b2};
#endif
}

OZ_INLINE double root(double x) { return __builtin_sqrt(x); }
OZ_INLINE int exponent_of(double x) { return static_cast<int>(to_bits(magnitude(x)) >> 52) - 1023; }
OZ_INLINE double two_to(int e) { return from_bits(static_cast<u64>(e + 1023) << 52); }

// hi + lo, within `radius`. Always |lo| <= u |hi|, where u = 2^-53.
struct Ball {
    double hi, lo, radius;

    static constexpr int kParts = 1;
    OZ_INLINE static Ball read(const double* from) { return {*from, 0, 0}; }
    OZ_INLINE static Ball of(Ball real) { return real; }
    OZ_INLINE Ball& part(int) { return *this; }

    OZ_INLINE bool is_zero() const { return hi == 0 && radius == 0; }
    OZ_INLINE double size() const { return magnitude(hi); }
    // Bounds on the magnitude. The lower one is not positive if the ball may hold 0.
    OZ_INLINE double most() const { return (size() + radius) * kUp; }
    OZ_INLINE double least() const { return (size() * (2 - kUp) - radius) * (2 - kUp); }
};

OZ_INLINE Ball exactly(double x) { return {x, 0, 0}; }
OZ_INLINE Ball ball_of(double a, double b, double radius) {
    const Pair<double> sum = two_sum(a, b);
    return {sum.hi, sum.lo, radius};
}

OZ_INLINE Ball operator-(Ball a) { return {-a.hi, -a.lo, a.radius}; }

OZ_INLINE Ball operator+(Ball a, Ball b) {
    const Pair<double> top = two_sum(a.hi, b.hi), low = two_sum(a.lo, b.lo), middle = two_sum(top.lo, low.hi);
    return ball_of(top.hi, middle.hi, (a.radius + b.radius + magnitude(low.lo) + magnitude(middle.lo)) * kUp);
}

OZ_INLINE Ball operator-(Ball a, Ball b) { return a + -b; }

OZ_INLINE Ball operator*(Ball a, Ball b) {
    if (a.is_zero() || b.is_zero()) return {};
    const Pair<double> top = product_words(a.hi, b.hi);
    const double size = magnitude(top.hi);
    const bool short_factors = a.lo == 0 && b.lo == 0;
    if (short_factors && a.radius + b.radius == 0 && size > kFloor) return {top.hi, top.lo, 0};
    // In units of u^2 size: each cross product loses 1, their sum 2, the last sum 3, and a.lo * b.lo is at most 1.
    const double radius = a.size() * b.radius + (b.size() + b.radius) * a.radius + (short_factors ? 0 : 0x1p-103 * size);
    return ball_of(top.hi, top.lo + (a.hi * b.lo + a.lo * b.hi), (radius + kFloor) * kUp);
}

// For any q, |a / b - q| = |a - q b| / |b|.
OZ_APART Ball operator/(Ball a, Ball b) {
    if (!(b.least() > 0)) return {0, 0, infinity()};
    const double first = a.hi / b.hi;
    const Ball rest = a - exactly(first) * b;
    if (rest.is_zero()) return exactly(first);
    const double second = rest.hi / b.hi;
    return ball_of(first, second, (rest - exactly(second) * b).most() / b.least() * kUp + kFloor);
}

// For a >= 0 and any s > 0, |sqrt(a) - s| <= |a - s^2| / s.
OZ_APART Ball square_root(Ball a) {
    if (!(a.hi > 0 && a.least() > 0)) return {0, 0, infinity()};
    const Ball first = exactly(root(a.hi)), rest = a - first * first;
    if (rest.is_zero()) return first;
    Ball s = ball_of(first.hi, rest.hi / (2 * first.hi), 0);
    s.radius = (a - s * s).most() / s.least() * kUp + kFloor;
    return s;
}

// a 2^e, for any e.
OZ_APART Ball times_two_to(Ball a, int e) {
    if (a.is_zero()) return a;
    if (e < -1000 || e > 1000) return {0, 0, infinity()};
    const double scale = two_to(e);
    const bool exact = a.radius == 0 && magnitude((a.lo != 0 ? a.lo : a.hi) * scale) > 0x1p-1000;
    return ball_of(a.hi * scale, a.lo * scale, exact ? 0 : a.radius * scale * kUp + 0x1p-1000);
}

OZ_INLINE Ball conjugate(Ball a) { return a; }
OZ_INLINE Ball squared_size(Ball a) { return a * a; }
OZ_INLINE Ball reciprocal(Ball a) { return exactly(1) / a; }

struct ComplexBall {
    Ball re, im;

    static constexpr int kParts = 2;
    OZ_INLINE static ComplexBall read(const double* from) { return {exactly(from[0]), exactly(from[1])}; }
    OZ_INLINE static ComplexBall of(Ball real) { return {real, {}}; }
    OZ_INLINE Ball& part(int which) { return which ? im : re; }

    OZ_INLINE bool is_zero() const { return re.is_zero() && im.is_zero(); }
    OZ_INLINE double size() const { return re.size() + im.size(); }
    OZ_INLINE double most() const { return (re.most() + im.most()) * kUp; }
    OZ_INLINE double least() const { return larger(re.least(), im.least()); }
};

OZ_INLINE ComplexBall operator-(const ComplexBall& a) { return {-a.re, -a.im}; }
OZ_APART ComplexBall operator+(const ComplexBall& a, const ComplexBall& b) { return {a.re + b.re, a.im + b.im}; }
OZ_INLINE ComplexBall operator-(const ComplexBall& a, const ComplexBall& b) { return a + -b; }
OZ_APART ComplexBall operator*(const ComplexBall& a, const ComplexBall& b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
OZ_INLINE ComplexBall operator/(const ComplexBall& a, Ball b) { return {a.re / b, a.im / b}; }
OZ_INLINE ComplexBall conjugate(const ComplexBall& a) { return {a.re, -a.im}; }
OZ_APART Ball squared_size(const ComplexBall& a) { return a.re * a.re + a.im * a.im; }
OZ_INLINE ComplexBall reciprocal(const ComplexBall& a) { return conjugate(a) / squared_size(a); }

}  // namespace tiny
}  // namespace
}  // namespace ozblas
