// Multiply: the one blocking driver around the int8 kernels. It cuts a product into pieces that fit the caches.
//
// From the largest piece to the smallest:
//   sum    one matrix of the result: the residues for one modulus, or the products of slices that share a level.
//   block  a rectangle of one sum, or of one of its Strassen products. A thread's task is a chain of blocks.
//   slab   some panels of b at one stretch of the depth. They are packed once and stay in the second-level cache.
//   strip  one or two panels of a, which the kernel multiplies by the whole slab in one call.
//   panel  16 rows of an operand.
//
// To pack a panel is to copy it in the form that the kernel reads. The kernel adds its products up as int32. To
// flush these is to reduce them modulo p, or convert them to float64, and add them to the result.
//
// While the kernel runs a strip, it prefetches what the driver reads next: the place in the result where the strip
// is flushed, the next strip's panels of a, and some of the next slab's panels of b. That slab may be the first of the
// next block in the chain.
#pragma once

#include "parts.hpp"

namespace ozblas {
namespace {

// The most products that are added up between two flushes. For slices, their sum must fit int32: 2^31 / 128^2, less
// one. For byte moduli it must stay in the range of residue(): a product is at most (p / 2)^2, which is 64 p or less.
constexpr i64 kMostTerms = 131071, kMostResidueTerms = 1 << 15;

// One thread's work buffer. `strips` is their count in a block, and `panel` is the size of a packed panel. The
// rest are offsets: the packed a starts at 0, and is followed by two slabs of b, the int32 sums, one panel on its
// way to being packed, one strip's residues on their way to the result, and a State for each strip.
struct WorkLayout {
    i64 strips, panel, b, sums, combined, spare, states, bytes;

    WorkLayout(const Kernel& kernel, const Blocking& blocking)
        : strips(ceil_div(blocking.rows, kernel.height)),
          panel(packed_bytes(blocking.depth, kernel.element_bytes)),
          b(strips * kernel.height * panel),
          sums(b + 2 * blocking.chunk * panel),
          combined(sums + 4 * kTileSums * strips * kernel.height * blocking.columns),
          spare(combined + kPanel * blocking.depth),
          states(spare + 2 * kTileSums * blocking.chunk),
          bytes(states + ceil_div(strips, 64) * 64) {}
};

i64 work_bytes(const Kernel& kernel, const Blocking& blocking) { return WorkLayout(kernel, blocking).bytes; }

// One block of one sum, or of one of its Strassen products. Rows and columns count panels within the block.
class BlockProduct {
public:
    BlockProduct(const MultiplyJob& job, Team& team, int worker, i64 sum, i64 product, i64 row, i64 column)
        : job_(job), kernel_(*job.kernel), team_(team), worker_(worker), layout_(kernel_, job.blocking), part_(job),
          work_(job.work + worker * layout_.bytes), sum_(sum), row_(row), column_(column),
          rows_(smaller<i64>(job.blocking.rows, part_.rows - row)),
          columns_(smaller<i64>(job.blocking.columns, part_.columns - column)), strips_(ceil_div(rows_, kernel_.height)),
          a_(job.a, blocks(0, product), part_.rows, part_, modulus()),
          b_(job.b, blocks(1, product), part_.columns, part_, modulus()),
          target_(job, team, sum, blocks(2, product), part_, modulus()),
          adding_(job.accumulate || job.blocking.strassen_levels > 0),
          fold_((65536 + modulus() / 2) % modulus() - modulus() / 2) {
        // Only the columns that meet the band are computed, and they are consecutive.
        while (first_column_ < columns_ && !wanted(0, rows_, first_column_)) ++first_column_;
        while (columns_ > first_column_ && !wanted(0, rows_, columns_ - 1)) --columns_;
        // Bisection finds this sum's first term.
        i64 term = 0;
        for (i64 stride = job_.terms.rows; stride > 0; stride /= 2)
            while (term + stride <= job_.terms.rows && job_.terms(term + stride - 1, 0) < sum_) term += stride;
        next_ = slab_at(term, 0, first_column_);
    }

