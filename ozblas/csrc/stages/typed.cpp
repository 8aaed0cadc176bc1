// Correctly rounded products in all four types of BLAS, read where they lie: the interposer's small and thin calls.
// Built once for each instruction set, which OZ_VECTORS names.
//
// Each entry is first summed in floating point, with a bound on the error. That nearly always settles its
// rounding. An entry that cancels or lies on a tie is summed again in three doubles, and failing that, exactly.
#include "lane_sums.hpp"
#include "typed_terms.hpp"

#include "../float_mode.hpp"
#include "../views.hpp"

namespace ozblas {
namespace {

// A vector's lanes hold consecutive real numbers.
template <class Real, int Parts> class Rounder : Terms<Real, Parts> {
    using Base = Terms<Real, Parts>;
    using Base::kSingle, Base::at, Base::sign_a, Base::sign_b, Base::term_sign, Base::real_scalars, Base::accumulate, Base::p_, Base::scalars_;

public:
    explicit Rounder(const Product& product) : Base(product) {}

    void run(int threads, bool across) const {
        const i64 height = across ? kBlock / Parts : 16;
        if (threads == 1 && p_.m <= height) return run_tile(0, height, 0, p_.n, across);
        // A task should outweigh the cost of handing it out.
        const i64 width = larger<i64>(1, 8192 / (smaller(height, p_.m) * (p_.k + 8))), strips = ceil_div(p_.n, width);
        const i64 rows = across ? height : larger<i64>(1, smaller<i64>(height, 16384 / (p_.k + 1)));
        Team(threads, nullptr).run(ceil_div(p_.m, rows) * strips, [&](i64 task, int) {
            const i64 left = task % strips * width;
            run_tile(task / strips * rows, rows, left, smaller(left + width, p_.n), across);
        });
    }

private:
    static constexpr int kBlock = 256;  // real numbers of c in one pass across rows

    static OZ_INLINE Doubles read(const Real* from) {
        if constexpr (kSingle) return each_lane([&](int l) { return from[l]; });
        else return load<Doubles>(from);
    }

    // The first `count` real numbers, and zeros after them.
    static OZ_INLINE Doubles read_some(const Real* from, i64 count) {
#ifdef __AVX512F__
        const __mmask8 lanes = (1 << count) - 1;
        if constexpr (kSingle) return _mm512_maskz_cvtps_pd(lanes, _mm256_maskz_loadu_ps(lanes, from));
        else return _mm512_maskz_loadu_pd(lanes, from);
#else
        return each_lane([&](int l) { return l < count ? from[l] : 0; });
#endif
    }

    // Real numbers `first` onward of a line of entries `stride` apart, and zeros from `end`.
    static OZ_INLINE Doubles read(const Real* line, i64 stride, i64 first, i64 end) {
        if (stride == 1) return first + kLanes <= end ? read(line + first) : read_some(line + first, end - first);
        return each_lane([&](int l) { return first + l < end ? line[(first + l) / Parts * stride * Parts + l % Parts] : 0; });
    }

    // Products of float32 numbers are exact in float64, so a plain sum with a running bound is a good first try.
    static OZ_INLINE void add(Quick& sums, Doubles x, Doubles y) {
        if constexpr (kSingle) sums.hi = exact_mad(x, y, sums.hi), sums.drift += magnitude(sums.hi);
        else sums.add(two_product(x, y));
    }
    static OZ_INLINE void add(Careful& sums, Doubles x, Doubles y) { sums.add(two_product(x, y)); }

    void run_tile(i64 top, i64 height, i64 left, i64 right, bool across) const {
        for (i64 j = left; j < right; ++j) {
            const i64 first = p_.triangle == 'L' ? larger(top, j) : top;
            const i64 end = smaller(top + height, p_.triangle == 'U' ? j + 1 : p_.m);
            if (across && first < end) across_rows<Quick>(first, static_cast<int>(end - first) * Parts, j);
            for (i64 i = first; !across && i < end; ++i) along_depth<Quick>(i, j);
        }
    }

    // So many real numbers of column j from row `top` down, with the vectors running down the columns of a.
    template <class Sums> void across_rows(i64 top, int reals, i64 j) const {
        constexpr bool kQuick = sizeof(Sums) == sizeof(Quick);
        Sums sums[kQuick ? kBlock / kLanes : 1][Parts];  // a times the real part of b, and times its imaginary part
        const int vectors = (reals + kLanes - 1) / kLanes;
        for (int v = 0; v < vectors; ++v) {
            for (Sums& part : sums[v]) part = Sums{};
            asm("");  // keeps the compiler from calling memset, which is slow for one vector
        }
        Underflow::forget();
        i64 l = 0;
        for (; kQuick && l + 4 <= p_.k; l += 4) add_columns<4>(sums, top, reals, j, l);
        for (; l < p_.k; ++l) add_columns<1>(sums, top, reals, j, l);
        const double loss = Underflow::loss(sums);
        for (int v = 0; v < vectors; ++v) {
            Sums total = sums[v][0];
            if constexpr (Parts == 2) {
                total = times(total, alternating(1, sign_a()));
                merge(total, swapped(sums[v][1], alternating(-sign_a() * sign_b(), sign_b())));
            }
            const i64 i = top + v * kLanes / Parts;
            const int count = smaller(kLanes, reals - v * kLanes);
            if (!finish(total, loss, i, j, count)) across_rows<Careful>(i, count, j);
        }
    }

    template <int Count, class Sums> OZ_INLINE void add_columns(Sums (*sums)[Parts], i64 top, int reals, i64 j, i64 l) const {
        const Real* column = at(p_.a, top, l);
        const i64 step = p_.a.column_stride * Parts, stride = p_.a.row_stride;
        Doubles b[Count][Parts];
        for (int t = 0; t < Count; ++t)
            for (int part = 0; part < Parts; ++part) b[t][part] = splat<Doubles>(at(p_.b, j, l + t)[part]);
        const auto add_vector = [&](int first, auto reader) __attribute__((always_inline)) {
#pragma GCC unroll 2
            for (int part = 0; part < Parts; ++part) {
                Sums sum = sums[first / kLanes][part];
#pragma GCC unroll 4
                for (int t = 0; t < Count; ++t) add(sum, reader(column + t * step), b[t][part]);
                sums[first / kLanes][part] = sum;
            }
        };
        int first = 0;
        for (; stride == 1 && first + kLanes <= reals; first += kLanes)
            add_vector(first, [&](const Real* line) { return read(line + first); });
        for (; first < reals; first += kLanes)
            add_vector(first, [&](const Real* line) { return read(line, stride, first, reals); });
    }

    // One entry, with the vectors running along k.
    template <class Sums> void along_depth(i64 i, i64 j) const {
        constexpr int kChains = (kSingle && sizeof(Sums) == sizeof(Quick) ? 4 : 2) / Parts;
        const Real *a = at(p_.a, i, 0), *b = at(p_.b, j, 0);
        const i64 reals = p_.k * Parts, stride_a = p_.a.column_stride, stride_b = p_.b.column_stride;
        Underflow::forget();
        const auto add_vectors = [&](Sums& like, Sums& unlike, Doubles x, Doubles y) __attribute__((always_inline)) {
            add(like, x, y);
            if constexpr (Parts == 2) add(unlike, x, swapped(y));
        };
        Sums total{}, unlike{};  // like parts multiplied, and unlike parts
        i64 first = 0;
        if (stride_a == 1 && stride_b == 1 && reals >= 4 * kChains * kLanes) {
            Sums chains[kChains][2] = {};
            for (; first + kChains * kLanes <= reals; first += kChains * kLanes)
#pragma GCC unroll 4
                for (int c = 0; c < kChains; ++c)
                    add_vectors(chains[c][0], chains[c][1], read(a + first + c * kLanes), read(b + first + c * kLanes));
            total = chains[0][0], unlike = chains[0][1];
#pragma GCC unroll 4
            for (int c = 1; c < kChains; ++c) merge(total, chains[c][0]), merge(unlike, chains[c][1]);
        }
        for (; first < reals; first += kLanes)
            add_vectors(total, unlike, read(a, stride_a, first, reals), read(b, stride_b, first, reals));
        if constexpr (Parts == 2) {
            // The even lanes come to hold the real part, and the odd ones the imaginary part.
            total = times(total, alternating(term_sign(0, 0), term_sign(0, 1))), add_lanes<1, 1>(total);
            unlike = times(unlike, alternating(term_sign(1, 0), term_sign(1, 1))), add_lanes<1, 1>(unlike);
            const auto only = [](int parity) { return [=](Doubles x) { return each_lane([&](int l) { return l % 2 == parity ? x[l] : 0; }); }; };
            total = changed(total, only(0), splat<Doubles>(1));
            merge(total, changed(unlike, only(1), splat<Doubles>(1)));
        }
        add_lanes<Parts>(total);
        const double loss = Underflow::loss(total);
        if (!finish(total, loss, i, j, Parts)) along_depth<Careful>(i, j);
    }

    bool reads_c() const { return p_.beta.real != 0 || p_.beta.imag != 0; }

    OZ_INLINE Doubles old_entries(i64 i, i64 j, int reals) const {
        return reads_c() ? read(at(p_.c, i, j), p_.c.row_stride, 0, reals) : Doubles{};
    }

    OZ_INLINE void write(Doubles result, i64 i, i64 j, int reals) const {
        Real* const c = at(p_.c, i, j);
        if (!kSingle && p_.c.row_stride == 1 && reals == kLanes) return store(c, result);
        for (int l = 0; l < reals; ++l) c[l / Parts * p_.c.row_stride * Parts + l % Parts] = static_cast<Real>(result[l]);
    }

    // Updates so many real numbers of column j from row i down, whose sums are in the lanes of `total`. If any of
    // them is in doubt, it writes none and returns false.
    OZ_INLINE bool finish(const Quick& total, double loss, i64 i, i64 j, int reals) const {
        const Doubles old = old_entries(i, j, reals);
        const Doubles result = real_scalars() ? interval_update<Doubles>({total.hi, total.lo}, total.error() + loss, Doubles{}, old, scalars_)
                                              : rounded({total.hi, total.lo, Doubles{}, total.drift}, loss, old);
        if (any_nan(each_lane([](int l) { return l; }) < reals ? result : Doubles{})) return false;
        return write(result, i, j, reals), true;
    }

    // The same, but it takes what is in doubt from the terms themselves.
    bool finish(const Careful& total, double loss, i64 i, i64 j, int reals) const {
        const Doubles old = old_entries(i, j, reals);
        Doubles result = rounded(total, loss, old);
        for (int l = 0; l < reals; ++l)
            if (result[l] != result[l]) result[l] = accumulate(i + l / Parts, j, l % Parts, old[l - l % Parts], old[l - l % Parts + Parts - 1]);
        return write(result, i, j, reals), true;
    }

    // The correctly rounded update, or NaN in the lanes that the sums leave in doubt.
    [[gnu::noinline]] Doubles rounded(Careful x, double loss, Doubles old) const {
        if (loss != 0) x.drift += kUnderflowDrift;
        if (real_scalars()) return triple_update(x, Doubles{}, old, scalars_);
        Careful sum{};
        const auto add_times = [&](Scalar scalar, Doubles z) {
            sum.add_product(splat<Doubles>(scalar.real), z);
            sum.add_product(alternating(-scalar.imag, scalar.imag), swapped(z));
        };
        add_times(p_.alpha, x.hi), add_times(p_.alpha, x.mid), add_times(p_.alpha, x.lo), add_times(p_.beta, old);
        const Doubles inherited = magnitude(p_.alpha.real) * x.drift + magnitude(p_.alpha.imag) * swapped(x.drift);
        sum.drift += x.drift + swapped(x.drift) == 0 ? Doubles{} : 2 * inherited + kUnderflowDrift;
        return triple_update(sum, Doubles{}, Doubles{}, Scalars{1, 0, 0, kSingle});
    }
};

Product transposed(const Product& p) {
    const char triangle = p.triangle ? 'L' + 'U' - p.triangle : 0;
    return {p.type, p.n, p.m, p.k, p.b, p.a, {p.c.data, p.c.column_stride, p.c.row_stride, false}, p.alpha, p.beta, triangle};
}

void rounded(const Product& product, int threads) {
    const DefaultFloatMode mode;
    Product p = product.m < product.n ? transposed(product) : product;
    if ((p.alpha.real == 0 && p.alpha.imag == 0) || p.k == 0) p.k = 0, p.alpha = {1, 0};
    // Vectors run down the rows of a factor if those are neighbours in memory, or if k is too short to fill them.
    const auto suits = [](const Matrix& x, i64 rows) { return x.row_stride == 1 && rows >= 4; };
    if (!suits(p.a, p.m) && suits(p.b, p.n)) p = transposed(p);
    const bool across = suits(p.a, p.m) || (p.k < 12 && p.m > 1);
    switch (p.type) {
    case Type::s: return Rounder<float, 1>(p).run(threads, across);
    case Type::d: return Rounder<double, 1>(p).run(threads, across);
    case Type::c: return Rounder<float, 2>(p).run(threads, across);
    case Type::z: return Rounder<double, 2>(p).run(threads, across);
    }
}

}  // namespace

const Typed OZ_OWN(typed) = {rounded};

}  // namespace ozblas
