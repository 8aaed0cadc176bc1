// Hooks: functions that stand in for any BLAS or LAPACK routine, and know only where its dimensions are.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace ozblas::hooks {

using Word = std::uintptr_t;
using Shape = std::array<std::int64_t, 3>;

constexpr int kHooks = 512;
constexpr int kWords = 24;  // dsyevr has 21 arguments, and Fortran adds the lengths of its 3 strings

// One call. Integers and pointers travel apart from floating-point values, each kind in its own order, so
// this holds the arguments of every routine. FRAME in interposer/_call.py has the same layout.
struct Frame {
    Word words[kWords];
    double scalars[2];  // CBLAS's alpha and beta
    double result;      // ddot's
    bool overflow;      // the floating-point exceptions that the caller should see
    bool invalid;
};

// Where a routine keeps what the size test reads.
struct Signature {
    std::vector<int> dimensions;  // up to three positions in Frame::words
    int lwork;                    // position of the workspace size, or -1
    bool by_value;                // CBLAS passes integers by value, Fortran by address
    bool wide;                    // 64-bit integers
};

// Takes the next free hook for the routine at `original` and returns its number. A hook is never freed,
// because some thread may still be on its way into it after its slot has been restored.
int bind(Word original, Signature signature);
Word address(int hook);

// Calls whose largest dimension is under `size` are counted and passed on. The others go to Python first.
void set_threshold(int hook, std::int64_t size);

}  // namespace ozblas::hooks
