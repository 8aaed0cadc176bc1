// Refines all eigenpairs of a real symmetric matrix by Newton's method, and bounds their errors.
//
// Values: if A X - X diag(w) = R, the eigenvalues pair off with the w[j] to within sqrt(2) |R| / (X's least singular
// value), however they cluster (Kahan, 1967). Vectors: the part of x[j] outside its eigenspace is at most |R[j]| over
// the distance from w[j] to the other eigenvalues (Davis and Kahan, 1970).
#pragma once

#include "jacobi.hpp"

namespace ozblas {
namespace {
namespace tiny {

// The eigenvectors that are wanted, and how they are scaled.
struct Wanted {
    int first;              // those from this one on; none if it is n
    int parts;              // 2 for the real form of a complex matrix, whose values are all double: every other is wanted
    double squared_norm;    // 1 or 2
    const double* weights;  // sum(weights[i] z[i]) is made real and positive,
    int weighted;           // over this many real or complex entries
};

class Eigenpairs {
public:
    // The small eigenvalues of a `graded` matrix are told apart however small they are beside the largest.
    OZ_APART Eigenpairs(const Matrix& matrix, const Wanted& wanted, bool graded) : a(matrix), n(matrix.n), wanted_(wanted) {
        double squares = 0;
        for (int i = 0; i < n * n; ++i) squares += a.entries[i] * a.entries[i];
        norm_ = root(squares) * kUp, rest_ = n * a.rest(), scale_ = graded ? 0 : norm_;
        jacobi(a, scale_ * 0x1p-58, basis_);
        for (int j = wanted.first; j < n; j += wanted.parts) orient(j);
        usable_ = is_nearly_orthogonal();
        for (int first = 0; first < n; first += kLanes) {
            Strip& s = strips_[first / kLanes];
            // Spare lanes repeat the last column.
            const auto column = [&](int l) { return smaller(first + l, n - 1); };
            s.start = s.w_hi = each_lane([&](int l) { return basis_.values[column(l)]; });
            s.phased = each_lane([&](int l) { return wanted.parts == 2 && column(l) >= wanted.first && column(l) % 2 == 0; });
            s.w_lo = s.w_step = s.moved = Doubles{};
            for (int i = 0; i < n; ++i) {
                s.hi[i] = each_lane([&](int l) { return basis_.vectors[column(l)][i]; }) * root(wanted.squared_norm);
                s.lo[i] = s.step[i] = Doubles{};
            }
        }
    }

    // Takes one more step. It returns false if that cannot help.
    OZ_APART bool improve() {
        constexpr int kMostSteps = 5;
        if (!usable_ || steps_ == kMostSteps) return false;
        for (int first = 0; first < n; first += kLanes) improve(strips_[first / kLanes]);
        ++steps_;
        double squares = 0;
        for (int j = 0; j < n; ++j) {
            const Strip& s = strips_[j / kLanes];
            // With this and `is_nearly_orthogonal`, X's least singular value is above 0.9.
            if (!(s.moved[j % kLanes] < 0x1p-10)) return false;
            squares += s.residual[j % kLanes] * s.residual[j % kLanes];
        }
        radius_ = 2 * root(squares);
        for (int first = 0; first < n; first += kLanes) {
            Strip& s = strips_[first / kLanes];
            s.values = balls_of(s.w_hi, s.w_lo, s.w_step, splat<Doubles>(radius_));
        }
        return true;
    }

    OZ_INLINE Ball value(int j) const { return strips_[j / kLanes].values[j % kLanes]; }

    // Value j either equals a multiple t of `grid`, or is at least this far from it. For the product of the nonzero
    // eigenvalues of (A - t I) / grid is a coefficient of an integer matrix's characteristic polynomial.
    OZ_APART double separation(int j, double grid) const {
        for (int i = 0; i < n; ++i) grid = smaller(grid, a.grid(i));
        double least = grid;
        for (int l = 0; l < n && least > kFloor; ++l)
            if (l != j) least *= grid / larger(grid, ((value(l) - value(j)).most() + value(j).most() * 0x1p-22 + 4 * radius_) * kUp);
        return least > kFloor ? least : 0;
    }

