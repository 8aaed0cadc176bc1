// Floating-point sums with error bounds in the lanes of a vector, and the ways to move and merge them.
#pragma once

#include "simd.hpp"

#include "../shared/triple.hpp"

namespace ozblas {
namespace {

using Quick = Compensated<Doubles>;
using Careful = Triple<Doubles>;

// Tells whether a sum lost bits to underflow, from the processor's flag. Elsewhere it assumes that it did.
struct Underflow {
#ifdef __x86_64__
    static constexpr unsigned kFlag = 16;

    static OZ_INLINE void forget() {
        if (const unsigned state = __builtin_ia32_stmxcsr(); state & kFlag) __builtin_ia32_ldmxcsr(state & ~kFlag);
        asm volatile("" ::: "memory");
    }

    // The empty statement makes the compiler finish `sums` before the flag is read.
    template <class T> static OZ_INLINE double loss(T& sums) {
        asm volatile("" : "+m"(sums)::"memory");
        return __builtin_ia32_stmxcsr() & kFlag ? kTiny : 0;
    }
#else
    static void forget() {}
    template <class T> static double loss(T&) { return kTiny; }
#endif
};

OZ_INLINE Doubles alternating(double even, double odd) {
    return each_lane([&](int l) { return l % 2 ? odd : even; });
}

// Lane l takes the value of lane l ^ Distance.
template <int Distance = 1> OZ_INLINE Doubles swapped(Doubles x) {
    return each_lane([&](int l) { return x[l ^ Distance]; });
}

// The sums with their lanes moved by `move`, and times `signs`.
template <class Move> OZ_INLINE Quick changed(const Quick& x, Move move, Doubles signs) {
    return {move(x.hi) * signs, move(x.lo) * signs, move(x.drift)};
}
template <class Move> OZ_INLINE Careful changed(const Careful& x, Move move, Doubles signs) {
    return {move(x.hi) * signs, move(x.mid) * signs, move(x.lo) * signs, move(x.drift)};
}
template <class Sums> OZ_INLINE Sums times(const Sums& x, Doubles signs) {
    return changed(x, [](Doubles y) { return y; }, signs);
}
template <int Distance = 1, class Sums> OZ_INLINE Sums swapped(const Sums& x, Doubles signs = splat<Doubles>(1)) {
    return changed(x, [](Doubles y) { return swapped<Distance>(y); }, signs);
}

OZ_INLINE void merge(Quick& to, const Quick& x) { to.add({x.hi, x.lo}), to.drift += x.drift; }
OZ_INLINE void merge(Careful& to, const Careful& x) { to.add(x); }

// Adds up the lanes whose numbers agree modulo `Least`. Each of them gets the total.
template <int Least, int Distance = kLanes / 2, class Sums> OZ_INLINE void add_lanes(Sums& sums) {
    if constexpr (Distance >= Least) merge(sums, swapped<Distance>(sums)), add_lanes<Least, Distance / 2>(sums);
}

}  // namespace
}  // namespace ozblas
