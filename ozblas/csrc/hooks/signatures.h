// The order of each routine's arguments, for reading a call and for making one.
#pragma once

#include "arguments.h"

namespace ozblas::hooks {

// In the order of Op. The letters stand for these fields of Args:
//   t trans   u trans_b   s side   p uplo   d diag   m, n, k   v pivots   i info
//   a, b, c the data of a block, and A, B, C its step
//   x alpha   y beta   X and Y the same, where they are real in a complex routine
// A driver's signature has m, n and k, r for the right-hand sides of one that also factors, w for the size of its
// workspace, f for a callback, and a dot for the rest.
constexpr struct {
    const char *name, *letters;
} kSignatures[kOps] = {
    {"gemm", "tumnkxaAbBycC"}, {"symm", "spmnxaAbBycC"},  {"hemm", "spmnxaAbBycC"},  {"syrk", "ptnkxaAycC"},
    {"herk", "ptnkXaAYcC"},    {"syr2k", "ptnkxaAbBycC"}, {"her2k", "ptnkxaAbBYcC"}, {"trmm", "sptdmnxaAcC"},
    {"trsm", "sptdmnxaAcC"},   {"gemv", "tmnxaAbBycC"},   {"ger", "mnxaAbBcC"},      {"gerc", "mnxaAbBcC"},
    {"symv", "pnxaAbBycC"},    {"hemv", "pnxaAbBycC"},    {"trsv", "ptdnaAcC"},      {"dot", "naAbB"},
    {"dotc", "naAbB"},         {"asum", "naA"},           {"getrf", "mnaAvi"},       {"potrf", "pnaAi"},
    {"getrs", "tnkaAvcCi"},    {"gesv", "nkaAvcCi"},      {"trtrs", "ptdnkaAcCi"},   {"trtri", "pdnaAi"},
    {"lauum", "pnaAi"},
};

constexpr int kRowMajor = 101, kColumnMajor = 102;

inline bool is_dot(Op op) { return op == Op::dot || op == Op::dotc; }

// CBLAS numbers the values of an option from `first`, in the order of Fortran's `letters`.
struct Option {
    char Args::* field;
    const char* letters;
    int first;
};

OZ_INLINE Option option(char letter) {
    switch (letter) {
    case 't': return {&Args::trans, "NTCR", 111};  // R, which conjugates without transposing, is OpenBLAS's own
    case 'u': return {&Args::trans_b, "NTCR", 111};
    case 'p': return {&Args::uplo, "UL", 121};
    case 'd': return {&Args::diag, "NU", 131};
    default: return {&Args::side, "LR", 141};
    }
}

OZ_INLINE i64 Args::* dimension(char letter) { return letter == 'm' ? &Args::m : letter == 'n' ? &Args::n : &Args::k; }
OZ_INLINE Block Args::* block(char letter) { return (letter | 32) == 'a' ? &Args::a : (letter | 32) == 'b' ? &Args::b : &Args::c; }

// Calls visit(letter) for each letter of a signature. They are constants, so the compiler leaves only the loads.
template <int Number, int Position = 0, class Visit> OZ_INLINE void each_letter(Visit visit) {
    if constexpr (constexpr char letter = kSignatures[Number].letters[Position]; letter != 0)
        visit(std::integral_constant<char, letter>()), each_letter<Number, Position + 1>(visit);
}

}  // namespace ozblas::hooks
