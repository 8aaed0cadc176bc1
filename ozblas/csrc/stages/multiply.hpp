// Multiply: the one blocking driver around the int8 kernels.
#pragma once

#include "encode.hpp"
#include "strassen.hpp"

namespace ozblas {
namespace {

// 2^31 / 128^2, less one: this many products of bytes always fit int32.
constexpr i64 kMostTerms = 131071;
// This many stay within 2^23, the range of residue().
constexpr i64 kShallowTerms = 512;
constexpr i64 kTileSums = kPanel * kPanel;

// Where the parts of one thread's work buffer start.
struct WorkLayout {
    i64 panel, b, sums, combined, strip, nonzero, bytes;

    WorkLayout(const Kernel& kernel, const Blocking& blocking)
        : panel(i64{kPanel} * blocking.depth * kernel.element_bytes + kPanelExtra),
          b(blocking.rows * panel),
          sums(b + blocking.chunk * panel),
          combined(sums + 4 * kTileSums * blocking.rows * blocking.columns),
          strip(combined + kPanel * blocking.depth),
          nonzero(strip + kTileSums * blocking.chunk),
          bytes(nonzero + ceil_div(blocking.rows, 64) * 64) {}
};

i64 work_bytes(const Kernel& kernel, const Blocking& blocking) { return WorkLayout(kernel, blocking).bytes; }

// One block of one sum, or of one of its Strassen products. Rows and columns count panels within a part.
class BlockProduct {
public:
    BlockProduct(const MultiplyJob& job, Team& team, int worker, i64 sum, i64 product, i64 row, i64 column)
        : job_(job), team_(team), worker_(worker), layout_(*job.kernel, job.blocking),
          work_(job.work + worker * layout_.bytes), sum_(sum), row_(row), column_(column),
          modulus_(job.moduli.rows ? static_cast<int>(job.moduli(sum, 0)) : 256) {
        const int levels = job.blocking.strassen_levels;
        part_rows_ = ceil_div(job.a.rows / kPanel, 1 << levels);
        part_columns_ = ceil_div(job.b.rows / kPanel, 1 << levels);
        part_depth_ = ceil_div(job.a.columns / kDepthStep, 1 << levels) * kDepthStep;
        rows_ = smaller<i64>(job.blocking.rows, part_rows_ - row);
        columns_ = smaller<i64>(job.blocking.columns, part_columns_ - column);
        for (int matrix = 0; matrix < 3; ++matrix) blocks_[matrix] = strassen_blocks(matrix, levels, product);
        adding_ = job.accumulate || levels > 0;
    }

    void run() {
        const View<const i64>& terms = job_.terms;
        const i64 step = job_.blocking.depth;
        i64 t = 0, held = 0;
        for (i64 stride = terms.rows; stride > 0; stride /= 2)
            while (t + stride <= terms.rows && terms(t + stride - 1, 0) < sum_) t += stride;
        for (; t < terms.rows && terms(t, 0) == sum_; ++t) {
            const bool ends_run = t + 1 == terms.rows || terms(t + 1, 0) != sum_ || terms(t + 1, 3) != terms(t, 3);
            for (i64 at = 0; at < part_depth_ && !team_.stopping(worker_); at += step) {
                const bool flush = (ends_run && at + step >= part_depth_) || held + 2 * step > kMostTerms;
                add_product(t, at, static_cast<int>(smaller(step, part_depth_ - at)), held == 0, flush);
                held = flush ? 0 : held + step;
                adding_ |= flush;
            }
        }
    }

private:
    bool wanted(i64 row, i64 rows, i64 column, i64 columns) const {
        return job_.band.meets((row_ + row) * kPanel, rows * kPanel, (column_ + column) * kPanel, columns * kPanel);
    }