    // How far wanted vector j can be from the true one.
    OZ_APART double vector_error(int j) const {
        const Strip& s = strips_[j / kLanes];
        const int lane = j % kLanes, parts = wanted_.parts;
        double gap = infinity(), sum = 0;
        for (int l = 0; l < n; ++l)
            if (l / parts != j / parts) gap = smaller(gap, (value(l) - value(j)).least());
        for (int i = 0; i < wanted_.weighted; ++i) sum += wanted_.weights[i] * (s.hi[i * parts][lane] + s.step[i * parts][lane]);
        const double error = (2 * s.residual[lane] / gap + s.norm_error[lane]) * kUp;
        // The weights' norm is under 14. So the true vector's sum has a real part above this, and its phase is known.
        sum -= 0x1p-38;
        if (!(gap > 0 && error < 0x1p-50 && sum > 0)) return infinity();
        return parts == 1 ? error : (error + 1.5 * (s.phase_error[lane] + 14 * error) / sum) * kUp;
    }

    OZ_APART Ball entry(int i, int j, double error) const {
        const Strip& s = strips_[j / kLanes];
        const Pair<double> low = two_sum(s.lo[i][j % kLanes], s.step[i][j % kLanes]);
        return ball_of(s.hi[i][j % kLanes], low.hi, (error + magnitude(low.lo)) * kUp);
    }

private:
    // Neighbouring eigenpairs, one in each lane. The bounds are for the iterate hi + lo + step.
    struct Strip {
        Doubles hi[kMostEigenRows], lo[kMostEigenRows], step[kMostEigenRows], w_hi, w_lo, w_step;
        Doubles start, phased, moved;               // Jacobi's value; whether the phase is held; the sum of the steps' norms
        Doubles residual, norm_error, phase_error;  // bound |A x - w x|, |x^T x - squared_norm| and |Im sum(weights[i] z[i])|
        Balls values;
    };

    // Gives vector j its sign or phase. A complex vector's partner becomes i times it.
    OZ_INLINE void orient(int j) {
        double *const x = basis_.vectors[j], re = 0, im = 0;
        for (int i = 0; i < wanted_.weighted; ++i) {
            re += wanted_.weights[i] * x[i * wanted_.parts];
            if (wanted_.parts == 2) im += wanted_.weights[i] * x[2 * i + 1];
        }
        for (int i = 0; i < n && wanted_.parts == 1 && re < 0; ++i) x[i] = -x[i];
        const double size = root(re * re + im * im);
        for (int i = 0; i < n && wanted_.parts == 2; i += 2) {
            const double first = (x[i] * re + x[i + 1] * im) / size, second = (x[i + 1] * re - x[i] * im) / size;
            x[i] = basis_.vectors[j + 1][i + 1] = first, x[i + 1] = second, basis_.vectors[j + 1][i] = -second;
        }
    }

    OZ_INLINE bool is_nearly_orthogonal() const {
        for (int j = 0; j < n; ++j)
            for (int l = 0; l <= j; ++l) {
                Doubles sums{};
                double dot = -(j == l);
                for (int i = 0; i < n; i += kLanes) sums += load<Doubles>(basis_.vectors[j] + i) * load<Doubles>(basis_.vectors[l] + i);
                for (int lane = 0; lane < kLanes; ++lane) dot += sums[lane];
                if (!(magnitude(dot) < 0x1p-10)) return false;
            }
        return true;
    }

    OZ_INLINE Doubles norm(const Doubles* x) const {
        Doubles squares{};
        for (int i = 0; i < n; ++i) squares += x[i] * x[i];
        // The floor covers every underflow in this file.
        return each_lane([&](int l) { return root(squares[l]); }) * kUp + 0x1p-500;
    }

    OZ_INLINE static void absorb(Doubles& hi, Doubles& lo, Doubles step) {
        const Pair<Doubles> top = two_sum(hi, step), sum = two_sum(top.hi, top.lo + lo);
        hi = sum.hi, lo = sum.lo;
    }

