// Refines the solution of A x = b with an approximate inverse R, and bounds its error.
//
// For the residual r of an iterate, the error e = A^-1 r satisfies e = R r + (I - R A) e. So if the rows of |I - R A|
// sum to c[i] < 1, then A is not singular, |e| <= max |R r| / (1 - max c), and e[i] is within c[i] max |e| of (R r)[i].
#pragma once

#include "residual.hpp"

namespace ozblas {
namespace {
namespace tiny {

// A set of rows or of unknowns.
struct Bits {
    static constexpr int kWords = kMostSolveRows / 64;
    u64 words[kWords];

    OZ_INLINE void add(int i, bool really = true) { words[i / 64] |= static_cast<u64>(really) << i % 64; }
    OZ_INLINE bool has(int i) const { return words[i / 64] >> i % 64 & 1; }
    OZ_INLINE void operator|=(const Bits& other) {
        for (int w = 0; w < kWords; ++w) words[w] |= other.words[w];
    }
    OZ_INLINE bool is_within(const Bits& other) const {
        u64 outside = 0;
        for (int w = 0; w < kWords; ++w) outside |= words[w] & ~other.words[w];
        return !outside;
    }
    OZ_INLINE int count() const {
        int total = 0;
        for (const u64 word : words) total += __builtin_popcountll(word);
        return total;
    }
};

// Right-hand sides, one in each lane. Row i is the sum of entries[word * n + i], to within `error`.
// A row whose words are all 0 is exactly 0.
struct Sides {
    int words;
    Doubles error;
    Doubles entries[kMostSolveRows];
};

class LinearSystem {
public:
    Matrix a;  // `prepare` scales its rows and columns by powers of two

    // The caller gives the room for the matrix, and for an inverse whose rows are padded to whole vectors.
    OZ_INLINE LinearSystem(double* entries, double* inverse) : a{entries, 0, 0, 0}, inverse_(inverse) {}

    // Returns whether the matrix is proved to be far enough from a singular one.
    OZ_APART bool prepare() {
        n = a.n, has_pattern_ = false;
        if (!equilibrate()) return false;
        invert();
        return bound_inverse();
    }

    // Sets x to the rounded solutions, with NaN for an undecided entry. It scales b. zeros[lane] has the entries
    // that are known to be 0. `balls` gets the unrounded solutions, which extra steps make `sharp`.
    OZ_APART void solve(Sides& b, const Bits* zeros, bool single, Doubles* x, Balls* balls, bool sharp = false) {
        Doubles hi[kMostSolveRows], lo[kMostSolveRows], b_error = b.error * largest_row_scale_;
        for (int word = 0; word < b.words; ++word)
            for (int i = 0; i < n; ++i) b.entries[word * n + i] *= row_scales_[i];
        for (int i = 0; i < n; ++i) {
            Doubles sum{};
            for (int j = 0; j < n; ++j) sum += inverse_[i * stride_ + j] * b.entries[j];
            hi[i] = flushed(sum), lo[i] = Doubles{};
        }
        for (int step = 0; step < kMostSteps; ++step) {
            improve(b, b_error, hi, step ? lo : nullptr, balls);
            bool all = true;
            for (int i = 0; i < n; ++i) {
                Balls& ball = balls[i];
                // Noise is dropped, so that a solution of few digits is hit exactly and leaves no residual.
                hi[i] = magnitude(ball.hi) > ball.radius ? flushed(ball.hi) : Doubles{};
                lo[i] = magnitude(ball.lo) > ball.radius ? flushed(ball.lo) : Doubles{};
                ball = {ball.hi * column_scales_[i], ball.lo * column_scales_[i], ball.radius * column_scales_[i]};
                x[i] = rounded(ball.hi, ball.lo, ball.radius, single);
                all &= !any_nan(x[i]);
            }
            if (sharp && step < 2) continue;
            if (all) return;
            all = true;
            for (int lane = 0; lane < kLanes; ++lane) all &= settle(b, lane, zeros[lane], single, x, balls);
            if (all) return;
        }
    }

private:
    static constexpr int kMostSteps = 12;
    // The words of the matrix and of an iterate are 0 or above these, so their products are exact.
    static constexpr double kLeastEntry = 0x1p-560, kLeastWord = 0x1p-400;

    OZ_INLINE static Doubles flushed(Doubles x) { return magnitude(x) < kLeastWord ? Doubles{} : x; }

    // 1 in one lane, if there is such a lane, and 0 in the others.
    OZ_INLINE static Doubles unit(int lane) {
        return each_lane([](int l) { return l; }) == splat<Doubles>(lane) ? splat<Doubles>(1) : Doubles{};
    }

    // It may or may not be fused.
    OZ_INLINE static Doubles multiply_add(Doubles x, Doubles y, Doubles z) { return exact_mad(x, y, z); }

