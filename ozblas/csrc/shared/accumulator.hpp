// The exact accumulator behind every fast path: a fixed-point number as wide as any update can need.
#pragma once

#include "rounding.hpp"

namespace ozblas {
namespace {

// Computes alpha * x + beta * c, where x is a sum of terms, and rounds it once.
class Accumulator {
public:
    OZ_FUNCTION explicit Accumulator(const Scalars& scalars) : scalars_(scalars) {}

    // Adds term * 2^exponent to x.
    OZ_FUNCTION void add(double term, int exponent) {
        if (term == 0) return;
        const Parts t(term);
        add_wide(0, t.mantissa, t.exponent + exponent + static_cast<int>(scalars_.exponent), t.negative);
    }

    // Adds a * b to x. Either may be Inf or NaN.
    OZ_INLINE void add_product(double a, double b) {
        if (is_finite(a) & is_finite(b)) add_scaled_product(a, b, static_cast<int>(scalars_.exponent));
        else special_ += a * b;
    }

    // The result. The accumulator is empty again afterwards.
    OZ_FUNCTION double finish(double c) {
        const double fraction = scalars_.fraction, beta = scalars_.beta;
        const double sign = normalize();
        double result = (special_ == 0 && !is_finite(fraction) ? sign : special_) * fraction;
        if (!is_finite(beta) || !is_finite(c)) result += beta * c;
        if (result == 0) {
            multiply(sign * fraction);
            add_scaled_product(beta, c, 0);
            result = round();
        }
        low_ = high_ = 0;
        special_ = 0;
        return result == result ? result : not_a_number();
    }

private:
    // Bit 0 of word 0 weighs 2^kOrigin. The least term is a unit of two 340-bit grids under subnormal rows,
    // times a subnormal alpha; the greatest is 2^63 products of the largest doubles, times the largest alpha.
    static constexpr int kOrigin = -4352, kWords = 248;
    static constexpr u64 kMask = 0xffffffffULL;

    // A finite double as +-mantissa * 2^exponent.
    struct Parts {
        u64 mantissa;
        int exponent;
        bool negative;

        OZ_INLINE explicit Parts(double x) {
            const u64 bits = to_bits(x), field = (bits >> 52) & 0x7ff;
            mantissa = (bits << 12 >> 12) | (field ? 1ULL << 52 : 0);
            exponent = static_cast<int>(field ? field : 1) - 1075;
            negative = bits >> 63;
        }
    };

    OZ_INLINE void add_scaled_product(double a, double b, int exponent) {
        if (a == 0 || b == 0) return;
        const Parts x(a), y(b);
        add_wide(high_product(x.mantissa, y.mantissa), x.mantissa * y.mantissa,
                 x.exponent + y.exponent + exponent, x.negative != y.negative);
    }

    // Adds +-(high * 2^64 + low) * 2^exponent, for high < 2^42. Carries wait in the words' upper halves.
    OZ_INLINE void add_wide(u64 high, u64 low, int exponent, bool negative) {
        const int word = (exponent - kOrigin) >> 5, shift = (exponent - kOrigin) & 31;
        if (word < low_ || word + 5 > high_) cover(word, word + 5);
        const u64 first = low << shift, second = (high << shift) | (low >> 1 >> (63 - shift));
        const i64 sign = negative ? -1 : 1;
        words_[word] += sign * static_cast<i64>(first & kMask);
        words_[word + 1] += sign * static_cast<i64>(first >> 32);
        words_[word + 2] += sign * static_cast<i64>(second & kMask);
        words_[word + 3] += sign * static_cast<i64>(second >> 32);
        words_[word + 4] += sign * static_cast<i64>(high >> 1 >> (63 - shift));
        if (++pending_ == 1 << 30) carry();
    }

    // Only the words in [low_, high_) are in use, which keeps narrow sums cheap.
    OZ_FUNCTION void cover(int from, int to) {
        if (low_ == high_) low_ = high_ = from;
        while (low_ > from) words_[--low_] = 0;
        while (high_ < to) words_[high_++] = 0;
    }