    OZ_APART void improve(Strip& s) const {
        absorb(s.w_hi, s.w_lo, s.w_step);
        for (int i = 0; i < n; ++i) absorb(s.hi[i], s.lo[i], s.step[i]);

        // In three words: r = w x - A x, the excess of x^T x, and the imaginary part that the phase rule forbids.
        Doubles r[kMostEigenRows], r_error[kMostEigenRows];
        Sum squares{splat<Doubles>(-wanted_.squared_norm), {}, {}, {}}, imaginary{};
        for (int i = 0; i < n; ++i) {
            Sum sum{};
            for (int word = 0; word < a.words; ++word) {
                subtract_dot(sum, a.row(i, word), s.hi, n);
                if (steps_) subtract_dot(sum, a.row(i, word), s.lo, n);
            }
            add_product(sum, s.w_hi, s.hi[i]), add_product(squares, s.hi[i], s.hi[i]);
            if (steps_) {
                add_product(sum, s.w_hi, s.lo[i]), add_product(sum, s.w_lo, s.hi[i]), add_product(sum, s.w_lo, s.lo[i]);
                add_product(squares, 2 * s.hi[i], s.lo[i]), add_product(squares, s.lo[i], s.lo[i]);
            }
            const Estimate e = estimate(sum);
            r[i] = e.value, r_error[i] = e.error;
        }
        const int weighted = wanted_.parts == 2 ? wanted_.weighted : 0;
        for (int i = 0; i < weighted; ++i) {
            const Doubles weight = splat<Doubles>(wanted_.weights[i]);
            add_product(imaginary, weight, s.hi[2 * i + 1]), add_product(imaginary, weight, s.lo[2 * i + 1]);
        }
        const Estimate excess = estimate(squares), phase = estimate(imaginary);

        // The step. It has no part along vectors whose values are too close to tell apart.
        Doubles* const d = s.step;
        s.w_step = Doubles{};
        for (int i = 0; i < n; ++i) s.w_step -= s.hi[i] * r[i] / wanted_.squared_norm, d[i] = Doubles{};
        for (int l = 0; l < n; ++l) {
            Doubles along{};
            for (int i = 0; i < n; ++i) along += basis_.vectors[l][i] * r[i];
            const Doubles gap = basis_.values[l] - s.start;
            along = magnitude(gap) > (magnitude(s.start) + scale_) * 0x1p-40 ? along / gap : Doubles{};
            for (int i = 0; i < n; ++i) d[i] += basis_.vectors[l][i] * along;
        }
        const auto new_excess = [&] {
            Doubles sum = excess.value;
            for (int i = 0; i < n; ++i) sum += (2 * s.hi[i] + d[i]) * d[i];
            return sum;
        };
        const auto new_phase = [&] {
            Doubles sum = phase.value;
            for (int i = 0; i < weighted; ++i) sum += wanted_.weights[i] * d[2 * i + 1];
            return sum;
        };
        const Doubles shrink = new_excess() / (2 * wanted_.squared_norm);
        for (int i = 0; i < n; ++i) d[i] -= shrink * s.hi[i];
        if (weighted) {
            Doubles real{};
            for (int i = 0; i < weighted; ++i) real += wanted_.weights[i] * s.hi[2 * i];
            const Doubles angle = s.phased != 0 ? new_phase() / real : Doubles{};
            for (int i = 0; i < n; i += 2) d[i] += angle * s.hi[i + 1], d[i + 1] -= angle * s.hi[i];
        }

        // The same three after the step. They change by little, so one word is enough. Norms of x are under 1.5.
        const Doubles moved = norm(d), before = norm(r), w_step = magnitude(s.w_step);
        const double g = 2 * gamma(n);  // twice, for the terms with a second word, which are left out
        for (int i = 0; i < n; ++i) {
            r[i] += s.w_hi * d[i] + s.w_step * s.hi[i];
            for (int j = 0; j < n; ++j) r[i] -= a.row(i)[j] * d[j];
        }
        const Doubles rounding = g * (before + (norm_ + magnitude(s.w_hi)) * moved + 1.5 * w_step);
        s.residual = (norm(r) + norm(r_error) + rounding + (w_step + rest_) * moved + 1.5 * n * a.error) * kUp;
        s.norm_error = (magnitude(new_excess()) + excess.error + g * (magnitude(excess.value) + 4 * moved)) * kUp + kFloor;
        s.phase_error = (magnitude(new_phase()) + phase.error + g * (magnitude(phase.value) + 14 * moved)) * kUp + kFloor;
        s.moved += moved;
    }

    const Matrix& a;
    const int n;
    const Wanted wanted_;
    double norm_, rest_, scale_, radius_;  // the first two bound the norms of A's first word and of the rest
    bool usable_;
    int steps_ = 0;
    Basis basis_;
    Strip strips_[kMostEigenRows / kLanes];
};

// Sorts numbers that are not NaN.
OZ_APART void sort(double* values, int count) {
    for (int i = 1; i < count; ++i) {
        const double value = values[i];
        int j = i;
        for (; j > 0 && values[j - 1] > value; --j) values[j] = values[j - 1];
        values[j] = value;
    }
}

}  // namespace tiny
}  // namespace
}  // namespace ozblas
