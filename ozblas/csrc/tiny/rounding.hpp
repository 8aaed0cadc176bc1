// Decides how a ball rounds. Each function returns NaN if the ball does not settle that.
//
// No ball of positive radius around 0 or around a tie can settle it. But floats are scaled integers, so a result that
// differs from such a point differs by some least amount, and a ball that is nearer than that proves them equal.
#pragma once

#include "ball.hpp"

namespace ozblas {
namespace {
namespace tiny {

// The largest power of two of which a normal number is a multiple. It is infinite for 0.
OZ_INLINE double grid_of(double x) {
    const u64 bits = to_bits(magnitude(x));
    return x == 0 ? infinity() : bits << 12 ? from_bits(bits) - from_bits(bits & (bits - 1)) : from_bits(bits);
}

// What the two ends of the ball round to. Rounding is monotonic, so the true value rounds to something between.
template <class T> OZ_INLINE Pair<T> rounded_ends(T hi, T lo, T radius, bool single) {
    // The margin makes up for rounding lo + margin.
    const T margin = radius == 0 ? T{} : radius * kUp + magnitude(lo) * 0x1p-51;
    const T up = hi + (lo + margin), down = hi + (lo - margin);
    if (!single) return {up, down};
    // These are already rounded once, so they step outward first.
    const T step = (radius == 0) & (lo == 0) ? T{} : splat<T>(0x1p-51);
    return {to_single(up + magnitude(up) * step), to_single(down - magnitude(down) * step)};
}

template <class T> OZ_INLINE T rounded(T hi, T lo, T radius, bool single) {
    const Pair<T> ends = rounded_ends(hi, lo, radius, single);
    return (ends.hi == ends.lo) & (magnitude(ends.hi) <= kLargest) ? ends.hi + 0.0 : splat<T>(not_a_number());
}

OZ_INLINE double rounded(Ball x, bool single) { return rounded(x.hi, x.lo, x.radius, single); }

// The true value either equals a multiple t of the power of two `grid`, or is at least `separation(grid)` from it.
template <class Separation> OZ_APART double rounded_at_boundary(Ball x, bool single, Separation separation) {
    if (!(x.least() > 0)) return x.most() < separation(infinity()) ? 0.0 : not_a_number();
    const Pair<double> ends = rounded_ends(x.hi, x.lo, x.radius, single);
    const double half = (ends.hi - ends.lo) / 2;
    if (!(half > kFloor && magnitude(ends.lo) > kFloor)) return not_a_number();
    const Ball tie = ball_of(ends.lo, half, 0);
    return (x - tie).most() < separation(smaller(grid_of(ends.lo), grid_of(half))) ? rounded(tie, single) : not_a_number();
}

template <class Separation> OZ_INLINE double rounded(Ball x, bool single, Separation separation) {
    const double value = rounded(x, single);
    return value == value ? value : rounded_at_boundary(x, single, separation);
}

// An entry of a unit vector is first rounded to a multiple of 2^-100.
OZ_APART double rounded_in_unit_vector(Ball x, bool single) {
    const double value = rounded(x.hi, x.lo, x.radius + 0x1p-100, single);
    if (value == value) return value;
    const double whole = nearest(x.hi * 0x1p100), rest = (x.hi * 0x1p100 - whole) + x.lo * 0x1p100, more = nearest(rest);
    if (!((magnitude(rest - more) + magnitude(rest) * 0x1p-52 + x.radius * 0x1p100) * kUp < 0.5)) return not_a_number();
    return rounded(ball_of(whole * 0x1p-100, more * 0x1p-100, 0), single);
}

// The ball of a value that is known to be a multiple of the power of two `grid`, made exact if it holds only one.
OZ_APART Ball on_grid(Ball x, double grid) {
    if (x.radius == 0 || !(x.radius < grid && grid > kFloor && grid < 1 / kFloor)) return x;
    const double whole = nearest(x.hi / grid) * grid;
    const Ball multiple = ball_of(whole, nearest(((x.hi - whole) + x.lo) / grid) * grid, 0);
    return (x - multiple).most() < grid ? multiple : x;
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
