// The terms of a product in one of the four types of BLAS, and an entry's exact update from them.
#pragma once

#include "simd.hpp"

#include "../services.hpp"
#include "../shared/accumulator.hpp"
#include "../shared/rounding.hpp"

namespace ozblas {
namespace {

// An entry has `Parts` real numbers: 1, or 2 if it is complex.
template <class Real, int Parts> class Terms {
protected:
    static constexpr bool kSingle = sizeof(Real) == 4;

    explicit Terms(const Product& product) : p_(product) {
        int exponent = 1;
        const double fraction = p_.alpha.real == 1 ? 1 : 2 * __builtin_frexp(p_.alpha.real, &exponent);
        scalars_ = {fraction, exponent - 1.0, p_.beta.real, kSingle};
    }

    static OZ_INLINE Real* at(const Matrix& x, i64 i, i64 j) {
        return static_cast<Real*>(x.data) + (i * x.row_stride + j * x.column_stride) * Parts;
    }

    double sign_a() const { return p_.a.conjugate ? -1 : 1; }
    double sign_b() const { return p_.b.conjugate ? -1 : 1; }

    // Part `part` of a b is the sum, over both parts h of a, of this sign times a[h] b[h ^ part].
    double term_sign(int part, int h) const {
        return part ? (h ? sign_a() : sign_b()) : (h ? -sign_a() * sign_b() : 1);
    }

    bool real_scalars() const { return Parts == 1 || (p_.alpha.imag == 0 && p_.beta.imag == 0); }

    // One part of an entry, from its terms.
    [[gnu::noinline]] double accumulate(i64 i, i64 j, int part, double old_real, double old_imag) const {
        if (real_scalars()) return real_update(i, j, part, scalars_, part ? old_imag : old_real);
        // The weights of the real and imaginary parts of a b, and of c, in this part of the result.
        const double alpha[2] = {part ? p_.alpha.imag : p_.alpha.real, part ? p_.alpha.real : -p_.alpha.imag};
        const double beta[2] = {part ? p_.beta.imag : p_.beta.real, part ? p_.beta.real : -p_.beta.imag};
        Accumulator sum(Scalars{1, 0, 0, kSingle});
        for (int h = 0; h < 2; ++h) {
            // An infinite weight multiplies the whole sum, and not each term, so it makes NaN only of a sum of 0.
            if (!is_finite(alpha[h])) sum.add_product(real_update(i, j, h, Scalars{alpha[h], 0, 0, kSingle}, 0), 1);
            else if (alpha[h] != 0) each_term(i, j, h, [&](double x, double y) { add_triple(sum, x, y, alpha[h]); });
            if (beta[h] != 0) sum.add_product(beta[h], h ? old_imag : old_real);
        }
        return sum.finish(0);
    }

    double real_update(i64 i, i64 j, int part, const Scalars& scalars, double old) const {
        Accumulator sum(scalars);
        each_term(i, j, part, [&](double x, double y) { sum.add_product(x, y); });
        return sum.finish(old);
    }

    // Visits the two factors of the terms that decide one part of an entry: those with Inf or NaN if there are
    // any, and otherwise those that are not zero.
    template <class Visit> void each_term(i64 i, i64 j, int part, Visit visit) const {
        bool special = false;
        for (int pass = 0; pass < 2 && !special; ++pass)
            for (int h = 0; h < Parts; ++h) {
                const double sign = Parts == 1 ? 1 : term_sign(part, h);
                for (i64 l = 0; l < p_.k; ++l) {
                    const double x = at(p_.a, i, l)[h], y = at(p_.b, j, l)[h ^ part];
                    if (pass ? x == 0 || y == 0 : is_finite(x) && is_finite(y)) continue;
                    visit(sign * x, y), special = !pass;
                    if (x != x || y != y) return;
                }
            }
    }

    // Adds x y z exactly, for a finite z. The significands are multiplied apart from the exponents, so nothing underflows.
    static void add_triple(Accumulator& sum, double x, double y, double z) {
        if (!(is_finite(x) && is_finite(y))) return sum.add_product(x * y, z);
        int e, f, g;
        const Pair<double> xy = two_product(__builtin_frexp(x, &e), __builtin_frexp(y, &f));
        const double significand = __builtin_frexp(z, &g);
        const Pair<double> parts[] = {two_product(xy.hi, significand), two_product(xy.lo, significand)};
        for (const Pair<double>& part : parts) sum.add(part.hi, e + f + g), sum.add(part.lo, e + f + g);
    }

    const Product& p_;
    Scalars scalars_;
};

}  // namespace
}  // namespace ozblas