    OZ_INLINE bool equilibrate() {
        double largest_column_scale = 0;
        largest_row_scale_ = 0;
        for (int j = 0; j < n; ++j) column_scales_[j] = 0;
        for (int i = 0; i < n; ++i) {
            double largest = 0;
            for (int j = 0; j < n; ++j) largest = larger(largest, magnitude(a.row(i)[j]));
            if (largest == 0) return false;
            row_scales_[i] = two_to(-exponent_of(largest));
            largest_row_scale_ = larger(largest_row_scale_, row_scales_[i]);
            for (int j = 0; j < n; ++j) column_scales_[j] = larger(column_scales_[j], magnitude(a.row(i)[j]) * row_scales_[i]);
        }
        for (int j = 0; j < n; ++j) {
            if (column_scales_[j] == 0) return false;
            column_scales_[j] = two_to(-exponent_of(column_scales_[j]));
            largest_column_scale = larger(largest_column_scale, column_scales_[j]);
        }
        bool fits = true;
        for (int word = 0; word < a.words; ++word)
            for (int i = 0; i < n; ++i)
                for (int j = 0; j < n; ++j) {
                    double& entry = a.row(i, word)[j];
                    entry = entry * row_scales_[i] * column_scales_[j];
                    fits &= (entry == 0) | (magnitude(entry) >= kLeastEntry);
                }
        a.error = a.error * largest_row_scale_ * largest_column_scale;
        return fits;
    }

    // Gauss-Jordan elimination in place, on the transpose: that is the order which makes I - R A small.
    OZ_INLINE void invert() {
        const int vectors = static_cast<int>(ceil_div(a.n, kLanes));
        const int n = a.n, stride = stride_ = vectors * kLanes;
        double* const t = inverse_;
        int pivots[kMostSolveRows];
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < stride; ++j) t[i * stride + j] = j < n ? a.row(j)[i] : 0;
        for (int k = 0; k < n; ++k) {
            int best = k;
            for (int i = k + 1; i < n; ++i) best = magnitude(t[i * stride + k]) > magnitude(t[best * stride + k]) ? i : best;
            pivots[k] = best;
            const double scale = 1 / t[best * stride + k];
            // Column k gives way to that of the identity.
            const int own = k / kLanes;
            const Doubles keep = 1 - unit(k % kLanes);
            Doubles pivot_row[kMostSolveRows / kLanes];
            for (int v = 0; v < vectors; ++v) {
                const Doubles entries = load<Doubles>(t + best * stride + v * kLanes);
                pivot_row[v] = (v == own ? entries * keep + (1 - keep) : entries) * scale;
                store(t + best * stride + v * kLanes, load<Doubles>(t + k * stride + v * kLanes));
            }
            for (int i = 0; i < n; ++i) {
                double* const row = t + i * stride;
                const Doubles factor = splat<Doubles>(-row[k]);
                store(row + own * kLanes, load<Doubles>(row + own * kLanes) * keep);
                for (int v = 0; v < vectors; ++v)
                    store(row + v * kLanes, multiply_add(factor, pivot_row[v], load<Doubles>(row + v * kLanes)));
            }
            for (int v = 0; v < vectors; ++v) store(t + k * stride + v * kLanes, pivot_row[v]);
        }
        const auto swap = [](double& x, double& y) {
            const double kept = x;
            x = y, y = kept;
        };
        for (int k = n - 1; k >= 0; --k)
            for (int i = 0; i < n && pivots[k] != k; ++i) swap(t[i * stride + k], t[i * stride + pivots[k]]);
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < i; ++j) swap(t[i * stride + j], t[j * stride + i]);
    }

    OZ_INLINE bool bound_inverse() {
        constexpr int kAtOnce = 4;
        double slack[kMostSolveRows], worst = 0;
        const double rest = n * a.rest();
        for (int i = 0; i < n; ++i) {
            double size = 0;
            for (int j = 0; j < n; ++j) size += magnitude(a.row(i)[j]);
            slack[i] = gamma(n) * size + rest;
        }
        for (int top = 0; top < n; top += kAtOnce) {
            const double* r[kAtOnce];
            Doubles totals[kAtOnce] = {};
            for (int h = 0; h < kAtOnce; ++h) r[h] = inverse_ + smaller(top + h, n - 1) * stride_;
            for (int first = 0; first < n; first += kLanes) {
                // The last vector ends with the row, unless the row is shorter. Counting an entry twice does no harm.
                const int start = larger(smaller(first, n - kLanes), 0);
                Doubles sums[kAtOnce];
                for (int h = 0; h < kAtOnce; ++h) sums[h] = -unit(top + h - start);
                for (int j = 0; j < n; ++j) {
                    const Doubles entries = load_lanes(a.row(j) + start, 1, n);
                    for (int h = 0; h < kAtOnce; ++h) sums[h] = multiply_add(splat<Doubles>(r[h][j]), entries, sums[h]);
                }
                for (int h = 0; h < kAtOnce; ++h) totals[h] += magnitude(sums[h]);
            }
            for (int h = 0; h < smaller(kAtOnce, n - top); ++h) {
                double c = gamma(n);
                for (int j = 0; j < n; ++j) c += magnitude(r[h][j]) * slack[j];
                for (int l = 0; l < kLanes; ++l) c += totals[h][l];
                contraction_[top + h] = c * kUp;
                if (!(c < 0.125)) return false;
                worst = larger(worst, c * kUp);
            }
        }
        growth_ = kUp / (1 - worst);
        return true;
    }

