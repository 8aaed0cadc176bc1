// What Python asks of the loops on wide numbers. ozblas/_model/_wide_loops.py says what the fields mean.
#pragma once

#include "views.hpp"

namespace ozblas {

// A view of numbers points at the low 64 bits of each. The high 64 follow, unless the precision is 53.
using Numbers = View<const u64>;

struct SizesJob {
    int precision;
    Numbers x;
    View<int> sizes;
};

struct WordsJob {
    int precision;
    Numbers x;
    const int *row_tops, *column_tops;
    View<double> words;
};

struct RoundJob {
    int precision;
    View<const double> limbs, rows, columns;
    View<u64> out;
    View<uint8_t> failed;
};

struct LongDotsJob {
    int precision;
    Numbers a, b;
    View<const int> sizes_a, sizes_b;  // with contiguous rows
    View<const uint8_t> where;         // null data for every entry
    View<u64> out;                     // null data if the sums stay unrounded, and go to `limbs`
    View<double> limbs;
    const int *grid_a, *grid_b;
};

// One instruction set's build of the loops.
struct WideLoops {
    void (*sizes)(const SizesJob&, Team&);
    void (*words)(const WordsJob&, Team&);
    void (*round)(const RoundJob&, Team&);
    void (*dots)(const LongDotsJob&, Team&);
};

extern const WideLoops portable_wide_loops, avx2_wide_loops, avx512_wide_loops;

}  // namespace ozblas
