// Scan: the statistics of each row, in two passes. Every reduction is exact, so atomics may come in any order.
#pragma once

#include "views.cuh"

namespace ozblas {

enum Statistic { kLargestOf, kSmallestOf, kUnitOf, kCountOf, kSumOf, kSquaresOf };

struct ScanJob {
    Operand operand;
    i64 height, width;  // of a block's tile; the height divides kThreads
    i64 norm_bits;
    View<double> out;  // starts as the statistics of an empty row
};

// A thread's share of one row: every `lanes`-th entry of the tile.
class RowShare {
public:
    OZ_INLINE explicit RowShare(const ScanJob& job) : job_(job) {
        const int height = static_cast<int>(job.height), t = threadIdx.x;
        const Corner corner(job.operand.x.columns, job.height, job.width);
        lanes_ = kThreads / height;
        lane_ = job.operand.by_rows ? t % lanes_ : t / height;
        apart_ = job.operand.by_rows ? 1 : height;
        row = corner.row + (job.operand.by_rows ? t / lanes_ : t % height);
        column_ = corner.column;
    }

    OZ_INLINE bool exists() const { return row < job_.operand.x.rows; }

    template <class Visit> OZ_INLINE void each(Visit visit) const {
        const i64 end = exists() ? smaller(job_.operand.x.columns, column_ + job_.width) : 0;
        for (i64 l = column_ + lane_; l < end; l += lanes_) visit(job_.operand(row, l));
    }

    // After a barrier, has one thread a row merge the values that its threads left in `parts`.
    OZ_INLINE void merge(Statistic statistic, const double* parts) const {
        if (lane_ || !exists()) return;
        double total = parts[threadIdx.x];
        for (int lane = 1; lane < lanes_; ++lane) {
            const double part = parts[threadIdx.x + lane * apart_];
            total = statistic >= kCountOf ? total + part : statistic == kLargestOf ? larger(total, part) : smaller(total, part);
        }
        // Magnitudes are ordered as their bits are.
        double* to = &job_.out(statistic, row);
        if (statistic >= kCountOf) atomicAdd(to, total);
        else if (statistic == kLargestOf) atomicMax(reinterpret_cast<u64*>(to), to_bits(total));
        else atomicMin(reinterpret_cast<u64*>(to), to_bits(total));
    }

    i64 row;

private:
    const ScanJob& job_;
    i64 column_;
    int lanes_, lane_, apart_;
};

OZ_KERNEL scan_extremes(const ScanJob job) {
    __shared__ double parts[4][kThreads];
    const RowShare share(job);
    Extremes<double> own;
    share.each([&](double x) { own.add(x); });
    parts[kLargestOf][threadIdx.x] = own.largest;
    parts[kSmallestOf][threadIdx.x] = own.smallest;
    parts[kUnitOf][threadIdx.x] = own.unit;
    parts[kCountOf][threadIdx.x] = own.count;
    __syncthreads();
    for (int s = kLargestOf; s <= kCountOf; ++s) share.merge(static_cast<Statistic>(s), parts[s]);
}

OZ_KERNEL scan_norms(const ScanJob job) {
    __shared__ double sums[kThreads], squares[kThreads];
    const RowShare share(job);
    const int top = share.exists() ? exponent_above(job.out(kLargestOf, share.row)) : 0;
    const Scaling<double> scaling(static_cast<double>(job.norm_bits - top));
    Norms<double> own;
    share.each([&](double x) { own.add(x, scaling); });
    sums[threadIdx.x] = own.sum;
    squares[threadIdx.x] = own.squares;
    __syncthreads();
    share.merge(kSumOf, sums);
    share.merge(kSquaresOf, squares);
}

}  // namespace ozblas
