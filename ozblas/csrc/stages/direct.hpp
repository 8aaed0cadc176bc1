// Correctly rounded entries a block at a time, with vectors across rows of b and the zeros of a skipped:
// for products that are small, thin, mostly zero or too badly scaled for int8.
#pragma once

#include "entries.hpp"

namespace ozblas {
namespace {

class DirectBlock {
public:
    static constexpr int kRows = 32, kColumns = 128;

    DirectBlock(const DirectJob& job, i64 index, i64 row, i64 column, Team& team, int worker)
        : a_(job.a[index]), b_(job.b[index]), where_(job.where), b_finite_(job.finite), solver_(job, index, team, worker), team_(team),
          worker_(worker), row_(row), column_(column), rows_(static_cast<int>(smaller<i64>(kRows, a_.rows - row))),
          columns_(static_cast<int>(smaller<i64>(kColumns, b_.rows - column))),
          panels_(static_cast<int>(ceil_div(columns_, kPanel))) {}

    void run() {
        if (!choose_strips()) return;
        for (int r = 0; r < rows_; ++r) __builtin_memset(sums_[r], 0, panels_ * sizeof sums_[0][0]);
        for (i64 at = 0; at < a_.columns; at += kDepth) {
            if (at && team_.stopping(worker_)) return;
            add_products(at, static_cast<int>(smaller<i64>(kDepth, a_.columns - at)));
        }
        // Products above 2^-900 split into two doubles exactly.
        const double underflow = a_range_.least() * b_range_.least() >= 0x1p-900 ? 0 : kTiny;
        for (int r = 0; r < rows_; ++r) finish_row(r, underflow);
    }

private:
    static constexpr int kPanels = kColumns / kPanel, kDepth = 128;
    // A strip of 16 entries costs about as much as kWorthAStrip single ones, and loading a panel of b pays
    // from kWorthAPanel strips. Sparser repairs are left marked.
    static constexpr int kWorthAStrip = 6, kWorthAPanel = 5;

    using Panel = Doubles[kDepth][kPanelVectors];

    // The least nonzero magnitude seen so far.
    struct Range {
        Doubles lanes = splat<Doubles>(infinity());

        double least() const {
            double x = infinity();
            for (int l = 0; l < kLanes; ++l) x = smaller(x, lanes[l]);
            return x;
        }
    };

    bool wanted(int r, int c) const {
        return where_.data ? where_(row_ + r, column_ + c) : solver_.update().band.meets(row_ + r, 1, column_ + c, 1);
    }

    bool choose_strips() {
        bool any = false;
        for (int p = 0; p < panels_; ++p) {
            const int width = smaller(kPanel, columns_ - p * kPanel);
            int chosen = 0;
            for (int r = 0; r < rows_; ++r) {
                int marked = 0;
                for (int c = 0; where_.data && c < width; ++c) marked += wanted(r, p * kPanel + c);
                strips_[r][p] = where_.data ? marked >= kWorthAStrip
                                            : solver_.update().band.meets(row_ + r, 1, column_ + p * kPanel, width);
                chosen += strips_[r][p];
            }
            if (where_.data && chosen < kWorthAPanel)
                for (int r = 0; r < rows_; ++r) strips_[r][p] = false;
            else
                any |= chosen > 0;
        }
        return any;
    }

    // Returns whether every entry is finite.
    static bool load_panel(const View<const double>& x, i64 row, i64 at, int depth, Panel& panel, Range& range) {
        Doubles least[kPanelVectors], poison[kPanelVectors] = {};
        for (Doubles& v : least) v = range.lanes;
        for (int l = 0; l < depth; l += kTileDepth) load_tile(x, row, at + l, panel + l);
        for (int l = 0; l < depth; ++l)
            for (int v = 0; v < kPanelVectors; ++v) {
                const Doubles size = magnitude(panel[l][v]);
                least[v] = size != 0 ? smaller(size, least[v]) : least[v];
                poison[v] = exact_mad(size, Doubles{}, poison[v]);
            }
        bool finite = true;
        for (int v = 0; v < kPanelVectors; ++v) range.lanes = smaller(range.lanes, least[v]), finite &= !any_nan(poison[v]);
        return finite;
    }