    // `following` is the block that this thread runs next, or null. Its first slab is packed during the last one here.
    void run(BlockProduct* following) {
        const i64 most_held = job_.moduli.rows ? kMostResidueTerms : kMostTerms;
        i64 held = 0;  // the products added up since the last flush
        pack_next(next_.panels);
        while (next_.panels && !team_.stopping(worker_)) {
            const Slab slab = next_;
            if (slab.column == first_column_) __builtin_memset(work_ + layout_.states, kUnpacked, strips_);
            next_ = after(slab);
            BlockProduct& ahead = next_.panels || !following ? *this : *following;
            ahead.next_.buffer = !slab.buffer;
            const bool flush = ends_run(slab) || held + 2 * job_.blocking.depth > most_held;
            for (i64 s = 0; s < strips_; ++s) add_strip(slab, s, ahead, held == 0, flush);
            if (next_.column == first_column_) held = flush ? 0 : held + slab.depth, adding_ |= flush;
        }
    }

private:
    // What is known of a strip's panels of a, at the depth in hand.
    enum State : char { kUnpacked, kZero, kPacked };

    // Up to `chunk` panels of b, for one term of the sum and the depths from `at`. Slabs take turns in two buffers,
    // so that the next can be packed while this one is in use. A slab with no panels marks the end of the sum.
    struct Slab {
        i64 term, at, column;
        int depth, panels, buffer;
        int packed, first, end;  // the panels packed so far; those outside [first, end) are all zeros
    };

    BlockSum blocks(int matrix, i64 product) const { return strassen_blocks(matrix, job_.blocking.strassen_levels, product); }
    int modulus() const { return job_.moduli.rows ? static_cast<int>(job_.moduli(sum_, 0)) : 256; }
    bool in_sum(i64 term) const { return term < job_.terms.rows && job_.terms(term, 0) == sum_; }

    bool wanted(i64 row, i64 rows, i64 column) const {
        const i64 span = part_.span();
        return job_.band.meets((row_ + row) * span, rows * span, (column_ + column) * span, span);
    }

    Slab slab_at(i64 term, i64 at, i64 column) const {
        const int panels = in_sum(term) ? static_cast<int>(smaller<i64>(job_.blocking.chunk, columns_ - column)) : 0;
        return {term, at, column, static_cast<int>(smaller<i64>(job_.blocking.depth, part_.depth - at)), panels, 0, 0, panels, 0};
    }

    Slab after(const Slab& slab) const {
        if (slab.column + slab.panels < columns_) return slab_at(slab.term, slab.at, slab.column + slab.panels);
        if (slab.at + slab.depth < part_.depth) return slab_at(slab.term, slab.at + slab.depth, first_column_);
        return slab_at(slab.term + 1, 0, first_column_);
    }

    // Whether this slab is the last whose products are scaled by the current power of two.
    bool ends_run(const Slab& slab) const {
        return slab.at + slab.depth == part_.depth && (!in_sum(slab.term + 1) || job_.terms(slab.term + 1, 3) != job_.terms(slab.term, 3));
    }

    Place place_a(const Slab& slab, i64 row) const { return {job_.terms(slab.term, 1), row_ + row, slab.at, slab.depth}; }
    Place place_b(const Slab& slab, int p) const { return {job_.terms(slab.term, 2), column_ + slab.column + p, slab.at, slab.depth}; }
    int8_t* combined() const { return reinterpret_cast<int8_t*>(work_ + layout_.combined); }
    char& state(i64 strip) const { return work_[layout_.states + strip]; }
    char* packed_b(const Slab& slab, int p) const { return work_ + layout_.b + (slab.buffer * job_.blocking.chunk + p) * layout_.panel; }

