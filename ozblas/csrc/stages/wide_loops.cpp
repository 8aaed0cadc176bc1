// The way of wide numbers into the int8 product and out of it. Built once for each instruction set.
#include "long_dots.hpp"

namespace ozblas {
namespace {

// Calls visit(member, row, first column, end) for pieces of some thousand entries.
template <class Visit> void each_piece(i64 count, i64 rows, i64 columns, Team& team, Visit visit) {
    constexpr i64 kTaskEntries = 1 << 12;
    const i64 across = ceil_div(columns, kTaskEntries), group = larger<i64>(kTaskEntries / columns, 1);
    team.run(ceil_div(count * rows, group) * across, [&](i64 task, int) {
        const i64 top = task / across * group, first = task % across * kTaskEntries;
        i64 member = top / rows, row = top % rows;
        for (i64 line = top; line < smaller(top + group, count * rows); ++line) {
            visit(member, row, first, smaller(first + kTaskEntries, columns));
            if (++row == rows) row = 0, ++member;
        }
    });
}

template <int P> void sizes(const SizesJob& job, Team& team) {
    each_piece(job.x.count, job.x.rows, job.x.columns, team, [&](i64 member, i64 i, i64 first, i64 end) {
        const Numbers x = job.x[member];
        const View<int> out = job.sizes[member];
        for (i64 j = first; j < end; ++j) {
            const Number<P> own = Number<P>::read(&x(i, j));
            out(i, j) = own.field == own.kSpecial ? kSpecialSize : own.significand ? own.size() : kZeroSize;
        }
    });
}

// A word is up to 53 bits of the significand.
template <int P> void words(const WordsJob& job, Team& team) {
    constexpr int kDeepest = -800;  // `DEEPEST` in Python
    each_piece(1, job.x.rows, job.x.columns, team, [&](i64, i64 i, i64 first, i64 end) {
        const Numbers x = job.x;
        const View<double> out = job.words;
        for (i64 j = first; j < end; ++j) {
            const Number<P> own = Number<P>::read(&x(i, j));
            const int exponent = smaller(larger(own.size() - job.row_tops[i] - job.column_tops[j], kDeepest), 0);
#pragma GCC unroll 3
            for (int word = 0; 53 * word < P; ++word) {
                const int low = larger(P - 53 * (word + 1), 0), bits = P - 53 * word - low;
                const i64 piece = static_cast<u64>(own.significand >> low) & ((u64{1} << bits) - 1);
                const double unit = from_bits(u64{own.negative} << 63 | static_cast<u64>(1023 + exponent + low - P) << 52);
                out[word](i, j) = own.field == own.kSpecial ? infinity() : static_cast<double>(piece) * unit;
            }
        }
    });
}

template <int P> void round(const RoundJob& job, Team& team) {
    constexpr int kMostLimbs = 64;
    each_piece(1, job.limbs.rows, job.limbs.columns, team, [&](i64, i64 i, i64 first, i64 end) {
        const View<const double> limbs = job.limbs, columns = job.columns;
        const double exponent = job.rows(0, i), step = job.rows(1, i), norm = job.rows(2, i);
        const int count = static_cast<int>(smaller<i64>(limbs.count, kMostLimbs));
        for (i64 j = first; j < end; ++j) {
            const auto limb = [&](int l) { return l < count ? static_cast<i64>(limbs[l](i, j)) : 0; };
            u64 room[kMostLimbs / 2 + 1];
            const LongInteger x(room, (count + 1) / 2, [&](int d) { return limb(2 * d) + i128{limb(2 * d + 1)} * (i64{1} << 32); });
            const double error = step * columns(2, j) + columns(1, j) * norm;
            job.failed(i, j) = error != error || !write_rounded<P>(x, static_cast<int>(exponent + columns(0, j)),
                                                                    error == 0 ? kNoError : exponent_above(error), &job.out(i, j));
        }
    });
}

}  // namespace

const WideLoops OZ_OWN(wide_loops) = {
    [](const SizesJob& job, Team& team) { (job.precision == 53 ? sizes<53> : job.precision == 64 ? sizes<64> : sizes<113>)(job, team); },
    [](const WordsJob& job, Team& team) { (job.precision == 64 ? words<64> : words<113>)(job, team); },
    [](const RoundJob& job, Team& team) { (job.precision == 64 ? round<64> : round<113>)(job, team); },
    [](const LongDotsJob& job, Team& team) {
        (job.precision == 53 ? long_dots<53> : job.precision == 64 ? long_dots<64> : long_dots<113>)(job, team);
    },
};

}  // namespace ozblas