    void add_product(i64 term, i64 at, int depth, bool fresh, bool flush) {
        const Kernel& kernel = *job_.kernel;
        char* nonzero = work_ + layout_.nonzero;
        bool any = false;
        for (i64 r = 0; r < rows_; ++r) {
            nonzero[r] = wanted(r, 1, 0, columns_) &&
                         combine(job_.a[job_.terms(term, 1)], blocks_[0], part_rows_, row_ + r, at, depth);
            if (nonzero[r]) kernel.pack_a(combined(), depth, work_ + r * layout_.panel);
            any |= nonzero[r];
        }
        for (i64 c = 0; c < columns_; c += job_.blocking.chunk) {
            const int panels = static_cast<int>(smaller<i64>(job_.blocking.chunk, columns_ - c));
            if (!wanted(0, rows_, c, panels)) continue;
            int first = panels, end = 0;  // the panels of b outside these are zero
            for (int p = 0; any && p < panels; ++p) {
                if (combine(job_.b[job_.terms(term, 2)], blocks_[1], part_columns_, column_ + c + p, at, depth))
                    first = smaller(first, p), end = p + 1;
                kernel.pack_b(combined(), depth, work_ + layout_.b + p * layout_.panel);
            }
            for (i64 r = 0; r < rows_; ++r) {
                int from = 0, to = panels;
                while (from < to && !wanted(r, 1, c + from, 1)) ++from;
                while (from < to && !wanted(r, 1, c + to - 1, 1)) --to;
                if (from == to) continue;
                from = larger(from, first), to = smaller(to, end);
                // Sums that are flushed at once all share one strip, which stays in cache.
                int32_t* sums = reinterpret_cast<int32_t*>(work_ + layout_.sums) +
                                (fresh && flush ? 0 : (c * rows_ + r * panels) * kTileSums);
                if (fresh) __builtin_memset(sums, 0, 4 * kTileSums * panels);
                if (flush && job_.moduli.rows) prefetch_residues(row_ + r, column_ + c, panels);
                if (nonzero[r] && from < to)
                    kernel.multiply(depth, work_ + r * layout_.panel, work_ + layout_.b + from * layout_.panel,
                                    layout_.panel, to - from, sums + from * kTileSums);
                if (!flush) continue;
                if (!job_.moduli.rows) flush_level(sums, row_ + r, column_ + c, panels, job_.terms(term, 3));
                else if (part_depth_ <= kShallowTerms) flush_residues<true>(sums, row_ + r, column_ + c, panels);
                else flush_residues<false>(sums, row_ + r, column_ + c, panels);
            }
        }
    }

    int8_t* combined() const { return reinterpret_cast<int8_t*>(work_ + layout_.combined); }

    // Leaves in combined() one panel of a sum of blocks, as signed bytes. Returns whether any is nonzero.
    bool combine(const View<const int8_t>& plane, const BlockSum& sum, i64 part_rows, i64 panel, i64 at, int depth) {
        const int8_t* from[1 << kMostLevels];
        i64 bytes[1 << kMostLevels];
        for (int i = 0; i < sum.count; ++i) {
            const i64 row = (sum.blocks[i].row * part_rows + panel) * kPanel, column = sum.blocks[i].column * part_depth_ + at;
            bytes[i] = row < plane.rows ? (plane.columns - column) * kPanel : 0;
            from[i] = bytes[i] > 0 ? &plane(row, 0) + column * kPanel : nullptr;
        }
        const uint8_t p = static_cast<uint8_t>(modulus_);
        constexpr int kRun = 256 / kVectorBytes;
        int8_t* to = combined();
        Bytes seen{};
        for (i64 offset = 0; offset < i64{kPanel} * depth; offset += 256) {
            Bytes x[kRun] = {};
            for (int i = 0; i < sum.count; ++i) {
                if (offset >= bytes[i]) continue;
                for (int line = 0; line < 4; ++line) prefetch(from[i] + offset, 2048 + 64 * line);
#pragma GCC unroll 16
                for (int v = 0; v < kRun; ++v) {
                    const Bytes next = load<Bytes>(from[i] + offset + v * kVectorBytes);
                    x[v] = i == 0 ? next : add_modulo(x[v], next, sum.blocks[i].sign, p);  // the first sign is +
                }
            }
#pragma GCC unroll 16
            for (int v = 0; v < kRun; ++v) {
                seen |= x[v];
                store(to + offset + v * kVectorBytes, x[v] > 127 ? x[v] - p : x[v]);
            }
        }
        u64 any = 0;
        for (int l = 0; l < kLanes; ++l) any |= Words(seen)[l];
        return any;
    }

    // Calls visit(first byte, bytes, sign) for each block of C that takes row r of a strip.
    template <class Visit> void each_target(i64 panel, int r, i64 column, int panels, Visit visit) const {
        const View<uint8_t> plane = job_.residues[sum_];
        for (int i = 0; i < blocks_[2].count; ++i) {
            const BlockSum::Block& block = blocks_[2].blocks[i];
            const i64 at_row = (block.row * part_rows_ + panel) * kPanel + r;
            const i64 at_column = (block.column * part_columns_ + column) * kPanel;
            if (at_row < plane.rows && at_column < plane.columns)
                visit(&plane(at_row, at_column), smaller<i64>(panels * kPanel, plane.columns - at_column), block.sign);
        }
    }

