// What the kernels share: ways to pack, and the loop for an instruction that adds, to each 32-bit lane, a dot
// product of that lane's parts.
//
// `Isa` gives the vector of int32 (`Vector`), the register tile (`kRows` rows by `kPanels` panels), the
// depth that one lane holds (`kDepth`), `step(sums, a, b)`, and `kBiased`: whether a packed panel of b ends
// with the 16 values that its sums start from.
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

template <class Isa, int kRows, int kPanels>
inline void register_tile(int depth, const char* a, const char* b, long stride, int32_t* sums) {
    using V = typename Isa::Vector;
    constexpr int kSplit = 64 / sizeof(V), kColumns = kPanels * kSplit;
    const long end = 64L * depth / Isa::kDepth;
    const auto b_at = [&](int c, long at) { return b + c / kSplit * stride + c % kSplit * sizeof(V) + at; };
    const auto sums_at = [&](int r, int c) { return sums + c / kSplit * 256 + r * 16 + c % kSplit * (16 / kSplit); };

    V tile[kRows][kColumns];
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) {
            tile[r][c] = Isa::kBiased ? load_vector<V>(b_at(c, end)) : V{};
            __builtin_prefetch(sums_at(r, c), 1, 2);
        }
#pragma GCC unroll 2
    for (long at = 0; at < end; at += 64) {
        // b streams from the second-level cache. In integers, because the address may lie past it.
        OZ_UNROLL for (int p = 0; p < kPanels; ++p)
            __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<uintptr_t>(b + p * stride + at) + 512));
        V columns[kColumns];
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) columns[c] = load_vector<V>(b_at(c, at));
        OZ_UNROLL for (int r = 0; r < kRows; ++r) {
            const V row = load_vector<int32_t>(a + at + 4 * r) + V{};
            OZ_UNROLL for (int c = 0; c < kColumns; ++c) tile[r][c] = Isa::step(tile[r][c], row, columns[c]);
        }
    }
    OZ_UNROLL for (int r = 0; r < kRows; ++r)
        OZ_UNROLL for (int c = 0; c < kColumns; ++c) store_vector(sums_at(r, c), load_vector<V>(sums_at(r, c)) + tile[r][c]);
}

template <class Isa, int kPanels = Isa::kPanels>
void multiply_panels(int depth, const char* a, const char* b, long stride, int panels, int32_t* sums) {
    for (; panels >= kPanels; panels -= kPanels, b += kPanels * stride, sums += kPanels * 256) {
        // Rows left over join the last tile: on their own they would be too few to hide the latency.
        constexpr int kLast = kPanel % Isa::kRows ? Isa::kRows + kPanel % Isa::kRows : 0, kWhole = kPanel - kLast;
        for (int r = 0; r < kWhole; r += Isa::kRows)
            register_tile<Isa, Isa::kRows, kPanels>(depth, a + 4 * r, b, stride, sums + r * 16);
        if constexpr (kLast > 0) register_tile<Isa, kLast, kPanels>(depth, a + 4 * kWhole, b, stride, sums + kWhole * 16);
    }
    if constexpr (kPanels > 1) multiply_panels<Isa, kPanels - 1>(depth, a, b, stride, panels, sums);
}

// Packing for instructions that read a panel as it is stored.
inline void pack_unchanged(const int8_t* panel, int depth, char* packed) {
    __builtin_memcpy(packed, panel, static_cast<unsigned long>(kPanel) * depth);
}

// Packing for 16-bit multipliers: each lane's even bytes, then its odd bytes, sign-extended.
// `Isa::Halves` is the vector of int16.
template <class Isa> void pack_widened(const int8_t* panel, int depth, char* packed) {
    using Halves = typename Isa::Halves;
    for (int at = 0; at < kPanel * depth; at += sizeof(Halves)) {
        char* to = packed + at + at / 64 * 64;
        const Halves pairs = load_vector<Halves>(panel + at);
        store_vector(to, (pairs << 8) >> 8);
        store_vector(to + 64, pairs >> 8);
    }
}

// Packing for instructions that multiply unsigned bytes by signed ones: a is stored plus 128, and each sum
// starts from -128 times the sum of its row of b. The instruction must wrap, not saturate, on the way.
inline void pack_unsigned(const int8_t* panel, int depth, char* packed) {
    for (int at = 0; at < kPanel * depth; ++at) packed[at] = static_cast<char>(panel[at] ^ 0x80);
}

template <class Isa> void pack_biased(const int8_t* panel, int depth, char* packed) {
    using V = typename Isa::Vector;
    pack_unchanged(panel, depth, packed);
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
