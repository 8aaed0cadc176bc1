// Built once for each instruction set. Without the instruction, `fused` is the C library's fma, and some of those are wrong.
#include "../fma_check.hpp"

#include "../float_mode.hpp"
#include "../views.hpp"
#include "simd.hpp"

namespace ozblas {
namespace {

// a, b and c are whole numbers, and the result is below 2^127, so the truth is one conversion from an integer.
bool is_right(double a, double b, double c) {
    const auto whole = [](double x) { return static_cast<__int128_t>(x); };
    const double truth = static_cast<double>(whole(a) * whole(b) + whole(c));
    const volatile double x = a, y = b, z = c;  // or the compiler would do the sum itself
    return fused(x, y, z) == truth && fused(Doubles{} + x, Doubles{} + y, Doubles{} + z)[kLanes - 1] == truth;
}

bool rounds_once() {
    const DefaultFloatMode mode;
    // This is 1 above a tie, and so goes wrong if the sum is first rounded to a wider type.
    bool right = is_right(0x1p52 + 1, 0x1p52 + 1, 0x1p51);
    u64 state = 0;
    const auto scrambled = [&] {
        state = state * 6364136223846793005 + 1442695040888963407;
        return static_cast<double>(static_cast<i64>(state) >> 10);
    };
    for (int shift = 0; shift < 64; ++shift) {
        const double a = scrambled(), b = scrambled();
        right &= is_right(a, b, -(a * b)) && is_right(a, b, scrambled() * static_cast<double>(1ULL << shift));
    }
    return right;
}

}  // namespace

const FmaCheck OZ_OWN(fma_check) = {rounds_once};

}  // namespace ozblas
