// Reads and writes binary floating-point numbers through their bits, so no hardware support for them is needed.
// The precision P is 53 for float64, 64 for x87's extended format and 113 for binary128.
#pragma once

#include "simd.hpp"

#include "../shared/elements.hpp"

namespace ozblas {
namespace {

using i128 = __int128;
using u128 = unsigned __int128;

// A finite number is `significand` times 2^(size + kUnit). Its size is its exponent field, or 1 if that is 0.
template <int P> struct Number {
    static constexpr int kSpecial = P == 53 ? 0x7ff : 0x7fff, kUnit = (P == 53 ? -1022 : -16382) - P;
    static constexpr u128 kLeading = u128{1} << (P - 1);

    u128 significand;
    int field;
    bool negative;

    static OZ_INLINE Number read(const u64* at) {
        const u64 head = P == 53 ? at[0] >> 52 : P == 64 ? at[1] & 0xffff : at[1] >> 48;
        const int field = head & kSpecial;
        const u64 leading = field != 0;
        if constexpr (P == 53) return {(at[0] << 12 >> 12) | leading << 52, field, head > kSpecial};
        else if constexpr (P == 64) return {at[0], field, head > kSpecial};
        else return {u128{(at[1] << 16 >> 16) | leading << 48} << 64 | at[0], field, head > kSpecial};
    }

    OZ_INLINE void write(u64* at) const {
        static_assert(P != 53);
        const u64 head = u64{negative} << 15 | field;
        at[0] = static_cast<u64>(significand);
        at[1] = P == 64 ? head : head << 48 | (static_cast<u64>(significand >> 64) << 16 >> 16);
    }

    static Number infinity(bool negative) { return {kLeading, kSpecial, negative}; }
    static Number not_a_number() { return {kLeading | kLeading >> 1, kSpecial, false}; }
    bool is_nan() const { return field == kSpecial && significand != kLeading; }
    OZ_INLINE int size() const { return larger(field, 1); }
};

// An integer of any length, as its sign and the digits of its magnitude, least significant first.
struct LongInteger {
    u64* digits;
    int count;
    bool negative;

    // The sum of term(d) * 2^(64 d) for d below `terms`, each under 2^126 in magnitude. `room` takes terms + 1 digits.
    template <class Term> OZ_INLINE LongInteger(u64* room, int terms, Term term) : digits(room), count(terms + 1) {
        i128 carry = 0;
        for (int d = 0; d < terms; ++d) carry += term(d), digits[d] = static_cast<u64>(carry), carry >>= 64;
        digits[terms] = static_cast<u64>(carry);
        negative = carry < 0;
        u64 one = negative;
        for (int d = 0; d < count; ++d) digits[d] = (digits[d] ^ -u64{negative}) + one, one &= digits[d] == 0;
        while (count && !digits[count - 1]) --count;
    }

    OZ_INLINE u64 digit(int d) const { return static_cast<unsigned>(d) < static_cast<unsigned>(count) ? digits[d] : 0; }

    // The 64 bits from this one up, which may lie outside the number.
    OZ_INLINE u64 bits_from(int bit) const { return digit(bit >> 6) >> (bit & 63) | digit((bit >> 6) + 1) << 1 << (~bit & 63); }

    bool any_below(int bit) const {
        for (int d = 0; d < smaller(bit >> 6, count); ++d)
            if (digits[d]) return true;
        return digit(bit >> 6) & ((u64{1} << (bit & 63)) - 1);
    }
};

constexpr int kNoError = -(1 << 30);

// Writes the number nearest to x * 2^exponent, if it is the same for all that lies within 2^error of x.
template <int P> OZ_INLINE bool write_rounded(const LongInteger& x, int exponent, int error, u64* out) {
    using N = Number<P>;
    constexpr u64 kHalf = u64{1} << 63;
    if (!x.count) return error == kNoError && (N{}.write(out), true);
    const int top = 64 * (x.count - 1) + bit_length(x.digits[x.count - 1]);
    int last = larger(top - P, N::kUnit + 1 - exponent);
    const u64 guard = x.bits_from(last - 64);
    if (error != kNoError) {
        // The error must leave the sign alone, and stay under half the spacing of the binade below.
        if (error > last - 3 || error > top - 2) return false;
        const u64 margin = (u64{1} << larger(error - (last - 64), 0)) + 1;
        if (guard - (kHalf - margin) <= 2 * margin) return false;
    }
    u128 significand = x.bits_from(last);
    if constexpr (P > 64) significand |= u128{x.bits_from(last + 64)} << 64;
    significand += guard == kHalf ? (significand & 1) || x.any_below(last - 64) : guard > kHalf;
    if (significand >> P) significand >>= 1, ++last;
    const int field = significand >= N::kLeading ? last + exponent - N::kUnit : 0;
    return (field >= N::kSpecial ? N::infinity(x.negative) : N{significand, field, x.negative}).write(out), true;
}

// What the loop `sizes` gives a zero, and Inf or NaN. A sum of two sizes is negative if the term is zero, and above
// half of kSpecialSize if it is not finite.
constexpr int kZeroSize = -(1 << 20), kSpecialSize = 1 << 24;

}  // namespace
}  // namespace ozblas
