// What Python asks of each stage of an int8 product. ozblas/_model/_protocol.py says what the fields mean.
#pragma once

#include "views.hpp"

namespace ozblas {

struct ScanJob {
    View<const double> x;
    const double* scale;  // one factor a column, or null
    int norm_bits;
    View<double> out;
};

// The bytes in a residue. Arrays of planes and of residues always arrive as bytes, so two make one entry if p > 256.
__attribute__((always_inline)) inline int residue_bytes(const View<const float>& moduli) { return moduli.rows && moduli(0, 0) > 256 ? 2 : 1; }

struct EncodeJob {
    View<const double> x;  // one matrix, or a stack of words to add up
    const double* scale;
    const double* grid;
    int digits, bits;
    bool nearest, magnitude;
    View<const float> moduli;  // each row: a modulus, then the residue of each digit's weight; or no rows
    View<int8_t> planes;       // the bytes of panels; residues are stored in [0, p)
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

struct ButterflyJob {
    View<uint8_t> x, y;
    View<const float> moduli;  // as in EncodeJob
};

struct DecodeJob {
    View<const uint8_t> residues;
    int residue_bytes;
    View<const double> levels;
    View<const double> weights;  // the limbs of each residue's weight, then those of the moduli's product
    double inverse, limit;
    const i64* exponents;  // of each level's unit
    int limb_bits;
    bool sequential, wide, exact;
    View<const double> rows, columns;  // RowTerms
    View<const double> magnitudes;     // null data if there are none
    Update update;
    View<uint8_t> failed;
};

struct RebuildJob {
    View<const uint8_t> residues;
    int residue_bytes;
    View<const double> weights;  // as `limb_weights` in ozblas/_model/_limbs.py gives them
    View<double> limbs;          // with contiguous rows
};

// One instruction set's build of the stages.
struct Stages {
    void (*scan)(const ScanJob&, Team&);
    void (*encode)(const EncodeJob&, Team&);
    i64 (*work_bytes)(const Kernel&, const Blocking&);
    void (*multiply)(const MultiplyJob&, Team&);
    void (*butterfly)(const ButterflyJob&, Team&);
    i64 (*decode)(const DecodeJob&, Team&);
    void (*rebuild)(const RebuildJob&, Team&);
};

extern const Stages portable_stages, avx2_stages, avx512_stages;

}  // namespace ozblas