    // Brings every word into [0, 2^32), but for the top one, which keeps the sign.
    OZ_FUNCTION void carry() {
        pending_ = 0;
        for (int w = low_; w < high_; ++w) {
            const i64 excess = words_[w] >> 32;
            if (w + 1 == high_) {
                if (excess == 0 || (excess == -1 && (words_[w] & kMask))) break;
                cover(low_, high_ + 1);
            }
            words_[w] &= kMask;
            words_[w + 1] += excess;
        }
    }

    // Leaves the magnitude, with a nonzero top word, and returns the sign as -1, 0 or 1.
    OZ_FUNCTION double normalize() {
        carry();
        const bool negative = high_ > low_ && words_[high_ - 1] < 0;
        if (negative) {
            for (int w = low_; w < high_; ++w) words_[w] = -words_[w];
            carry();
        }
        while (high_ > low_ && words_[high_ - 1] == 0) --high_;
        return high_ == low_ ? 0 : negative ? -1 : 1;
    }

    // Multiplies a normalized magnitude by 1 <= |factor| < 2. Each word's product lands on itself, the two
    // words below it and those above, so the sources are taken out three at a time ahead of the writes.
    OZ_FUNCTION void multiply(double factor) {
        if (factor == 1 || low_ == high_) return;
        const Parts f(factor);
        const int from = low_, to = high_;
        cover(from - 2, to + 3);
        u64 ahead[3] = {};
        for (int w = from - 3; w < to; ++w) {
            const u64 word = ahead[0];
            ahead[0] = ahead[1], ahead[1] = ahead[2];
            ahead[2] = w + 3 < to ? static_cast<u64>(words_[w + 3]) : 0;
            words_[w + 3] = 0;
            if (word) add_wide(high_product(word, f.mantissa), word * f.mantissa, 32 * w + kOrigin - 52, f.negative);
        }
    }

    OZ_FUNCTION u64 word_at(int w) const { return w >= low_ && w < high_ ? static_cast<u64>(words_[w]) : 0; }

    OZ_FUNCTION double round() {
        const double sign = normalize();
        if (sign == 0) return 0;
        const int top = 32 * (high_ - 1) + bit_length(word_at(high_ - 1));
        const int least = (scalars_.single ? -149 : -1074) - kOrigin, wanted = top - (scalars_.single ? 24 : 53);
        const int last = wanted > least ? wanted : least;  // the position of the result's last bit
        const int word = (last - 1) >> 5, shift = (last - 1) & 31;
        const u64 kept = ((word_at(word) | word_at(word + 1) << 32) >> shift) | (word_at(word + 2) << 1 << (63 - shift));
        bool sticky = word_at(word) & ((1ULL << shift) - 1);
        for (int w = low_; w < word && w < high_; ++w) sticky |= words_[w] != 0;
        const u64 mantissa = (kept >> 1) + ((kept & 1) && (sticky || (kept & 2)));
        const double size = Scaling<double>(last + kOrigin)(static_cast<double>(mantissa));
        return sign * (scalars_.single && size > kLargestSingle ? infinity() : size);
    }

    Scalars scalars_;
    double special_ = 0;  // the sum of the terms that are not finite
    int low_ = 0, high_ = 0, pending_ = 0;
    i64 words_[kWords];
};

// The correctly rounded update, if it is the same for every x within error * 2^exponent of the terms that
// `add_terms(accumulator)` adds. Returns whether it is.
template <class AddTerms>
OZ_FUNCTION bool exact_update(AddTerms add_terms, double error, int exponent, double c, const Scalars& scalars,
                              double* result) {
    if (!is_finite(error)) return false;
    Accumulator sum(scalars);
    add_terms(sum);
    sum.add(error, exponent);
    *result = sum.finish(c);
    if (error == 0) return true;
    add_terms(sum);
    sum.add(-error, exponent);
    return to_bits(sum.finish(c)) == to_bits(*result);
}

}  // namespace
}  // namespace ozblas
