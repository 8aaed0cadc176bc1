// Encode: an operand as planes of slices, residues or magnitudes, stored as panels.
#pragma once

#include "modular.hpp"
#include "tiles.hpp"

#include "../jobs.hpp"

namespace ozblas {
namespace {

constexpr int kFloatVectors = kPanel / (2 * kLanes);

// One digit of every entry of a tile.
struct alignas(64) DigitTile {
    float at[kTileDepth][kPanel];

    OZ_INLINE void set(int l, int v, Doubles digit) { store(&at[l][v * kLanes], __builtin_convertvector(digit, HalfFloats)); }
    OZ_INLINE void add(int l, int v, Doubles digit) {
        store(&at[l][v * kLanes], load<HalfFloats>(&at[l][v * kLanes]) + __builtin_convertvector(digit, HalfFloats));
    }
    OZ_INLINE Floats get(int l, int v) const { return load<Floats>(&at[l][2 * v * kLanes]); }
};

// Writes a tile's part of a panel. byte(l, v) gives column l for the v-th group of rows, in [0, 256).
template <class Byte> OZ_INLINE void store_tile(int8_t* to, Byte byte) {
    for (int l = 0; l < kTileDepth; l += 4, to += 64) {
        prefetch(to, 256);
        for (int v = 0; v < kFloatVectors; ++v)
            store(to + v * kVectorBytes, Unsigneds(byte(l, v)) | Unsigneds(byte(l + 1, v)) << 8 |
                                             Unsigneds(byte(l + 2, v)) << 16 | Unsigneds(byte(l + 3, v)) << 24);
    }
}

// kDigits is the count of digits, or 0 to leave it to run time.
template <int kDigits> void store_residues(const EncodeJob& job, const DigitTile* digits, int8_t* to) {
    const int count = kDigits ? kDigits : job.digits;
    for (i64 plane = 0; plane < job.moduli.rows; ++plane) {
        const float* row = &job.moduli(plane, 0);
        const Floats p = row[0] - Floats{}, inverse = 1 / row[0] - Floats{};
        Floats weights[kDigitsPerWindow];
        for (int d = 0; d < count; ++d) weights[d] = row[1 + d] - Floats{};
        store_tile(to + plane * job.planes.stride, [&](int l, int v) {
            Floats sum = digits[count - 1].get(l, v) * weights[count - 1];
            for (int d = 0; d + 1 < count; ++d) sum = exact_mad(digits[d].get(l, v), weights[d], sum);
            return residue(sum, p, inverse);
        });
    }
}

// The same for wide moduli, whose weights are too large for float32. Digits and weights go in pairs of 16 bits.
template <int kPairs> void store_wide_residues(const EncodeJob& job, const DigitTile* digits, int8_t* to) {
    constexpr int kMost = kPairs ? kPairs : kDigitsPerWindow / 2;
    const int count = kPairs ? kPairs : (job.digits + 1) / 2;
    const auto pair = [&](int d, auto get) {
        const auto half = [&](int at) { return at < job.digits ? Unsigneds(__builtin_convertvector(get(at), Ints)) : Unsigneds{}; };
        return (half(2 * d) & 0xffff) | half(2 * d + 1) << 16;
    };
    Unsigneds pairs[kMost][kTileDepth][kFloatVectors], weights[kMost];
    for (int d = 0; d < count; ++d)
        for (int l = 0; l < kTileDepth; ++l)
            for (int v = 0; v < kFloatVectors; ++v) pairs[d][l][v] = pair(d, [&](int at) { return digits[at].get(l, v); });
    for (i64 plane = 0, planes = job.moduli.rows, stride = job.planes.stride; plane < planes; ++plane, to += stride) {
        const float* row = &job.moduli(plane, 0);
        const Ints p = static_cast<int>(row[0]) + Ints{};
        const Floats inverse = 1 / row[0] - Floats{};
        for (int d = 0; d < count; ++d) weights[d] = pair(d, [&](int at) { return row[1 + at] - Floats{}; });
        const auto entry = [&](int l, int v) {
            Ints sum{};
            for (int d = 0; d < count; ++d) sum += dot_halves(pairs[d][l][v], weights[d]);
            return Unsigneds(residue(sum, p, inverse));
        };
        for (int l = 0; l < kTileDepth; l += 2) {
            prefetch(to, 32 * l + 512);
            for (int v = 0; v < kFloatVectors; ++v) store(to + 32 * l + v * kVectorBytes, entry(l, v) | entry(l + 1, v) << 16);
        }
    }
}

// `count` digits of the tile times 2^exponent, or its capped magnitudes.
template <bool kNearest>
void split_tile(const EncodeJob& job, const Tile& tile, const Doubles* grid, double exponent, int count, DigitTile* digits) {
    const double radix = 1 << job.bits;
    for (int v = 0; v < kPanelVectors; ++v) {
        const Scaling<Doubles> scaling(exponent - grid[v]);
        for (int l = 0; l < kTileDepth; ++l) {
            if (job.magnitude) {
                digits[0].set(l, v, capped_magnitude(tile[l][v], scaling));
                continue;
            }
            Digits<Doubles> rest(tile[l][v], scaling, kNearest);
            for (int d = 0; d < count; ++d) digits[d].set(l, v, rest.next(radix));
        }
    }
}

// Adds the digits of the later words, for the tile at (row, column). Words go only with moduli, and so round to nearest.
void add_words(const EncodeJob& job, i64 row, i64 column, const Doubles* grid, double exponent, DigitTile* digits) {
    const double radix = 1 << job.bits;
    for (i64 word = 1; word < job.x.count; ++word) {
        Tile tile;
        load_tile(job.x[word], row, column, tile);
        for (int v = 0; v < kPanelVectors; ++v) {
            const Scaling<Doubles> scaling(exponent - grid[v]);
            for (int l = 0; l < kTileDepth; ++l) {
                Digits<Doubles> rest(tile[l][v], scaling, true);
                for (int d = 0; d < job.digits; ++d) digits[d].add(l, v, rest.next(radix));
            }
        }
    }
}

void encode_tile(const EncodeJob& job, const Tile& tile, i64 row, i64 column, const Doubles* grid, int8_t* to) {
    DigitTile digits[kDigitsPerWindow];
    for (int first = 0; first < job.digits; first += kDigitsPerWindow) {
        const int count = smaller(kDigitsPerWindow, job.digits - first);
        const double exponent = job.magnitude ? 0 : (first - job.digits) * job.bits;
        (job.nearest ? split_tile<true> : split_tile<false>)(job, tile, grid, exponent, count, digits);
        add_words(job, row, column, grid, exponent, digits);
        static constexpr decltype(&store_residues<0>) kByCount[] = {store_residues<0>, store_residues<1>, store_residues<2>,
                                                                     store_residues<3>, store_residues<4>, store_residues<5>};
        static constexpr decltype(&store_residues<0>) kByPairs[] = {store_wide_residues<0>, store_wide_residues<1>,
                                                                     store_wide_residues<2>, store_wide_residues<3>};
        if (residue_bytes(job.moduli) == 2) return kByPairs[count <= 6 ? (count + 1) / 2 : 0](job, digits, to);
        if (job.moduli.rows) return kByCount[count <= 5 ? count : 0](job, digits, to);
        for (int d = 0; d < count; ++d)
            store_tile(to + (first + d) * job.planes.stride,
                       [&](int l, int v) { return __builtin_convertvector(digits[d].get(l, v), Ints) & 0xff; });
    }
}

void encode(const EncodeJob& job, Team& team) {
    const int width = residue_bytes(job.moduli);
    const Pieces pieces(job.x, job.scale, job.planes.rows, job.planes.columns / width);
    team.run(pieces.count(), [&](i64 task, int) {
        const Pieces::Piece piece = pieces[task];
        Doubles grid[Pieces::kMostPanels * kPanelVectors] = {};
        __builtin_memcpy(grid, job.grid + piece.row, 8 * smaller(piece.panels * kPanel, job.x.rows - piece.row));
        pieces.read(piece, [&](int p, i64 column, const Tile& tile) {
            const i64 row = piece.row + p * kPanel;
            encode_tile(job, tile, row, column, grid + p * kPanelVectors, &job.planes(row, 0) + column * kPanel * width);
        });
    });
}

}  // namespace
}  // namespace ozblas