    // If the block is wider than one slab, each strip keeps its packed panels of a for the slabs that follow.
    // Otherwise they are used only once, so every strip packs them into the same memory, which then stays in cache.
    char* packed_a(i64 strip) const {
        return work_ + (columns_ - first_column_ > job_.blocking.chunk ? strip * kernel_.height * layout_.panel : 0);
    }

    // Returns whether the panel has a nonzero entry.
    bool pack(const Source& source, const Place& place, decltype(Kernel::pack_a) how, char* to) const {
        const bool nonzero = source.combine(place, how ? combined() : reinterpret_cast<int8_t*>(to));
        if (how) how(combined(), place.depth, to);
        return nonzero;
    }

    void pack_a(const Slab& slab, i64 strip) {
        state(strip) = kZero;
        for (int h = 0; h < kernel_.height; ++h)
            if (pack(a_, place_a(slab, strip * kernel_.height + h), kernel_.pack_a, packed_a(strip) + h * layout_.panel))
                state(strip) = kPacked;
    }

    // Packs the next slab's panels of b, up to `until`.
    void pack_next(int until) {
        for (int& p = next_.packed; p < until; ++p)
            if (pack(b_, place_b(next_, p), kernel_.pack_b, packed_b(next_, p))) next_.first = smaller(next_.first, p), next_.end = p + 1;
    }

    void wish_a(const Slab& slab, i64 strip, Wishes& wishes) const {
        if (slab.column == first_column_ || state(strip) == kUnpacked)
            for (int h = 0; h < kernel_.height; ++h) a_.wish(place_a(slab, strip * kernel_.height + h), wishes);
        // The packed panels are either read next, or written, which has to wait for the memory too.
        if (slab.column == first_column_ || state(strip) != kZero) wishes.add(packed_a(strip), kernel_.height * layout_.panel);
    }

    // Multiplies one strip by the slab, and then packs this strip's share of the next slab, which belongs to `ahead`.
    // `fresh` says that the int32 sums start from zero, and `flush` that they go to the result afterwards.
    void add_strip(const Slab& slab, i64 strip, BlockProduct& ahead, bool fresh, bool flush) {
        const Slab& next = ahead.next_;
        const i64 row = strip * kernel_.height, rows = smaller<i64>(kernel_.height, rows_ - row);
        const int due = static_cast<int>((strip + 1) * next.panels / strips_);
        int from = 0, to = slab.panels;
        while (from < to && !wanted(row, rows, slab.column + from)) ++from;
        while (from < to && !wanted(row, rows, slab.column + to - 1)) --to;
        if (from == to) return ahead.pack_next(due);
        if (state(strip) == kUnpacked) pack_a(slab, strip);

        // Sums that start and end in this call need not be kept, so every strip uses the same memory for them.
        const i64 stride = kernel_.height * kTileSums;
        int32_t* const sums = reinterpret_cast<int32_t*>(work_ + layout_.sums) +
                              (fresh && flush ? 0 : (slab.column * strips_ + strip * slab.panels) * stride);
        const auto result = [&](i64 h) { return Row{row_ + row + h, column_ + slab.column + from, to - from}; };
        const int first = larger(from, slab.first), panels = state(strip) == kZero ? 0 : smaller(to, slab.end) - first;
        if (fresh && panels < to - from) __builtin_memset(sums + from * stride, 0, 4 * stride * (to - from));
        if (panels > 0) {
            Wishes wishes;
            if (!(fresh && flush)) wishes.add(sums + slab.panels * stride, 4 * stride * slab.panels);
            for (i64 h = 0; flush && h < rows; ++h) target_.wish(result(h), wishes);
            if (strip + 1 < strips_) wish_a(slab, strip + 1, wishes);
            else if (next.panels) ahead.wish_a(next, 0, wishes);
            for (int p = next.packed; p < due; ++p) ahead.b_.wish(ahead.place_b(next, p), wishes);
            wishes.add(packed_b(next, next.packed), (due - next.packed) * layout_.panel);
            kernel_.multiply({packed_a(strip), packed_b(slab, first), static_cast<long>(layout_.panel), slab.depth, panels,
                              sums + first * stride, fresh, wishes.list(), fold_});
        }
        for (i64 h = 0; flush && h < rows; ++h)
            target_.flush(result(h), sums + from * stride + h * kTileSums, stride, job_.terms(slab.term, 3), adding_,
                          reinterpret_cast<uint8_t*>(work_ + layout_.spare));
        ahead.pack_next(due);
    }

