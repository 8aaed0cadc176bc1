// One call of any BLAS or LAPACK routine, as the processor passes it.
#pragma once

#include <array>
#include <cstdint>
#include <utility>

#include "../shared/scalar.hpp"

namespace ozblas::hooks {

using Word = std::uintptr_t;
using Shape = std::array<i64, 3>;

constexpr int kWords = 28;  // zheevr has 23 arguments, and Fortran adds the lengths of its 3 strings

// Integers and pointers travel apart from floating-point values, each kind in its own order, so this holds
// the arguments of every routine. interposer/_call.py reads the words.
struct Frame {
    Word words[kWords];
    double scalars[2];  // CBLAS's real alpha and beta; a float32 fills the low half
};

#ifdef _WIN32
// Here every argument has a place in one order. The scalars of the routines that we hook come after the four that
// travel in registers, so they are words like the rest. A number comes back in one register, as this type does.
constexpr bool kScalarsAreWords = true;
typedef double Returned __attribute__((vector_size(16)));
#else
constexpr bool kScalarsAreWords = false;
// The two registers in which a routine may return a number.
struct Returned {
    double first, second;
};
#endif

template <std::size_t> using WordAt = Word;

template <std::size_t... Position>
Returned call_with(Word routine, const Frame& frame, std::index_sequence<Position...>) {
    const auto function = reinterpret_cast<Returned (*)(WordAt<Position>..., double, double)>(routine);
    return function(frame.words[Position]..., frame.scalars[0], frame.scalars[1]);
}

// Calls a routine that takes at most `Words` words. It ignores those that it does not take.
template <int Words = kWords> Returned call(Word routine, const Frame& frame) {
    return call_with(routine, frame, std::make_index_sequence<Words>());
}

}  // namespace ozblas::hooks
