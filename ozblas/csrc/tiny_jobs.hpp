// What Python asks of the solvers for tiny matrices. _ozblas_host/tiny.py says what each routine returns.
#pragma once

#include "views.hpp"

namespace ozblas {

// The most rows of the real matrix that stands for a problem, in general and for some routines.
constexpr int kMostRows = 64, kMostSolveRows = 192, kMostEigenRows = 48;
constexpr int kMostFitColumns = 16, kMostFactoredRows = 36;

enum class TinyRoutine { solve, det, slogdet, cholesky, qr, eigh, svd, lstsq };

// A stack of problems. Every array is in C order, and a complex number is two neighbouring ones.
struct TinyJob {
    TinyRoutine routine;
    i64 count, m, n, k;    // each a is m x n, and each b is m x k
    int parts;             // 2 for complex numbers
    bool single, option;   // whether results are float32; `lower`, `full` for QR and the SVD, or that a solve has factors
    const double *a, *b;   // a null b is the identity
    const double* weights;
    char* results[3];      // null if not wanted
    i64 result_bytes[3];   // of one member
    bool* decided;
};

// One instruction set's build. It returns how many flags it set, and uses up to 350 kB of stack.
struct TinySolvers {
    i64 (*run)(const TinyJob&, Team&);
};

extern const TinySolvers portable_tiny, avx2_tiny, avx512_tiny;

}  // namespace ozblas
