// Rebuild: from sums of residues to the whole integers that they stand for, as limbs of 32 bits.
#pragma once

#include "tiles.hpp"

#include "../jobs.hpp"

namespace ozblas {
namespace {

// The entries of one row of a tile, or of two if that takes no more than eight vectors.
constexpr int kRebuiltRows = kPanelVectors <= 4 ? 2 : 1, kRebuiltVectors = kRebuiltRows * kPanelVectors;

template <class Residue> void rebuild_entries(const RebuildJob& job, i64 row, i64 column) {
    constexpr int kMostModuli = 64;
    const i64 moduli = job.residues.count, count = job.weights.columns - 1;
    const i64 rows = smaller<i64>(kRebuiltRows, job.limbs.rows - row), columns = smaller<i64>(kPanel, job.limbs.columns - column);
    const i64 offset = column * kPanel + row % kPanel * kPanel;
    Doubles residues[kMostModuli + 1][kRebuiltVectors];
    for (i64 p = 0; p < moduli; ++p) {
        const Residue* const from = reinterpret_cast<const Residue*>(&job.residues[p](row / kPanel * kPanel, 0)) + offset;
        prefetch(from, 2 * kTileSums);
        for (int v = 0; v < kRebuiltVectors; ++v) residues[p][v] = widen(from + v * kLanes);
    }
    Doubles sums[kRebuiltVectors] = {};
    const auto add_weighted = [&](i64 terms, i64 limb) __attribute__((always_inline)) {
        for (i64 p = 0; p < terms; ++p) {
            const Doubles weight = splat<Doubles>(job.weights(p, limb));
#pragma GCC unroll 8
            for (int v = 0; v < kRebuiltVectors; ++v) sums[v] = exact_mad(residues[p][v], weight, sums[v]);
        }
    };
    // The multiple of the moduli's product that comes off acts as one more residue. It is far from a tie, so it
    // does not matter how this sum rounds.
    add_weighted(moduli, count);
    for (int v = 0; v < kRebuiltVectors; ++v) residues[moduli][v] = -nearest(sums[v]), sums[v] = Doubles{};

    for (i64 limb = 0; limb < job.limbs.count; ++limb) {
        if (limb < count) add_weighted(moduli + 1, limb);
        Doubles kept[kRebuiltVectors];
#pragma GCC unroll 8
        for (int v = 0; v < kRebuiltVectors; ++v) {
            const Doubles carry = nearest(sums[v] * 0x1p-32);
            kept[v] = exact_mad(carry, splat<Doubles>(-0x1p32), sums[v]), sums[v] = carry;
        }
        for (i64 r = 0; r < rows; ++r) {
            double* const to = &job.limbs[limb](row + r, column);
            if (columns == kPanel)
                for (int v = 0; v < kPanelVectors; ++v) store(to + v * kLanes, kept[r * kPanelVectors + v]);
            else
                for (i64 j = 0; j < columns; ++j) to[j] = kept[r * kPanelVectors + j / kLanes][j % kLanes];
        }
    }
}

void rebuild(const RebuildJob& job, Team& team) {
    constexpr i64 kTaskColumns = 512;
    const auto run = job.residue_bytes == 2 ? rebuild_entries<uint16_t> : rebuild_entries<uint8_t>;
    const i64 across = ceil_div(job.limbs.columns, kTaskColumns);
    team.run(ceil_div(job.limbs.rows, kPanel) * across, [&](i64 task, int) {
        const i64 top = task / across * kPanel, left = task % across * kTaskColumns;
        for (i64 row = top; row < smaller(top + kPanel, job.limbs.rows); row += kRebuiltRows)
            for (i64 column = left; column < smaller(left + kTaskColumns, job.limbs.columns); column += kPanel) run(job, row, column);
    });
}

}  // namespace
}  // namespace ozblas