    void prefetch_residues(i64 panel, i64 column, int panels) const {
        for (int r = 0; r < kPanel; ++r)
            each_target(panel, r, column, panels, [](const uint8_t* to, i64 bytes, int) {
                for (i64 at = 0; at < bytes; at += 64) __builtin_prefetch(to + at, 1, 2);
            });
    }

    // With kShallow, the sums are of at most kShallowTerms products.
    template <bool kShallow> void flush_residues(const int32_t* sums, i64 panel, i64 column, int panels) {
        const Floats p = static_cast<float>(modulus_) - Floats{}, inverse = 1 / p;
        const Floats high_weight = static_cast<float>(65536 % modulus_) - Floats{};
        const auto reduce_row = [=](int r, uint8_t* to) {
            for (int c = 0; c < panels; ++c)
                for (int lane = 0; lane < kPanel; lane += 2 * kLanes) {
                    const Ints x = load<Ints>(sums + c * kTileSums + r * kPanel + lane);
                    // Folding leaves at most 2^15 * 254 + 2^16 in size, which is in range for residue().
                    const Floats folded = kShallow ? __builtin_convertvector(x, Floats)
                                                   : exact_mad(__builtin_convertvector(x >> 16, Floats), high_weight,
                                                               __builtin_convertvector(x & 0xffff, Floats));
                    store_low_bytes(to + c * kPanel + lane, residue(folded, p, inverse));
                }
        };
        if (!adding_) {
            for (int r = 0; r < kPanel; ++r) reduce_row(r, &job_.residues[sum_](panel * kPanel + r, column * kPanel));
            return;
        }
        // All rows first, so that the wide loads below do not wait on these narrow stores.
        uint8_t* strip = reinterpret_cast<uint8_t*>(work_ + layout_.strip);
        for (int r = 0; r < kPanel; ++r) reduce_row(r, strip + r * panels * kPanel);
        const i64 key = sum_ * part_rows_ + panel;
        team_.lock(key);  // the Strassen products of one sum add to the same bytes
        for (int r = 0; r < kPanel; ++r)
            each_target(panel, r, column, panels, [&](uint8_t* to, i64 bytes, int sign) {
                add_modulo(to, strip + r * panels * kPanel, bytes, sign, static_cast<uint8_t>(modulus_));
            });
        team_.unlock(key);
    }

    void flush_level(const int32_t* sums, i64 panel, i64 column, int panels, i64 shift) const {
        const Doubles weight = power_of_two(splat<Doubles>(static_cast<double>(shift)));
        for (int r = 0; r < kPanel; ++r) {
            double* to = &job_.levels[sum_](panel * kPanel + r, column * kPanel);
            for (int at = 0; at < panels * kPanel; at += kLanes) {
                const HalfInts x = load<HalfInts>(sums + at / kPanel * kTileSums + r * kPanel + at % kPanel);
                store(to + at, exact_mad(__builtin_convertvector(x, Doubles), weight, adding_ ? load<Doubles>(to + at) : Doubles{}));
            }
        }
    }

    const MultiplyJob& job_;
    Team& team_;
    int worker_;
    WorkLayout layout_;
    char* work_;
    i64 sum_, row_, column_;
    int modulus_;
    i64 part_rows_, part_columns_, part_depth_, rows_, columns_;
    BlockSum blocks_[3];
    bool adding_;  // whether the result already holds part of the sum
};

void multiply(const MultiplyJob& job, Team& team) {
    const Blocking& blocking = job.blocking;
    const int levels = blocking.strassen_levels;
    const i64 sums = job.moduli.rows ? job.residues.count : job.levels.count;
    const i64 down = ceil_div(ceil_div(job.a.rows / kPanel, 1 << levels), blocking.rows);
    const i64 across = ceil_div(ceil_div(job.b.rows / kPanel, 1 << levels), blocking.columns);
    i64 products = 1;
    for (int level = 0; level < levels; ++level) products *= 7;

    if (levels > 0 && !job.accumulate)
        team.run(sums, [&](i64 sum, int) {
            for (i64 i = 0; i < job.residues.rows; ++i) __builtin_memset(&job.residues[sum](i, 0), 0, job.residues.columns);
        });
    team.run(sums * products * down * across, [&](i64 task, int worker) {
        const i64 block = task % (down * across), rest = task / (down * across);
        BlockProduct(job, team, worker, rest / products, rest % products, block / across * blocking.rows,
                     block % across * blocking.columns).run();
    });
}

}  // namespace
}  // namespace ozblas
