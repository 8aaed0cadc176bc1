// The arguments of the routines that the hooks compute themselves, in one form: column-major, by value.
#pragma once

#include <algorithm>
#include <string>

#include "../services.hpp"
#include "frame.h"

namespace ozblas::hooks {

// A routine without its type. `dot` and `ger` are also the complex dotu and geru. A `driver` is any other
// LAPACK routine, of which the hooks know only the dimensions.
enum class Op {
    gemm, symm, hemm, syrk, herk, syr2k, her2k, trmm, trsm,
    gemv, ger, gerc, symv, hemv, trsv, dot, dotc, asum,
    getrf, potrf, getrs, gesv, trtrs, trtri, lauum,
    driver
};
constexpr int kOps = static_cast<int>(Op::driver);

inline bool is_level3(Op op) { return op <= Op::trsm; }
inline bool is_lapack(Op op) { return op >= Op::getrf; }
inline bool is_rank_update(Op op) { return op >= Op::syrk && op <= Op::her2k; }
inline bool is_complex(Type type) { return type >= Type::c; }
inline bool is_double(Type type) { return type == Type::d || type == Type::z; }
inline int parts_of(Type type) { return is_complex(type) ? 2 : 1; }
inline i64 bytes_of(Type type) { return parts_of(type) * (is_double(type) ? 8 : 4); }
inline bool is_zero(Scalar x) { return x.real == 0 && x.imag == 0; }

// Calls body(x), where x is a zero of the real type behind `type`.
template <class Body> auto with_real(Type type, Body body) { return is_double(type) ? body(0.0) : body(0.0f); }

// A matrix with its leading dimension, or a vector with its increment.
struct Block {
    char* data;
    i64 step;
};

// The factors are a and b, and c is what the routine writes, whatever BLAS calls them. LAPACK's matrix is a,
// and its k right-hand sides are c.
struct Args {
    Op op;
    Type type;
    char trans = 'N', trans_b = 'N', side = 'L', uplo = 'L', diag = 'N';
    i64 m = 0, n = 0, k = 0;
    Scalar alpha{1, 0}, beta{0, 0};
    Block a{}, b{}, c{};
    char *pivots = nullptr, *info = nullptr;
    bool swapped = false;  // a row-major gemm, whose factors have changed places

    // The part of a matrix that starts at row i and column j.
    Block at(Block x, i64 i, i64 j) const { return {x.data + (i + j * x.step) * bytes_of(type), x.step}; }
    // The same, where i and j count in the matrix after `how` has been applied to it.
    Block at(Block x, char how, i64 i, i64 j) const { return how == 'N' || how == 'R' ? at(x, i, j) : at(x, j, i); }
    // The part of a vector that starts at entry i.
    Block from(Block x, i64 i) const { return at(x, 0, i); }
    // The order of the triangular or symmetric factor.
    i64 order() const { return side == 'L' ? m : n; }
    char adjoint() const { return is_complex(type) ? 'C' : 'T'; }
};

// How one library passes one routine's arguments.
struct Convention {
    Op op;
    Type type;
    bool cblas;  // CBLAS passes numbers by value, and Fortran by address
    bool wide;   // integers have 64 bits
    // For a driver, a letter for each argument; `kSignatures` in signatures.h explains them.
    std::string signature;
};

Op op_named(const std::string& name);

// Reads a call, and its dimensions in the routine's own order. Returns false if the library would refuse it.
bool read(const Convention& convention, const Frame& frame, Args& x, Shape& shape);

// The same for a driver, which has only dimensions. Returns false for a workspace query.
// No product inside the call has all its sides longer than `depth`.
bool read_shape(const Convention& convention, const Frame& frame, Shape& shape, i64& depth);

// cblas_call.cpp: makes the call x, of a CBLAS routine. A dot product is stored in x.c.
void call_cblas(Word routine, const Args& x);

inline i64 load_integer(const void* address, bool wide) {
    return wide ? *static_cast<const std::int64_t*>(address) : *static_cast<const std::int32_t*>(address);
}

inline void store_integer(void* address, bool wide, i64 value) {
    if (wide) *static_cast<std::int64_t*>(address) = value;
    else *static_cast<std::int32_t*>(address) = static_cast<std::int32_t>(value);
}

// The sides m, n and k of the product that a BLAS call amounts to, and its multiplications of two entries.
inline Shape sides(const Args& x) {
    if (is_rank_update(x.op)) return {x.n, x.n, x.k};
    switch (x.op) {
    case Op::gemm: return {x.m, x.n, x.k};
    case Op::gemv: return x.trans == 'N' || x.trans == 'R' ? Shape{x.m, 1, x.n} : Shape{x.n, 1, x.m};
    case Op::ger: case Op::gerc: return {x.m, x.n, 1};
    case Op::symv: case Op::hemv: case Op::trsv: return {x.n, 1, x.n};
    case Op::dot: case Op::dotc: case Op::asum: return {1, 1, std::max<i64>(x.n, 0)};
    default: return {x.m, x.n, x.order()};
    }
}

inline double volume(const Args& x) {
    const auto [m, n, k] = sides(x);
    const bool half = x.op == Op::syrk || x.op == Op::herk || x.op == Op::trmm || x.op == Op::trsm || x.op == Op::trsv;
    return (half ? 0.5 : 1.0) * m * n * k;
}

}  // namespace ozblas::hooks
