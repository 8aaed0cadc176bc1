// What the kernels share: ways to prefetch and to pack, and the loop for an instruction that adds, to each 32-bit
// lane, the dot product of that lane's four bytes.
//
// `Isa` gives the vector of int32 (`Vector`), the register tile (`kRows` rows by `kPanels` panels),
// `step(sums, a, b)`, and `kBiased`: whether a packed panel of b ends with the 16 values that its sums start from.
#pragma once

#include "kernel.hpp"

// Arrays of vectors stay in registers only if the loops over them are unrolled early.
#define OZ_UNROLL _Pragma("GCC unroll 16")

namespace ozblas {
namespace {

template <class V> inline V load_vector(const void* from) {
    V v;
    __builtin_memcpy(&v, from, sizeof v);
    return v;
}

template <class V> inline void store_vector(void* to, V v) { __builtin_memcpy(to, &v, sizeof v); }

// Brings a strip's `ahead` into the second-level cache in `steps` even parts. Spread through the products, the
// waits for memory cost nothing; in one burst they would stall the core as long as the reads themselves.
class Fetcher {
public:
    Fetcher(const Range* ranges, long steps) : next_(ranges + 1), at_(ranges->start), end_(ranges->end) {
        long runs = 0;
        for (; ranges->end; ++ranges) runs += (ranges->end - ranges->start + kRun - 1) / kRun;
        pace_ = runs / (steps + 1) + 1;
    }

    __attribute__((always_inline)) void step() {
        for (long run = 0; end_ && run < pace_; ++run) {
            OZ_UNROLL for (int line = 0; line < kRun; line += 64) __builtin_prefetch(reinterpret_cast<const void*>(at_ + line), 0, 2);
            if ((at_ += kRun) >= end_) at_ = next_->start, end_ = next_->end, ++next_;
        }
    }

private:
    static constexpr int kRun = 256;

    const Range* next_;
    uintptr_t at_, end_;
    long pace_;
};

// Into the first-level cache. In integers, because the address may lie past the array.
inline void prefetch_past(const char* base, long bytes) {
    __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(base) + bytes));
}

// For a kernel of height 1 that always adds to its sums.
inline void clear_if_fresh(const Strip& strip) {
    if (strip.fresh) __builtin_memset(strip.sums, 0, sizeof(int32_t) * kTileSums * strip.panels);
}

// The rows from `row` of the panels from `panel`.
template <class Isa, int kRows, int kPanels>
__attribute__((noinline)) void register_tile(const Strip& strip, int row, int panel, Fetcher& fetcher) {
    using V = typename Isa::Vector;
    constexpr int kSplit = 64 / sizeof(V), kColumns = kPanels * kSplit;
    const long end = long{kPanel} * strip.depth, stride = strip.stride;
    const char *a = strip.a + 4 * row, *b = strip.b + panel * stride;
    int32_t* const sums = strip.sums + panel * kTileSums + row * kPanel;
    const auto b_at = [&](int c, long at) { return b + c / kSplit * stride + c % kSplit * sizeof(V) + at; };
    const auto sums_at = [&](int r, int c) { return sums + c / kSplit * kTileSums + r * kPanel + c % kSplit * (kPanel / kSplit); };

    V tile[kRows][kColumns];
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] = Isa::kBiased ? load_vector<V>(b_at(c, end)) : V{};
    Fetcher ahead = fetcher;
    long at = 0;
    do {
        ahead.step();
        for (const long stop = at + kPanel * kDepthStep; at < stop; at += 256)
            OZ_UNROLL for (int u = 0; u < 256; u += 64) {
                V columns[kColumns];
                OZ_UNROLL for (int c = 0; c < kColumns; ++c) columns[c] = load_vector<V>(b_at(c, at + u));
                OZ_UNROLL for (int r = 0; r < kRows; ++r) {
                    const V left = load_vector<decltype(+V{}[0])>(a + at + u + 4 * r) + V{};
                    OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] = Isa::step(tile[r][c], left, columns[c]);
                }
            }
    } while (at < end);
    fetcher = ahead;
    if (!strip.fresh)
        OZ_UNROLL for (int r = 0; r < kRows; ++r)
            OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] += load_vector<V>(sums_at(r, c));
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) store_vector(sums_at(r, c), tile[r][c]);
}

template <class Isa, int kPanels> void multiply_from(const Strip& strip, int panel, Fetcher& fetcher) {
    // Two narrower tiles beat a full one and a single panel.
    for (; panel + kPanels <= strip.panels && (kPanels < 3 || strip.panels - panel != kPanels + 1); panel += kPanels) {
        // Rows left over join the last tile: on their own they would be too few to hide the latency.
        constexpr int kLast = kPanel % Isa::kRows ? Isa::kRows + kPanel % Isa::kRows : 0, kWhole = kPanel - kLast;
        for (int r = 0; r < kWhole; r += Isa::kRows) register_tile<Isa, Isa::kRows, kPanels>(strip, r, panel, fetcher);
        if constexpr (kLast > 0) register_tile<Isa, kLast, kPanels>(strip, kWhole, panel, fetcher);
    }
    if constexpr (kPanels > 1) multiply_from<Isa, kPanels - 1>(strip, panel, fetcher);
}

template <class Isa> void multiply_panels(const Strip& strip) {
    Fetcher fetcher(strip.ahead, long{strip.panels} / Isa::kPanels * (kPanel / Isa::kRows) * (strip.depth / kDepthStep));
    multiply_from<Isa, Isa::kPanels>(strip, 0, fetcher);
}

// For instructions that read a panel as it is stored. The driver then writes it straight to its place.
constexpr decltype(Kernel::pack_a) pack_unchanged = nullptr;

// Packing for instructions that multiply unsigned bytes by signed ones: a is stored plus 128, and each sum
// starts from -128 times the sum of its row of b. The instruction must wrap, not saturate, on the way.
inline void pack_unsigned(const int8_t* panel, int depth, char* packed) {
    for (int at = 0; at < kPanel * depth; ++at) packed[at] = static_cast<char>(panel[at] ^ 0x80);
}

template <class Isa> void pack_biased(const int8_t* panel, int depth, char* packed) {
    using V = typename Isa::Vector;
    __builtin_memcpy(packed, panel, static_cast<unsigned long>(kPanel) * depth);
    for (unsigned lane = 0; lane < 64; lane += sizeof(V)) {
        V bias[4] = {};
        for (int at = 0; at < kPanel * depth; at += 256)
            for (int i = 0; i < 4; ++i)
                bias[i] = Isa::step(bias[i], V{} + 0x01010101, load_vector<V>(panel + at + 64 * i + lane));
        store_vector(packed + kPanel * depth + lane, (bias[0] + bias[1] + bias[2] + bias[3]) * -128);
    }
}

}  // namespace
}  // namespace ozblas