    const MultiplyJob& job_;
    const Kernel& kernel_;
    Team& team_;
    int worker_;
    WorkLayout layout_;
    PartShape part_;
    char* work_;
    i64 sum_, row_, column_, rows_, columns_, strips_, first_column_ = 0;
    Source a_, b_;
    Target target_;
    bool adding_;  // whether the result already holds part of the sum
    int fold_;     // as in Strip
    Slab next_;
};

constexpr i64 kClearedRows = 8 * kPanel;

// Zeroes the tiles of one sum that the products will add to, in kClearedRows rows from `first`.
void clear_residues(const MultiplyJob& job, const PartShape& part, i64 sum, i64 first) {
    const i64 span = part.span(), bytes = residue_bytes(job.moduli), columns = job.residues.columns / bytes;
    for (i64 row = first; row < smaller(first + kClearedRows, job.residues.rows); row += kPanel) {
        const auto wanted = [&](i64 column) { return job.band.meets(row / span * span, span, column, span); };
        i64 from = 0;
        while (from < columns && !wanted(from)) from += span;
        i64 to = from;
        while (to < columns && wanted(to)) to += span;
        if (from < to) __builtin_memset(&job.residues[sum](row, 0) + from * kPanel * bytes, 0, (smaller(to, columns) - from) * kPanel * bytes);
    }
}

// The most blocks in one task. Only the first of them has to wait for its panels of b to come from memory.
constexpr i64 kChain = 7;

// Runs `block`, and then the blocks from `next` up to `end`.
template <class BlockAt> void run_chain(BlockProduct& block, const BlockAt& block_at, i64 next, i64 end) {
    if (next == end) return block.run(nullptr);
    BlockProduct following = block_at(next);
    block.run(&following);
    run_chain(following, block_at, next + 1, end);
}

void multiply(const MultiplyJob& job, Team& team) {
    const Blocking& blocking = job.blocking;
    const PartShape part(job);
    const i64 sums = job.moduli.rows ? job.residues.count : job.levels.count;
    const i64 down = ceil_div(part.rows, blocking.rows), across = ceil_div(part.columns, blocking.columns);
    i64 products = 1;
    for (int level = 0; level < blocking.strassen_levels; ++level) products *= 7;

    // Several Strassen products add to each entry, in any order, so the result has to start from zero.
    if (const i64 bands = ceil_div(job.residues.rows, kClearedRows); products > 1 && !job.accumulate)
        team.run(sums * bands, [&](i64 task, int) { clear_residues(job, part, task / bands, task % bands * kClearedRows); });
    // The last blocks are tasks of their own, which fill the time of the threads that finish their chains first.
    const i64 blocks = sums * products * down * across, chains = larger<i64>(blocks / kChain - (team.threads() - 1), 0);
    team.run(blocks - chains * (kChain - 1), [&](i64 task, int worker) {
        const auto block_at = [&](i64 index) {
            const i64 block = index % (down * across), rest = index / (down * across);
            return BlockProduct(job, team, worker, rest / products, rest % products, block / across * blocking.rows,
                                block % across * blocking.columns);
        };
        const i64 first = task + smaller(task, chains) * (kChain - 1);
        BlockProduct block = block_at(first);
        run_chain(block, block_at, first + 1, first + (task < chains ? kChain : 1));
    });
}

}  // namespace
}  // namespace ozblas
