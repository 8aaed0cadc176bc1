// The loop for CPUs that multiply pairs of 16-bit numbers (vpmaddwd) but cannot add the products in the same step.
//
// It uses Winograd's inner product (IEEE Transactions on Computers C-17, 1968):
//     a0 b0 + a1 b1 = (a0 + b1) (a1 + b0) - a0 a1 - b0 b1.
// The last two terms belong to a row of a or of b alone, so they are added up once, when its panel is packed. The
// loop then has one multiplication and three additions where the plain one has two of each, and a CPU has more
// units that add. On integers the formula is exact. A 32-bit sum may wrap around before its correction.
//
// `Isa` gives the vectors (`Vector` of uint32, `Halves`, `SignedHalves`), the register tile (`kRows` rows by `kPanels`
// panels), and `multiply(a, b)`: in each lane, the dot product of the signed halves.
#pragma once

#include "register_tile.hpp"

namespace ozblas {
namespace {

// A packed panel is [entries / 2][16 rows][2] of int16. Every 64 entries of a row form a run, and the panel ends
// with 16 corrections for each run.
constexpr int kRunBytes = 64 * 2 * kPanel;

// With `kWide` the entries are residues of wide moduli, two bytes of the depth each. Otherwise they are bytes.
template <bool kWide> constexpr long entry_bytes(int depth) { return (kWide ? 1L : 2L) * kPanel * depth; }

template <class Isa, bool kWide> void pack_paired(const int8_t* panel, int depth, char* packed) {
    using V = typename Isa::Vector;
    using H = typename Isa::SignedHalves;
    const long end = entry_bytes<kWide>(depth);
    for (long run = 0; run < end; run += kRunBytes)
        for (unsigned lane = 0; lane < 64; lane += sizeof(V)) {
            V correction = (kWide ? 0x4000U : 0U) + V{};  // a and b each give half of the 2^15 that a fold takes
            for (long at = run + lane; at < run + kRunBytes && at < end; at += 128) {
                const H x = load_vector<H>(panel + (kWide ? at : at / 128 * 64 + lane));
                // Bytes are widened: each lane's even ones, and then its odd ones.
                const V first = kWide ? V(x) : V((x << 8) >> 8);
                const V second = kWide ? load_vector<V>(panel + at + 64) : V(x >> 8);
                store_vector(packed + at, first);
                store_vector(packed + at + 64, second);
                correction -= Isa::multiply(first, second);
            }
            store_vector(packed + end + run / kRunBytes * 64 + lane, correction);
        }
}

// The rows from `row` of the panels from `panel`.
template <class Isa, bool kWide, int kPanels>
__attribute__((noinline)) void paired_tile(const Strip& strip, int row, int panel, Fetcher& fetcher) {
    using V = typename Isa::Vector;
    using H = typename Isa::Halves;
    constexpr int kRows = Isa::kRows, kSplit = 64 / sizeof(V), kColumns = kPanels * kSplit;
    const long end = entry_bytes<kWide>(strip.depth), stride = strip.stride;
    const char *a = strip.a + 4 * row, *b = strip.b + panel * stride;
    int32_t* const sums = strip.sums + panel * kTileSums + row * kPanel;
    const auto a_at = [&](int r, long at) { return load_vector<uint32_t>(a + at + 4 * r) + V{}; };
    const auto b_at = [&](int c, long at) { return load_vector<V>(b + c / kSplit * stride + c % kSplit * sizeof(V) + at); };
    const auto sums_at = [&](int r, int c) { return sums + c / kSplit * kTileSums + r * kPanel + c % kSplit * (kPanel / kSplit); };

    V tile[kRows][kColumns];
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] = strip.fresh ? V{} : load_vector<V>(sums_at(r, c));
    Fetcher ahead = fetcher;
    for (long at = 0, corrections = end; at < end; corrections += 64) {
        ahead.step();
        const long stop = at + kRunBytes < end ? at + kRunBytes : end;
        do {
            // b streams from the second-level cache. For a single stream, a prefetch costs more than it saves.
            if constexpr (Isa::kPanels > 1)
                OZ_UNROLL for (int i = 0; i < 2 * kPanels; ++i) prefetch_past(b + i / 2 * stride + at + i % 2 * 64, 512);
            H b0[kColumns], b1[kColumns];
            OZ_UNROLL for (int c = 0; c < kColumns; ++c) b0[c] = H(b_at(c, at)), b1[c] = H(b_at(c, at + 64));
            OZ_UNROLL for (int r = 0; r < kRows; ++r) {
                const H a0 = H(a_at(r, at)), a1 = H(a_at(r, at + 64));
                OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] += Isa::multiply(V(a0 + b1[c]), V(a1 + b0[c]));
            }
        } while ((at += 128) < stop);

        OZ_UNROLL for (int r = 0; r < kRows; ++r)
            OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] += a_at(r, corrections) + b_at(c, corrections);
        if constexpr (kWide) {
            // The fold: high * 2^16 + low becomes high * (2^16 mod p) + low - 2^15. Taking 2^15 off the low half makes it
            // signed, as the multiplier reads it. The empty asm keeps both vectors from being made before the loop,
            // which has no registers to hold them.
            uint32_t weights = static_cast<uint32_t>(strip.fold) << 16 | 1, sign_bit = 0x8000;
            asm volatile("" : "+r"(weights), "+r"(sign_bit));
            OZ_UNROLL for (int r = 0; r < kRows; ++r)
                OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] = Isa::multiply(tile[r][c] ^ sign_bit, weights + V{});
        }
    }
    fetcher = ahead;
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) store_vector(sums_at(r, c), tile[r][c]);
}

template <class Isa, bool kWide> void multiply_paired(const Strip& strip) {
    constexpr int kPanels = Isa::kPanels;
    static_assert(kPanels <= 2 && kPanel % Isa::kRows == 0);
    Fetcher fetcher(strip.ahead, long{strip.panels} / kPanels * (kPanel / Isa::kRows) * (entry_bytes<kWide>(strip.depth) / kRunBytes));
    for (int panel = 0; panel < strip.panels; panel += kPanels)
        for (int row = 0; row < kPanel; row += Isa::kRows)
            (panel + kPanels <= strip.panels ? paired_tile<Isa, kWide, kPanels> : paired_tile<Isa, kWide, 1>)(strip, row, panel, fetcher);
}

// The kernel for bytes, or its twin for wide moduli.
template <class Isa, bool kWide> constexpr Kernel paired_kernel(int rate, const Kernel* wide = nullptr) {
    return {kWide ? 1 : 2, 1, rate, pack_paired<Isa, kWide>, pack_paired<Isa, kWide>, multiply_paired<Isa, kWide>, wide};
}

}  // namespace
}  // namespace ozblas
