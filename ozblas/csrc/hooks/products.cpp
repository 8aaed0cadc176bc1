// Turns a BLAS call into one general product. The core rounds a small one here, and Python takes a large one.
#include <chrono>
#include <cstring>

#include "callback.h"
#include "compute.h"
#include "float_flags.h"

namespace ozblas::hooks {
namespace {

Matrix view(Block x, char trans = 'N') {
    const bool conjugate = trans == 'C' || trans == 'R';
    return trans == 'N' || trans == 'R' ? Matrix{x.data, 1, x.step, conjugate} : Matrix{x.data, x.step, 1, conjugate};
}

Matrix transposed(Matrix x) { return {x.data, x.column_stride, x.row_stride, x.conjugate}; }

// A vector as one row. With a negative step BLAS is given the lowest address, which is that of the last entry.
Matrix row(const Args& x, Block vector, i64 length, bool conjugate = false) {
    return {x.from(vector, vector.step < 0 ? 1 - length : 0).data, 0, vector.step, conjugate};
}

// Calls visit(i, j, entry) on the real numbers of each entry of a matrix.
template <class Visit> void each_entry(Type type, Matrix x, i64 rows, i64 columns, Visit visit) {
    with_real(type, [&](auto zero) {
        const i64 down = x.row_stride * parts_of(type), across = x.column_stride * parts_of(type);
        auto* const data = static_cast<decltype(zero)*>(x.data);
        for (i64 j = 0; j < columns; ++j)
            for (i64 i = 0; i < rows; ++i) visit(i, j, data + i * down + j * across);
    });
}

constexpr int kInfinite = 1, kNotANumber = 2;

// Which of those two kinds of number a matrix holds, in the given triangle or everywhere.
int special_values(Type type, Matrix x, i64 rows, i64 columns, char triangle = 0) {
    const int last = parts_of(type) - 1;
    int found = 0;
    each_entry(type, x, rows, columns, [&](i64 i, i64 j, const auto* entry) {
        if ((std::isfinite(entry[0]) && std::isfinite(entry[last])) || (triangle && i != j && (triangle == 'L') != (i > j))) return;
        found |= std::isnan(entry[0]) || std::isnan(entry[last]) ? kNotANumber : kInfinite;
    });
    return found;
}

void copy_matrix(const Args& x, Block from, Block to, i64 rows, i64 columns) {
    for (i64 j = 0; j < columns; ++j) std::memcpy(x.at(to, 0, j).data, x.at(from, 0, j).data, rows * bytes_of(x.type));
}

void clear_imaginary_diagonal(const Args& x, Block square, i64 order) {
    each_entry(x.type, {square.data, square.step + 1, 0, false}, order, 1, [](i64, i64, auto* entry) { entry[1] = 0; });
}

// Writes out in full, over zeros, the symmetric, Hermitian or triangular matrix of which x.a holds one triangle.
void fill_out(const Args& x, Block full) {
    const int parts = parts_of(x.type);
    each_entry(x.type, view(full), x.order(), x.order(), [&](i64 i, i64 j, auto* entry) {
        const bool stored = i == j || (x.uplo == 'L') == (i > j);
        if (x.op == Op::trmm && (!stored || (i == j && x.diag == 'U'))) return void(entry[0] = i == j);
        const auto* given = reinterpret_cast<decltype(entry)>(x.at(x.a, stored ? 'N' : 'T', i, j).data);
        entry[0] = given[0];
        if (parts == 2) entry[1] = x.op != Op::hemm ? given[1] : i == j ? 0 : stored ? given[1] : -given[1];
    });
}

// For gemm, gemv, dot products, syrk and herk, whose operands serve where they lie.
Product as_product(const Args& x) {
    const auto [m, n, k] = sides(x);
    Product product{x.type, m, n, k, view(x.a, x.trans), transposed(view(x.b, x.trans_b)), view(x.c), x.alpha, x.beta, 0};
    if (x.swapped) {
        // Back to the caller's order, since the two factors may be given different numbers of slices.
        std::swap(product.m, product.n), std::swap(product.a, product.b), product.c = transposed(product.c);
    } else if (is_rank_update(x.op)) {
        product.b = product.a, product.triangle = x.uplo;
        product.b.conjugate ^= x.op == Op::herk || x.op == Op::her2k;
    } else if (x.op == Op::gemv) {
        product.b = row(x, x.b, k), product.c = transposed(row(x, x.c, m));
    } else if (x.op == Op::dot || x.op == Op::dotc) {
        product.a = row(x, x.a, k, x.op == Op::dotc), product.b = row(x, x.b, k);
    }
    return product;
}

void round_here(Account& account, const Product& p, double size) {
    const Policy& policy = *account.policy;
    // Reading the clock takes longer than a tiny product, so one in 61 is timed and stands for all of them.
    thread_local unsigned tiny_products = 0;
    const int weight = size > 1 << 12 ? 1 : ++tiny_products % 61 ? 0 : 61;
    const auto now = [&] { return weight ? std::chrono::steady_clock::now() : std::chrono::steady_clock::time_point{}; };
    const auto start = now();
    services()->rounded(policy.kernel, size < 1 << 14 ? 1 : thread_count(&policy), p);
    account.work.nanoseconds += weight * std::chrono::nanoseconds(now() - start).count();
}

bool multiply(Account& account, const Product& p) {
    const Policy& policy = *account.policy;
    const double size = 1.0 * p.m * p.n * p.k * parts_of(p.type) * parts_of(p.type);
    const bool small = size <= policy.small_volume || std::min({p.m, p.n, p.k}) <= policy.thin_side;
    if (small && !(policy.audit && take_audit_turn())) return round_here(account, p, size), true;
#define OZ_MATRIX(x) reinterpret_cast<i64>(x.data), x.row_stride, x.column_stride, int{x.conjugate}
    const Outcome outcome = call_python(
        Handler::product, "(s(LLL)i(LLL)((LLLi)(LLLi)(LLLi))(dddd)ii)", routine_name(account.routine).c_str(),
        account.shape[0], account.shape[1], account.shape[2], static_cast<int>(p.type), p.m, p.n, p.k, OZ_MATRIX(p.a),
        OZ_MATRIX(p.b), OZ_MATRIX(p.c), p.alpha.real, p.alpha.imag, p.beta.real, p.beta.imag, int{p.triangle}, int{small});
    if (outcome == Outcome::emulated) return true;
    account.outcome = outcome, account.emulating = false;  // the rest of the call is native
    return false;
}

bool out_of_memory(Account& account) { return account.outcome = Outcome::failed, account.emulating = false; }

// a b^T + b a^T is the one product [a b] [b a]^T, and both of those are parts of [a b a].
bool emulate_two_terms(Account& account, const Args& x) {
    const bool plain = x.trans == 'N';
    const Scratch memory(3 * x.n * x.k * bytes_of(x.type));
    if (!memory.data) return out_of_memory(account);
    Args joined = x;
    joined.a = {memory.data, plain ? x.n : 3 * x.k}, joined.k = 2 * x.k;
    for (int i = 0; i < 3; ++i)
        copy_matrix(x, i == 1 ? x.b : x.a, x.at(joined.a, x.trans, 0, i * x.k), plain ? x.n : x.k, plain ? x.k : x.n);
    Product product = as_product(joined);
    product.b.data = x.at(joined.a, x.trans, 0, x.k).data;
    return multiply(account, product);
}

// symm, hemm and trmm. trmm overwrites its other factor, so that is copied, and put back after a failure.
bool emulate_with_square(Account& account, const Args& x) {
    const bool in_place = x.op == Op::trmm;
    // The zeros outside a triangle are no terms of the product, and must not turn an infinity into NaN.
    if (in_place && special_values(x.type, view(x.c), x.m, x.n)) return false;
    const i64 order = x.order();
    const Scratch memory((order * order + (in_place ? x.m * x.n : 0)) * bytes_of(x.type));
    if (!memory.data) return out_of_memory(account);
    const Block square{memory.data, order}, other = in_place ? Block{x.at(square, 0, order).data, x.m} : x.b;
    fill_out(x, square);
    if (in_place) copy_matrix(x, x.c, other, x.m, x.n);
    Args general = x;
    general.op = Op::gemm, general.k = order, general.a = square, general.b = other;
    if (x.side == 'R') std::swap(general.a, general.b), std::swap(general.trans, general.trans_b);
    if (multiply(account, as_product(general))) return true;
    if (in_place) copy_matrix(x, other, x.c, x.m, x.n);
    return false;
}

}  // namespace

bool emulate(Account& account, const Args& x) {
    // her2k has two different scalars, alpha and its conjugate, unless alpha is real.
    if (volume(x) == 0 || is_zero(x.alpha) || (x.op == Op::her2k && x.alpha.imag != 0)) return false;
    const bool hermitian = x.op == Op::herk || x.op == Op::her2k;
    if (hermitian) clear_imaginary_diagonal(x, x.c, x.n);
    const bool done = x.op == Op::syr2k || x.op == Op::her2k                      ? emulate_two_terms(account, x)
                      : x.op == Op::symm || x.op == Op::hemm || x.op == Op::trmm ? emulate_with_square(account, x)
                                                                                  : multiply(account, as_product(x));
    if (!done) return false;
    if (hermitian) clear_imaginary_diagonal(x, x.c, x.n);
    account.outcome = Outcome::emulated;
    account.work.emulated_operations += Account::operations_in(x.type, volume(x));
    return true;
}

void raise_flags(const Args& x) {
    const Product p = as_product(x);
    const int produced = special_values(p.type, p.c, p.m, p.n, p.triangle);
    if (!produced || !is_zero(p.beta)) return;  // NumPy's beta is always 0
    const int given = special_values(p.type, p.a, p.m, p.k) | special_values(p.type, p.b, p.n, p.k);
    raise_float_flags(!given, produced & ~given & kNotANumber);
}

}  // namespace ozblas::hooks
