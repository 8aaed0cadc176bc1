// Correctly rounded dot products, for repairs and for products that int8 cannot serve. A block lists the wanted
// entries of its tile and shares its threads among them: one each in a full tile, and all for a lone entry.
#pragma once

#include "views.cuh"

namespace ozblas {

struct DirectJob {
    View<const double> a, b;
    Update update;
    View<const unsigned char> where;  // absent for every entry of the band
    i64 layers, height, width;        // of a block's tile, which has at most kThreads entries
    i64 by_rows;                      // whether neighbouring threads should read along k
};

// The entry at a place in this block's tile.
struct Entry {
    i64 index, i, j;

    OZ_INLINE Entry(const DirectJob& job, unsigned place) {
        const unsigned height = static_cast<unsigned>(job.height), width = static_cast<unsigned>(job.width);
        const unsigned down = blocks_of(job.update.c.rows, height), across = blocks_of(job.update.c.columns, width);
        index = blockIdx.x / across / down * job.layers + place / width / height;
        i = blockIdx.x / across % down * job.height + place / width % height;
        j = blockIdx.x % across * job.width + place % width;
    }
};

OZ_INLINE bool is_wanted(const DirectJob& job, unsigned place) {
    const Entry e(job, place);
    const View<double>& c = job.update.c;
    if (place >= job.layers * job.height * job.width || e.index >= c.count || e.i >= c.rows || e.j >= c.columns) return false;
    return job.where.data ? job.where(e.i, e.j) != 0 : job.update.band.meets(e.i, e.j);
}

// Some of an entry's terms.
struct PartialDot {
    Compensated<double> sum;
    double special;  // the sum of the terms with a factor that is not finite
    double underflow;

    OZ_INLINE void add(double x, double y) {
        const Pair<double> term = two_product(x, y);
        // Products above 2^-900 split into two doubles exactly.
        if (!(magnitude(term.hi) >= 0x1p-900 && is_finite(term.hi))) {
            if (!is_finite(x) || !is_finite(y)) special += term.hi;
            else if (x != 0 && y != 0) underflow = kTiny;
        }
        sum.add(term);
    }
    OZ_INLINE void add(const PartialDot& other) {
        sum.add({other.sum.hi, other.sum.lo});
        sum.drift += other.sum.drift;
        special += other.special;
        underflow = larger(underflow, other.underflow);
    }
};

__device__ __noinline__ double exact_dot(View<const double> a, View<const double> b, Entry e, double special, double c,
                                         Scalars scalars) {
    Accumulator sum(scalars);
    if (special != 0) sum.add_product(special, 1);
    else
        for (i64 l = 0; l < a.columns; ++l) sum.add_product(a(e.index, e.i, l), b(e.index, e.j, l));
    return sum.finish(c);
}

OZ_KERNEL direct(const DirectJob job) {
    __shared__ unsigned count, places[kThreads];
    __shared__ PartialDot parts[kThreads];
    const unsigned t = threadIdx.x;
    if (t == 0) count = 0;
    __syncthreads();
    if (is_wanted(job, t)) places[atomicAdd(&count, 1U)] = t;
    __syncthreads();
    if (count == 0) return;

    // The order of the list may vary, but a correctly rounded result does not depend on it.
    unsigned lanes = 1;
    while (2 * lanes * count <= kThreads && 8 * lanes < job.a.columns) lanes *= 2;
    const unsigned slots = kThreads / lanes, apart = job.by_rows ? 1 : slots;
    const unsigned slot = job.by_rows ? t / lanes : t % slots, lane = job.by_rows ? t % lanes : t / slots;
    const bool busy = slot < count;
    const Entry e(job, busy ? places[slot] : 0);
    PartialDot own{};
    for (i64 l = lane; busy && l < job.a.columns; l += lanes) own.add(job.a(e.index, e.i, l), job.b(e.index, e.j, l));
    for (unsigned half = lanes / 2; half; half /= 2) {
        if (lane >= half && lane < 2 * half) parts[t] = own;
        __syncthreads();
        if (lane < half) own.add(parts[t + half * apart]);
    }
    if (!busy || lane) return;

    const Scalars scalars = job.update.scalars();
    const double c = job.update.old(e.index, e.i, e.j);
    const double result = interval_update<double>({own.sum.hi, own.sum.lo}, own.sum.error() + own.underflow, 0, c, scalars);
    job.update.c(e.index, e.i, e.j) = result == result ? result : exact_dot(job.a, job.b, e, own.special, c, scalars);
}

}  // namespace ozblas