    void add_products(i64 at, int depth) {
        Panel a[kRows / kPanel], b;
        uint8_t nonzeros[kRows][kDepth + 1];
        int counts[kRows];
        const auto entry = [&](int r, int l) { return reinterpret_cast<const double*>(a[r / kPanel][l])[r % kPanel]; };
        bool a_finite = true;
        Range range;
        for (int r = 0; r < rows_; r += kPanel) a_finite &= load_panel(a_, row_ + r, at, depth, a[r / kPanel], range);
        if (b_finite_ && a_finite && range.least() == infinity()) return;  // all zeros
        a_range_.lanes = smaller(a_range_.lanes, range.lanes);
        for (int r = 0; r < rows_; ++r) {
            int count = 0;
            for (int l = 0; l < depth; ++l) nonzeros[r][count] = static_cast<uint8_t>(l), count += entry(r, l) != 0;
            counts[r] = count;
        }
        for (int p = 0; p < panels_; ++p) {
            bool loaded = false, b_finite = true;
            for (int r = 0; r < rows_; ++r) {
                if (!strips_[r][p]) continue;
                if (!loaded) b_finite = load_panel(b_, column_ + p * kPanel, at, depth, b, b_range_), loaded = true;
                // Zero times Inf is NaN, so zeros are skipped only beside finite entries.
                const bool skip = b_finite && counts[r] < depth;
                for (int v = 0; v < kPanelVectors; v += 2) {
                    Compensated<Doubles> first = sums_[r][p][v], second = sums_[r][p][v + 1];
                    for (int t = 0, count = skip ? counts[r] : depth; t < count; ++t) {
                        const int l = skip ? nonzeros[r][t] : t;
                        const Doubles x = splat<Doubles>(entry(r, l));
                        first.add(two_product(x, b[l][v]));
                        second.add(two_product(x, b[l][v + 1]));
                    }
                    sums_[r][p][v] = first, sums_[r][p][v + 1] = second;
                }
            }
            for (int l = 0; !b_finite && l < depth; ++l)
                for (int c = 0; c < kPanel; ++c) nan_columns_[p * kPanel + c] |= __builtin_isnan(b[l][c / kLanes][c % kLanes]);
        }
        for (int r = 0; !a_finite && r < rows_; ++r)
            for (int l = 0; l < depth; ++l) nan_rows_[r] |= __builtin_isnan(entry(r, l));
    }

    void finish_row(int r, double underflow) {
        const Update& update = solver_.update();
        const Scalars scalars = scalars_of(update);
        for (int c = 0; c < columns_; c += kLanes) {
            if (!strips_[r][c / kPanel]) continue;
            const Compensated<Doubles>& sum = sums_[r][c / kPanel][c % kPanel / kLanes];
            const i64 i = row_ + r, j = column_ + c;
            const Doubles result = interval_update<Doubles>({sum.hi, sum.lo}, sum.error() + underflow, Doubles{},
                                                            old_entries(update, i, j, columns_ - c), scalars);
            for (int l = 0; l < kLanes && c + l < columns_; ++l) {
                if (!wanted(r, c + l)) continue;
                if (result[l] == result[l]) update.c(i, j + l) = result[l];
                else if (nan_rows_[r] || nan_columns_[c + l]) update.c(i, j + l) = not_a_number();
                else solver_.solve_exactly(i, j + l, is_finite(sum.hi[l]));
                if (where_.data) where_(i, j + l) = 0;
            }
        }
    }

    View<const double> a_, b_;
    View<uint8_t> where_;
    bool b_finite_;
    EntrySolver solver_;
    Team& team_;
    int worker_;
    i64 row_, column_;
    int rows_, columns_, panels_;
    Range a_range_, b_range_;
    bool strips_[kRows][kPanels], nan_rows_[kRows] = {}, nan_columns_[kColumns] = {};
    Compensated<Doubles> sums_[kRows][kPanels][kPanelVectors];
};

void direct_blocks(const DirectJob& job, Team& team) {
    const i64 down = ceil_div(job.a.rows, DirectBlock::kRows), across = ceil_div(job.b.rows, DirectBlock::kColumns);
    team.run(job.a.count * down * across, [&](i64 task, int worker) {
        DirectBlock(job, task / (down * across), task % down * DirectBlock::kRows,
                    task / down % across * DirectBlock::kColumns, team, worker).run();
    });
}

}  // namespace
}  // namespace ozblas
