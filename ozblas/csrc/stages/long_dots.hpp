// Dot products in integer arithmetic, with an accumulator that spans the whole range of the type.
#pragma once

#include "wide_format.hpp"

#include "../wide_jobs.hpp"

namespace ozblas {
namespace {

// Computes one entry after another. A term is the product of two significands, placed at the sum of their sizes.
template <int P> class LongDot {
public:
    explicit LongDot(const LongDotsJob& job) : job_(job), k_(job.a.columns) {}

    void run(i64 member, i64 i, i64 j) {
        a_ = &job_.a[member](i, 0), b_ = &job_.b[member](j, 0);
        sizes_a_ = &job_.sizes_a[member](i, 0), sizes_b_ = &job_.sizes_b[member](j, 0);
        int most = -1;
        unsigned least = ~0U;  // a zero term's size is huge as an unsigned number
        for (i64 l = 0; l < k_; ++l) {
            const int size = sizes_a_[l] + sizes_b_[l];
            most = larger(most, size), least = smaller<unsigned>(least, size);
        }
        if constexpr (P == 53) {
            if (most >= 0 && most < kSpecialSize / 2) write_limbs(least, most, i, j);
        } else {
            u64* const out = &job_.out[member](i, j);
            if (most < 0) return N{}.write(out);
            if (most > kSpecialSize / 2) return special().write(out);
            // At first, terms far below the largest one's last place are left out. Each is under 2^(cut + 2 P).
            const int carries = bit_length(k_), cut = most - P - 24 - carries;
            if (cut <= static_cast<int>(least) || !round(cut, most, cut + 2 * P + carries, out)) round(least, most, kNoError, out);
        }
    }

private:
    using N = Number<P>;
    static constexpr int kTermDigits = P > 64 ? 4 : 2, kCells = 2 * N::kSpecial / 64 + kTermDigits + 3;

    // The sum of the terms whose sizes lie in [least, most], in units of size `least`. Each cell adds up digits of 64
    // bits, and has room for their carries. Positive and negative terms have cells of their own.
    LongInteger sum(int least, int most) {
        constexpr int kBlock = 32;
        const int count = (most - least) / 64 + kTermDigits + 1;
        for (int c = 0; c < count; ++c) {
            cells_[c][0] = cells_[c][1] = 0;
            asm("");  // keeps the compiler from calling memset, which is slow for so few
        }
        const int *const sizes_a = sizes_a_, *const sizes_b = sizes_b_;
        const u64 *const a = a_, *const b = b_;
        const i64 k = k_, stride_a = job_.a.column_stride, stride_b = job_.b.column_stride;
        for (i64 first = 0; first < k; first += kBlock) {
            int largest = most;
            if (first + kBlock <= k) {
                largest = -1;
#pragma GCC unroll 1
                for (int l = 0; l < kBlock; ++l) largest = larger(largest, sizes_a[first + l] + sizes_b[first + l]);
            }
            for (i64 l = first, end = largest < least ? 0 : smaller(first + kBlock, k); l < end; ++l)
                if (const int place = sizes_a[l] + sizes_b[l] - least; place >= 0)
                    add(N::read(a + l * stride_a), N::read(b + l * stride_b), place);
        }
        return LongInteger(digits_, count, [&](int c) { return static_cast<i128>(cells_[c][0] - cells_[c][1]); });
    }

    OZ_INLINE void add(const N& x, const N& y, int place) {
        const u64 x0 = static_cast<u64>(x.significand), y0 = static_cast<u64>(y.significand);
        const u128 low = u128{x0} * y0;
        u64 term[kTermDigits] = {static_cast<u64>(low), static_cast<u64>(low >> 64)};
        if constexpr (P > 64) {
            const u64 x1 = x.significand >> 64, y1 = y.significand >> 64;  // 49 bits each, so no sum here overflows
            const u128 middle = u128{x0} * y1 + u128{x1} * y0 + term[1], high = u128{x1} * y1 + (middle >> 64);
            term[1] = static_cast<u64>(middle), term[2] = static_cast<u64>(high), term[3] = static_cast<u64>(high >> 64);
        }
        u128* const cell = &cells_[place >> 6][x.negative != y.negative];
        const u64 factor = u64{1} << (place & 63);
        u64 spill = 0;
#pragma GCC unroll 4
        for (int d = 0; d < kTermDigits; ++d) {
            const u128 shifted = u128{term[d]} * factor;
            cell[2 * d] += static_cast<u64>(shifted) | spill, spill = static_cast<u64>(shifted >> 64);
        }
        cell[2 * kTermDigits] += spill;
    }

    bool round(int least, int most, int error, u64* out) {
        return write_rounded<P>(sum(least, most), least + 2 * N::kUnit, error == kNoError ? error : error - least, out);
    }

    // The limbs start as zeros, and the sum is a multiple of the two grids' product.
    void write_limbs(int least, int most, i64 i, i64 j) {
        const LongInteger x = sum(least, most);
        const int offset = least + 2 * N::kUnit - (job_.grid_a[i] + job_.grid_b[j]);
        const i64 end = smaller<i64>(job_.limbs.count, (offset + 64 * x.count) / 32 + 2);
        i64 carry = 0;
        for (int limb = larger(offset / 32, 0); limb < end; ++limb) {
            const i64 total = carry + static_cast<uint32_t>(x.bits_from(32 * limb - offset)), kept = static_cast<int32_t>(total);
            job_.limbs[limb](i, j) = static_cast<double>(x.negative ? -kept : kept), carry = (total - kept) >> 32;
        }
    }

    // An entry that has a term with Inf or NaN.
    N special() const {
        bool infinite[2] = {};
        for (i64 l = 0; l < k_; ++l) {
            if (sizes_a_[l] + sizes_b_[l] < kSpecialSize / 2) continue;
            const N x = N::read(a_ + l * job_.a.column_stride), y = N::read(b_ + l * job_.b.column_stride);
            if (x.is_nan() || y.is_nan() || smaller(sizes_a_[l], sizes_b_[l]) == kZeroSize) return N::not_a_number();
            infinite[x.negative != y.negative] = true;
        }
        return infinite[0] && infinite[1] ? N::not_a_number() : N::infinity(infinite[1]);
    }

    const LongDotsJob& job_;
    i64 k_;
    const u64 *a_, *b_;
    const int *sizes_a_, *sizes_b_;
    u128 cells_[kCells][2];
    u64 digits_[kCells];
};

// A task takes a block of entries, or several whole members of a stack, whose rows then stay in cache.
template <int P> void long_dots(const LongDotsJob& job, Team& team) {
    constexpr i64 kTaskTerms = 1 << 17;
    const i64 m = job.a.rows, n = job.b.rows, work = job.a.columns + 32, entries = larger<i64>(kTaskTerms / work, 1);
    const i64 width = smaller(n, smaller<i64>(entries, 16)), height = smaller(m, entries / width);
    const i64 down = ceil_div(m, height), blocks = down * ceil_div(n, width), group = entries / (height * width);
    team.run(ceil_div(job.a.count * blocks, group), [&](i64 task, int) {
        LongDot<P> dot(job);
        for (i64 block = task * group; block < smaller((task + 1) * group, job.a.count * blocks); ++block) {
            const i64 top = block % down * height, left = block % blocks / down * width;
            for (i64 i = top; i < smaller(top + height, m); ++i)
                for (i64 j = left; j < smaller(left + width, n); ++j)
                    if (!job.where.data || job.where(i, j)) dot.run(block / blocks, i, j);
        }
    });
}

}  // namespace
}  // namespace ozblas
