// What Python asks of each stage. The protocol in ozblas/backends/_protocol.py says what the fields mean.
#pragma once

#include "kernels/kernel.hpp"
#include "pool.hpp"

namespace ozblas {

// A stack of strided matrices. Strides count elements and may be zero or negative.
template <class T> struct View {
    T* data;
    i64 count, rows, columns;
    i64 stride, row_stride, column_stride;

    __attribute__((always_inline)) T& operator()(i64 i, i64 j) const { return data[i * row_stride + j * column_stride]; }
    __attribute__((always_inline)) View operator[](i64 index) const {
        return {data + index * stride, 1, rows, columns, 0, row_stride, column_stride};
    }
    __attribute__((always_inline)) View transposed() const {
        return {data, count, columns, rows, stride, column_stride, row_stride};
    }
};

// The entries (i, j) with low <= j - i <= high.
struct Band {
    i64 low, high;

    __attribute__((always_inline)) bool meets(i64 i, i64 rows, i64 j, i64 columns) const {
        return j + columns - 1 - i >= low && j - (i + rows - 1) <= high;
    }
};

struct Update {
    View<double> c;
    double fraction, exponent, beta;
    bool single;
    Band band;
};

struct ScanJob {
    View<const double> x;
    const double* scale;  // one factor a column, or null
    int norm_bits;
    View<double> out;
};

struct EncodeJob {
    View<const double> x;
    const double* scale;
    const double* grid;
    int digits, bits;
    bool nearest, magnitude;
    View<const float> moduli;  // each row: a modulus, then the residue of each digit's weight; or no rows
    View<int8_t> planes;       // panels; residues are stored in [0, p)
};

// How `multiply` cuts its work. A task is a block of `rows` by `columns` panels; it packs `chunk` panels of
// b, `depth` deep, at a time.
struct Blocking {
    int rows, columns, chunk, depth, strassen_levels;
};

struct MultiplyJob {
    const Kernel* kernel;
    View<const int8_t> a, b;
    View<const i64> terms;     // each row: sum, plane of a, plane of b, shift; in the order of the first column
    View<const float> moduli;  // as in EncodeJob
    View<uint8_t> residues;    // the sums, if there are moduli, as [row / 16][column / 16][16][16]
    View<double> levels;       // the sums otherwise
    bool accumulate;
    Band band;
    Blocking blocking;
    char* work;  // work_bytes for each thread
};

struct DecodeJob {
    View<const uint8_t> residues;
    View<const double> levels;
    View<const double> weights;  // the limbs of each residue's weight, then those of the moduli's product
    double inverse;
    const i64* exponents;  // of each level's unit
    int limb_bits;
    bool sequential, wide, exact;
    View<const double> rows, columns;  // RowTerms
    View<const double> magnitudes;     // null data if there are none
    Update update;
    View<uint8_t> failed;
};

struct DirectJob {
    View<const double> a, b;
    Update update;
    View<uint8_t> where;  // null data for every entry; otherwise cleared as entries are done
    bool finite;
    View<double> spare_a, spare_b;  // null data, or for each thread, room for 16 whole rows or a multiple
};

// One instruction set's build of the stages.
struct Stages {
    void (*scan)(const ScanJob&, Team&);
    void (*encode)(const EncodeJob&, Team&);
    i64 (*work_bytes)(const Kernel&, const Blocking&);
    void (*multiply)(const MultiplyJob&, Team&);
    i64 (*decode)(const DecodeJob&, Team&);
    void (*direct_blocks)(const DirectJob&, Team&);
    void (*direct_entries)(const DirectJob&, Team&);
};

extern const Stages portable_stages, avx2_stages, avx512_stages;

}  // namespace ozblas
