// Real least squares with few columns. A^T A and A^T b are summed in three words, so the normal equations are safe.
#pragma once

#include "eigenpairs.hpp"
#include "linear_system.hpp"

namespace ozblas {
namespace {
namespace tiny {

// Consecutive rows of [A b], by columns, with zeros after the last row. Here the lanes hold rows.
struct Block {
    static constexpr int kRows = 64, kVectors = kRows / kLanes;
    Doubles columns[kMostRows][kVectors];
    int vectors;

    // Returns whether all are in range.
    OZ_APART bool read(const Problem& p, i64 first) {
        const i64 rows = smaller<i64>(kRows, p.m - first);
        vectors = static_cast<int>(ceil_div(rows, kLanes));
        Doubles outside{};
        for (int j = 0; j < p.n + p.k; ++j) {
            const i64 stride = j < p.n ? p.n : p.k;
            const double* const from = (j < p.n ? p.a + j : p.b + (j - p.n)) + first * stride;
            for (int v = 0; v < vectors; ++v) {
                const double* const at = from + v * kLanes * stride;
                const i64 left = rows - v * kLanes;
                columns[j][v] = left >= kLanes ? load_strided(at, stride) : load_lanes(at, stride, left);
                outside = is_in_range(columns[j][v], kFactorRange) ? outside : splat<Doubles>(1);
            }
        }
        return all_lanes(outside == 0);
    }
};

// The three words of the total over the lanes. Returns a bound on its error.
OZ_APART double add_lanes(const Sum& sum, double (&words)[3]) {
    Triple<double> total{};
    for (int l = 0; l < kLanes; ++l) total.add(Triple<double>{sum.hi[l], sum.mid[l], sum.lo[l], sum.drift[l]});
    return words_of(total, words);
}

// Adds the products of column j with the first `count` columns.
OZ_APART void add_block(const Block& block, int j, int count, Sum* sums) {
    for (int i = 0; i < count; ++i) {
        Sum sum = sums[i];
        for (int v = 0; v < block.vectors; ++v) sum.add(product_words(block.columns[i][v], block.columns[j][v]));
        sums[i] = sum;
    }
}

// Sets `gram` to A^T A and `sides` to A^T b. Returns whether the data are in range.
OZ_APART bool sum_gram(const Problem& p, Matrix& gram, Sides* sides) {
    const int n = static_cast<int>(p.n), width = n + static_cast<int>(p.k);
    // Taking a few right-hand sides at a time keeps the stack small. The first pass also sums the Gram matrix.
    constexpr int kAtOnce = 8;
    Sum sums[kMostFitColumns + kAtOnce][kMostFitColumns];
    Block block;
    gram.n = n, gram.words = 3, gram.error = 0;
    for (int s = 0; s * kLanes < p.k; ++s) {
        sides[s].words = 3, sides[s].error = Doubles{};
        for (int i = 0; i < 3 * n; ++i) sides[s].entries[i] = Doubles{};
    }
    for (int start = 0, end = n; end < width; start = end) {
        end = smaller(width, end + kAtOnce);
        for (int j = start; j < end; ++j)
            for (int i = 0; i < n; ++i) sums[j - start][i] = Sum{};
        for (i64 first = 0; first < p.m; first += Block::kRows) {
            if (!block.read(p, first)) return false;
            for (int j = start; j < end; ++j) add_block(block, j, smaller(j + 1, n), sums[j - start]);
        }
        for (int j = start; j < end; ++j)
            for (int i = 0; i < smaller(j + 1, n); ++i) {
                double words[3];
                const double error = add_lanes(sums[j - start][i], words);
                if (j < n) {
                    for (int word = 0; word < 3; ++word) gram.row(i, word)[j] = gram.row(j, word)[i] = words[word];
                    gram.error = larger(gram.error, error);
                } else {
                    Sides& side = sides[(j - n) / kLanes];
                    const int lane = (j - n) % kLanes;
                    for (int word = 0; word < 3; ++word) side.entries[word * n + i][lane] = words[word];
                    side.error[lane] = larger(static_cast<double>(side.error[lane]), error);
                }
            }
    }
    return true;
}

OZ_APART bool put_singular_values(const Problem& p, const Matrix& gram) {
    const int n = gram.n;
    Eigenpairs pairs(gram, {n, 1, 1, nullptr, 0}, true);
    while (pairs.improve()) {
        double values[kMostFitColumns];
        bool all = true;
        for (int j = 0; j < n; ++j) values[j] = rounded(square_root(pairs.value(j)), p.single), all &= values[j] == values[j];
        if (!all) continue;
        sort(values, n);
        for (int j = 0; j < n; ++j) p.put(2, j, values[n - 1 - j]);
        return true;
    }
    return false;
}

// One column of coefficients, in two words, and a bound on |A (these - the true ones)|.
struct Coefficients {
    double hi[kMostFitColumns], lo[kMostFitColumns], distance;
};

// |b - A x|^2 for the given x exceeds the least such sum by |A (x - the true x)|^2.
OZ_APART bool put_residues(const Problem& p, const Coefficients* fits) {
    const int n = static_cast<int>(p.n);
    Sum squares[kMostRows];
    Doubles errors[kMostRows];
    Block block;
    for (int k = 0; k < p.k; ++k) squares[k] = Sum{}, errors[k] = Doubles{};
    for (i64 first = 0; first < p.m && p.m > n; first += Block::kRows) {
        block.read(p, first);
        for (int k = 0; k < p.k; ++k)
            for (int v = 0; v < block.vectors; ++v) {
                Sum sum{block.columns[n + k][v], {}, {}, {}};
                for (int j = 0; j < n; ++j) {
                    sum.add(product_words(splat<Doubles>(-fits[k].hi[j]), block.columns[j][v]));
                    sum.add(product_words(splat<Doubles>(-fits[k].lo[j]), block.columns[j][v]));
                }
                const Pair<Doubles> top = two_sum(sum.hi, sum.mid);
                const Balls r = balls_of(top.hi, top.lo, sum.lo, sum.error());
                const Pair<Doubles> square = product_words(r.hi, r.hi);
                squares[k].add(Pair<Doubles>{square.hi, square.lo + 2 * r.hi * r.lo});
                // As in the product of two balls.
                errors[k] += (2 * magnitude(r.hi) + r.radius) * r.radius + (r.lo == 0 ? Doubles{} : 0x1p-103 * square.hi);
                errors[k] += (square.hi < kFloor) & (magnitude(r.hi) + r.radius != 0) ? splat<Doubles>(kFloor) : Doubles{};
            }
    }
    for (int k = 0; k < p.k; ++k) {
        double words[3], error = add_lanes(squares[k], words);
        for (int l = 0; l < kLanes; ++l) error += 2 * errors[k][l];
        // A sum that is exactly 0 is the least.
        if ((words[0] != 0 || error != 0) && fits[k].distance != 0) error += fits[k].distance * fits[k].distance + kFloor;
        if (!p.put_rounded(1, k, ball_of(words[0], words[1], (error + magnitude(words[2])) * kUp))) return false;
    }
    return true;
}

OZ_APART bool put_coefficients(const Problem& p, LinearSystem& system, Sides* sides, Coefficients* fits) {
    const int n = static_cast<int>(p.n);
    double norms[kMostFitColumns];
    for (int j = 0; j < n; ++j) norms[j] = root(system.a.row(j)[j] + system.a.error) * kUp;
    if (!system.prepare()) return false;
    for (int first = 0; first < p.k; first += kLanes) {
        Doubles x[kMostFitColumns];
        Balls balls[kMostFitColumns];
        const Bits zeros[kLanes] = {};
        system.solve(sides[first / kLanes], zeros, p.single, x, balls, true);
        for (int l = 0; l < kLanes && first + l < p.k; ++l) {
            Coefficients& fit = fits[first + l];
            fit.distance = 0;
            for (int j = 0; j < n; ++j) {
                if (!p.put(0, j * p.k + first + l, x[j][l])) return false;
                // Noise is dropped, so that an exact fit leaves no residual. So is a word whose products could underflow.
                const Ball ball = balls[j][l];
                const double noise = larger(ball.radius, 0x1p-400);
                fit.hi[j] = ball.size() > noise ? ball.hi : 0, fit.lo[j] = magnitude(ball.lo) > noise ? ball.lo : 0;
                fit.distance += norms[j] * (ball.radius + magnitude(ball.hi - fit.hi[j]) + magnitude(ball.lo - fit.lo[j])) * kUp;
            }
        }
    }
    return true;
}

OZ_APART bool lstsq(const Problem& p) {
    double gram[3 * kMostFitColumns * kMostFitColumns], inverse[kMostFitColumns * kMostFitColumns];
    LinearSystem system(gram, inverse);
    Sides sides[kMostRows / kLanes];
    Coefficients fits[kMostRows];
    return sum_gram(p, system.a, sides) && put_singular_values(p, system.a) && put_coefficients(p, system, sides, fits) &&
           put_residues(p, fits);
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
