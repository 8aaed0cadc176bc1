// Decode and verify: from the exact sums to the entries of C that can be vouched for.
#pragma once

#include "update.hpp"

namespace ozblas {
namespace {

// Recipes with more limbs than this are `wide`.
constexpr int kMostLimbs = 128;

// kLimbs is the count of limbs of a sum of residues, or 0 to leave all to run time.
template <int kLimbs> class RowDecoder {
public:
    RowDecoder(const DecodeJob& job, i64 row)
        : job_(job), scalars_(scalars_of(job.update)), row_(row),
          count_(static_cast<int>(job.residues.data ? job.weights.columns : job.levels.count)),
          radix_(power_of_two<double>(job.limb_bits)) {}

    // Returns the count of entries that it leaves as they are, marked as failed.
    i64 run() const {
        const Update update = job_.update;
        const Span span(update.band, row_, 0, update.c.columns);
        const RowTerms<Doubles> a = terms([&](int t) { return splat<Doubles>(job_.rows(t, row_)); });
        const bool has_levels = !kLimbs && job_.levels.data;
        const int count = kLimbs ? kLimbs : count_;
        __builtin_memset(&job_.failed(row_, 0), 0, update.c.columns);
        i64 failures = 0;
        for (i64 j = span.first / kLanes * kLanes; j < span.end; j += kLanes) {
            const i64 lanes = span.end - j;
            const RowTerms<Doubles> b = terms([&](int t) { return load_lanes(&job_.columns(t, j), 1, lanes); });
            const Doubles c = old_entries(update, row_, j, lanes), error = rounding_error(a, b);
            Doubles exponent = a.grid + b.grid, limbs[kLimbs ? kLimbs : kMostLimbs];
            Pair<Doubles> x{splat<Doubles>(not_a_number()), Doubles{}};
            if (has_levels && job_.sequential) {
                FloatingSum<Doubles> sum;
                for (int l = 0; l < count; ++l) sum.add(level(l, j), static_cast<double>(job_.exponents[l]));
                x.hi = limbs[0] = sum.value;
                exponent += sum.exponent;
            } else {
                exponent += static_cast<double>(job_.exponents[0]);
                if (!has_levels) rebuild(j, limbs);
                for (int l = 0; has_levels && !job_.wide && l < count; ++l) limbs[l] = level(l, j);
                if (!job_.wide) x = round_limbs(limbs, count, radix_);
            }

            Doubles result = splat<Doubles>(not_a_number());
            if (!job_.exact) {
                const Doubles magnitudes = job_.magnitudes.data ? load<Doubles>(&job_.magnitudes(row_, j)) : Doubles{};
                result = certified(a, b, x.hi, error, magnitudes) ? plain_update(x.hi, exponent, c, scalars_) : result;
            }
            if (any_nan(result)) result = result == result ? result : interval_update(x, error, exponent, c, scalars_);

            if (j >= span.first && lanes >= kLanes && update.c.column_stride == 1 && !any_nan(result)) {
                store(&update.c(row_, j), result);
                continue;
            }
            Doubles kept[kLimbs ? kLimbs : 1];  // a copy, so that `limbs` can stay in registers
            for (int l = 0; l < kLimbs; ++l) kept[l] = limbs[l];
            for (int l = static_cast<int>(larger<i64>(0, span.first - j)); l < kLanes && l < lanes; ++l) {
                double value = result[l];
                if (value == value || settle(kLimbs ? kept : limbs, j, l, error[l], exponent[l], c[l], &value))
                    update.c(row_, j + l) = value;
                else
                    job_.failed(row_, j + l) = 1, ++failures;
            }
        }
        return failures;
    }

private:
    template <class Get> static OZ_INLINE RowTerms<Doubles> terms(Get get) {
        return {get(0), get(1), get(2), get(3), get(4), get(5), get(6), get(7), get(8)};
    }

    OZ_INLINE Doubles level(int l, i64 j) const { return load<Doubles>(&job_.levels[l](row_, j)); }

    // The Chinese remainder theorem, in limbs narrow enough that no sum rounds.
    OZ_INLINE void rebuild(i64 j, Doubles* limbs) const {
        const int count = kLimbs ? kLimbs : count_;
        const uint8_t* from = &job_.residues(row_, j);
        const double* weights = job_.weights.data;
        for (int l = 0; l < count; ++l) limbs[l] = Doubles{};
        for (i64 p = 0; p < job_.residues.count; ++p, weights += count) {
            const Doubles r = widen_bytes(from + p * job_.residues.stride);
            for (int l = 0; l < count; ++l) limbs[l] = exact_mad(r, splat<Doubles>(weights[l]), limbs[l]);
        }
        reduce_limbs(limbs, count, weights, job_.inverse, radix_);
    }

    // The exact accumulator's verdict on one lane.
    __attribute__((noinline)) bool settle(const Doubles* limbs, i64 j, int lane, double error, double exponent,
                                          double c, double* result) const {
        const int unit = static_cast<int>(exponent);
        const auto add_limbs = [&](Accumulator& sum) {
            for (int l = 0; l < (job_.sequential ? 1 : count_); ++l)
                sum.add(job_.wide ? job_.levels[l](row_, j + lane) : limbs[l][lane], unit + l * job_.limb_bits);
        };
        return exact_update(add_limbs, error, unit, c, scalars_, result);
    }

    const DecodeJob& job_;
    Scalars scalars_;
    i64 row_;
    int count_;
    double radix_;
};

template <int kLimbs> i64 decode_row(const DecodeJob& job, i64 row) { return RowDecoder<kLimbs>(job, row).run(); }

i64 decode(const DecodeJob& job, Team& team) {
    const i64 limbs = job.residues.data ? job.weights.columns : 0, rows = job.update.c.rows;
    const auto decode_one = limbs == 2 ? decode_row<2> : limbs == 3 ? decode_row<3> : limbs == 4 ? decode_row<4> : decode_row<0>;
    const i64 height = ceil_div(8192, job.update.c.columns);
    i64 failures = 0;
    team.run(ceil_div(rows, height), [&](i64 task, int) {
        i64 own = 0;
        for (i64 i = task * height; i < smaller(rows, (task + 1) * height); ++i) own += decode_one(job, i);
        __atomic_fetch_add(&failures, own, __ATOMIC_RELAXED);
    });
    return failures;
}

}  // namespace
}  // namespace ozblas