    // Balls around the solution, from the iterate hi + lo.
    OZ_INLINE void improve(const Sides& b, Doubles b_error, const Doubles* hi, const Doubles* lo, Balls* balls) const {
        Doubles r[kMostSolveRows], r_error[kMostSolveRows], size{}, any{}, largest{};
        for (int i = 0; i < n; ++i) size += magnitude(hi[i]);
        for (int i = 0; i < n; ++i) {
            Sum sum{b.entries[i], {}, {}, {}};
            for (int word = 1; word < b.words; ++word) add_product(sum, b.entries[word * n + i], splat<Doubles>(1));
            for (int word = 0; word < a.words; ++word) {
                subtract_dot(sum, a.row(i, word), hi, n);
                if (lo) subtract_dot(sum, a.row(i, word), lo, n);
            }
            const Estimate e = estimate(sum);
            r[i] = e.value;
            r_error[i] = e.error + gamma(n) * magnitude(e.value) + b_error + a.error * size;
            any += magnitude(r[i]) + r_error[i];
        }
        const Doubles floor = (any == 0) & (splat<Doubles>(a.error) == 0) ? Doubles{} : splat<Doubles>(kFloor);
        for (int i = 0; i < n; ++i) {
            Doubles d{}, d_error = floor;
            for (int j = 0; j < n; ++j) {
                const double entry = inverse_[i * stride_ + j];
                d += entry * r[j], d_error += magnitude(entry) * r_error[j];
            }
            balls[i] = balls_of(hi[i], lo ? lo[i] : Doubles{}, d, d_error);
            const Doubles most = magnitude(d) + d_error;
            largest = (most > largest) | (most != most) ? most : largest;
        }
        for (int i = 0; i < n; ++i) balls[i].radius = (balls[i].radius + contraction_[i] * growth_ * largest) * kUp;
    }

    OZ_APART void find_pattern() {
        has_pattern_ = true, minor_ = 1;
        for (int i = 0; i < n; ++i) {
            double squares = 0;
            pattern_[i] = Bits{}, grids_[i] = a.grid(i);
            for (int j = 0; j < n; ++j) {
                double size = 0;
                for (int word = 0; word < a.words; ++word) size += magnitude(a.row(i, word)[j]);
                pattern_[i].add(j, size != 0), squares += size * size;
            }
            minor_ *= root(squares) * kUp / grids_[i];
        }
    }

    // Decides the zeros and ties of one lane, and returns whether that leaves nothing open.
    OZ_APART bool settle(const Sides& b, int lane, Bits zeros, bool single, Doubles* x, const Balls* balls) {
        Bits open{}, small{}, idle_rows{};
        for (int i = 0; i < n; ++i) {
            open.add(i, x[i][lane] != x[i][lane]);
            small.add(i, !(balls[i][lane].least() > 0));
        }
        if (!open.count()) return true;
        if (!has_pattern_) find_pattern();
        double grid = b.error[lane] == 0 && a.error == 0 ? infinity() : 0;
        for (int i = 0; i < n; ++i) {
            double own = infinity();
            for (int word = 0; word < b.words; ++word) own = smaller(own, grid_of(b.entries[word * n + i][lane]));
            idle_rows.add(i, own == infinity());
            if (grid > 0) grid = smaller(grid, own / grids_[i]);
        }
        // Rows with no right-hand side that involve only as many unknowns as there are such rows make those 0.
        Bits involved{};
        int rows = 0;
        for (int i = 0; i < n; ++i)
            if (idle_rows.has(i) && pattern_[i].is_within(small)) involved |= pattern_[i], ++rows;
        if (rows >= involved.count()) zeros |= involved;
        bool all = true;
        for (int i = 0; i < n; ++i) {
            if (!open.has(i)) continue;
            // By Cramer's rule, a scaled unknown is a multiple of `grid` over an integer of at most `minor_`.
            const auto separation = [&](double own) {
                const double least = smaller(grid, own / column_scales_[i]) / minor_;
                return least > kFloor ? least * column_scales_[i] : 0;
            };
            x[i][lane] = zeros.has(i) ? 0.0 : rounded_at_boundary(balls[i][lane], single, separation);
            all &= x[i][lane] == x[i][lane];
        }
        return all;
    }

    int n, stride_;
    double* inverse_;
    double row_scales_[kMostSolveRows], column_scales_[kMostSolveRows], largest_row_scale_;
    double contraction_[kMostSolveRows], growth_;
    // Found when the first entry stays undecided: each row's nonzeros and grid, and Hadamard's bound on the
    // determinant once each row is divided by its grid.
    bool has_pattern_;
    Bits pattern_[kMostSolveRows];
    double grids_[kMostSolveRows], minor_;
};

}  // namespace tiny
}  // namespace
}  // namespace ozblas
