// Reading and writing the entries of C that a call updates.
#pragma once

#include "tiles.hpp"

#include "../shared/accumulator.hpp"

namespace ozblas {
namespace {

inline Scalars scalars_of(const Update& update) { return {update.fraction, update.exponent, update.beta, update.single}; }

// The columns [first, end) that the band leaves of row i within [from, to).
struct Span {
    i64 first, end;

    Span(const Band& band, i64 i, i64 from, i64 to) : first(larger(from, i + band.low)), end(smaller(to, i + band.high + 1)) {}
};

// With beta = 0, C is not read.
OZ_INLINE Doubles old_entries(const Update& update, i64 i, i64 j, i64 count) {
    return update.beta == 0 ? Doubles{} : load_lanes(&update.c(i, j), update.c.column_stride, count);
}

inline double old_entry(const Update& update, i64 i, i64 j) { return update.beta == 0 ? 0 : update.c(i, j); }

}  // namespace
}  // namespace ozblas
