// The matrices that are refined against, and sums in three words. A vector's lanes hold separate columns.
#pragma once

#include "problem.hpp"

namespace ozblas {
namespace {
namespace tiny {

using Sum = Triple<Doubles>;

// A sum of up to n + 8 rounded products is off by at most this times the sum of their sizes.
OZ_INLINE double gamma(int n) { return (n + 8) * kUnitRoundoff * kUp; }

// A real square matrix. It is the sum of its words, to within `error` in each entry. Only a product has several.
// An entry whose words are all 0 is exactly 0.
struct Matrix {
    double* entries;
    int n, words;
    double error;

    OZ_INLINE double* row(int i, int word = 0) { return entries + (word * n + i) * n; }
    OZ_INLINE const double* row(int i, int word = 0) const { return entries + (word * n + i) * n; }

    // How far an entry can be from its first word.
    OZ_APART double rest() const {
        double largest = 0;
        for (int i = n * n; i < words * n * n; ++i) largest = larger(largest, magnitude(entries[i]));
        return (largest * (words - 1) + error) * kUp;
    }

    // The largest power of two of which all of row i is a multiple, or 0 if the entries are not known exactly.
    OZ_APART double grid(int i) const {
        double least = error == 0 ? infinity() : 0;
        for (int word = 0; word < words; ++word)
            for (int j = 0; j < n; ++j) least = smaller(least, grid_of(row(i, word)[j]));
        return least;
    }
};

// A sum as three words, each far below the one before, which are all 0 only if it is. Returns a bound on the error.
OZ_APART double words_of(const Triple<double>& sum, double (&words)[3]) {
    const Pair<double> low = two_sum(sum.mid, sum.lo), top = two_sum(sum.hi, low.hi), middle = two_sum(top.lo, low.lo);
    words[0] = top.hi, words[1] = middle.hi, words[2] = middle.lo;
    if (top.hi != 0 || middle.hi != 0) return sum.error();
    words[0] = sum.error();
    return 2 * sum.error();
}

// sum -= row . x
OZ_APART void subtract_dot(Sum& sum, const double* row, const Doubles* x, int n) {
    Sum s = sum;
    for (int j = 0; j < n; ++j)
        if (row[j] != 0) s.add(product_words(splat<Doubles>(-row[j]), x[j]));
    sum = s;
}

// sum += x y
OZ_APART void add_product(Sum& sum, Doubles x, Doubles y) { sum.add(product_words(x, y)); }

// A sum in one word, and a bound on its error. Both are 0 only if the sum is exactly 0.
struct Estimate {
    Doubles value, error;
};

OZ_INLINE Estimate estimate(const Sum& sum) {
    const Pair<Doubles> top = two_sum(sum.hi, sum.mid);
    const Doubles low = top.lo + sum.lo, value = top.hi + low;
    return {value, sum.error() + (magnitude(low) + magnitude(value)) * (2 * kUnitRoundoff)};
}

// Two words and a radius in each lane.
struct Balls {
    Doubles hi, lo, radius;

    OZ_INLINE Ball operator[](int lane) const { return {hi[lane], lo[lane], radius[lane]}; }
};

// hi + lo + more, within `radius`.
OZ_INLINE Balls balls_of(Doubles hi, Doubles lo, Doubles more, Doubles radius) {
    const Pair<Doubles> low = two_sum(lo, more), top = two_sum(hi, low.hi);
    return {top.hi, top.lo, (radius + magnitude(low.lo)) * kUp};
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
