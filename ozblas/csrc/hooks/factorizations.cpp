// Each routine splits its matrix in two, so that nearly all its work is in a few large BLAS calls. Small parts go
// to the copy's unblocked routines.
#include "compute.h"

namespace ozblas::hooks {
namespace {

constexpr i64 kPanelColumns = 8;     // LU's unblocked routine is slow on more columns of a tall matrix
constexpr i64 kUnblockedOrder = 32;

// Fortran takes everything by address. On a little-endian CPU a small 64-bit integer also serves as a 32-bit one.
const void* address_of(const i64& number) { return &number; }
const void* address_of(i64* const& output) { return output; }
const void* address_of(const char& letter) { return &letter; }
const void* address_of(char* const& data) { return data; }

template <class... Values> void fortran(Word routine, const Values&... values) {
    reinterpret_cast<void (*)(decltype(address_of(values))..., Word, Word)>(routine)(address_of(values)..., 1, 1);
}

class Factorization {
public:
    Factorization(Account& account, const Args& x) : account_(account), copy_(*account.copy), x_(x) {}

    // Returns LAPACK's `info`.
    i64 run() {
        switch (x_.op) {
        case Op::getrf: return lu(x_.m, x_.n, x_.a, 0);
        case Op::potrf: return cholesky(x_.n, x_.a);
        case Op::lauum: return times_adjoint(x_.n, x_.a), 0;
        case Op::getrs: return solve_with_lu(), 0;
        case Op::gesv: {
            const i64 info = x_.k ? lu(x_.n, x_.n, x_.a, 0) : 0;  // OpenBLAS does nothing without a right-hand side
            if (!info) solve_with_lu();
            return info;
        }
        default: {
            const i64 info = x_.diag == 'N' ? first_zero_on_diagonal() : 0;
            if (!info) x_.op == Op::trtrs ? solve(x_.uplo, x_.diag) : invert(x_.n, x_.a);
            return info;
        }
        }
    }

private:
    template <class... Values> void unblocked(Op op, const Values&... values) const {
        const Buffers::Turn turn(*copy_.buffers);
        fortran(copy_.kernels[static_cast<int>(op)][static_cast<int>(x_.type)], values...);
    }

    char* pivot(i64 i) const { return x_.pivots + i * (copy_.wide ? 8 : 4); }
    bool lower() const { return x_.uplo == 'L'; }
    bool is_small(i64 n) const { return n <= std::min(kUnblockedOrder, leaf_order(account_)); }

    // The block that joins the two diagonal blocks of a triangle.
    Block corner(Block a, i64 half) const { return lower() ? x_.at(a, half, 0) : x_.at(a, 0, half); }

    // trmm or trsm of the m x n matrix c.
    void triangular(Op op, char side, char uplo, char trans, char diag, i64 m, i64 n, double alpha, Block a, Block c) {
        compute(account_, {op, x_.type, trans, 'N', side, uplo, diag, m, n, 0, {alpha, 0}, {0, 0}, a, {}, c});
    }

    // Adds alpha a a^H to the triangle c of order n, or alpha a^H a if `adjoint_first`.
    void add_gram(bool adjoint_first, i64 n, i64 k, double alpha, Block a, Block c) {
        const Op op = is_complex(x_.type) ? Op::herk : Op::syrk;
        const char trans = adjoint_first ? x_.adjoint() : 'N';
        compute(account_, {op, x_.type, trans, 'N', 'L', x_.uplo, 'N', 0, n, k, {alpha, 0}, {1, 0}, a, {}, c});
    }

    // Applies `count` interchanges, from number `first`, to n columns. Their rows count from the top of `a`.
    void swap_rows(i64 n, Block a, i64 first, i64 count, i64 direction = 1) {
        const i64 parts = std::clamp<i64>(n * count >> 13, 1, 64);
        run_tasks(account_, parts, [&](i64 part) {
            const i64 left = cut(n, parts, part, 1), columns = cut(n, parts, part + 1, 1) - left;
            fortran(copy_.laswp[static_cast<int>(x_.type)], columns, x_.at(a, 0, left).data, a.step, first + 1,
                    first + count, x_.pivots, direction);
        });
    }

    // Factors the m x n block `a`, which starts `done` places down the diagonal of the whole matrix.
    i64 lu(i64 m, i64 n, Block a, i64 done) {
        const i64 steps = std::min(m, n);
        i64 info = 0;
        if (steps <= kPanelColumns || is_small(std::max(m, n))) {
            unblocked(Op::getrf, m, n, a.data, a.step, pivot(done), &info);
            for (i64 i = done; done && i < done + steps; ++i)
                store_integer(pivot(i), copy_.wide, load_integer(pivot(i), copy_.wide) + done);
            account_.add(x_.type, 0.5 * steps * steps * (std::max(m, n) - steps / 3.0), false);
            return info ? info + done : 0;
        }
        const i64 half = first_half(steps);
        const Block right = x_.at(a, 0, half), rest = x_.at(a, half, half);
        info = lu(m, half, a, done);
        swap_rows(n - half, x_.at(right, -done, 0), done, half);
        triangular(Op::trsm, 'L', 'L', 'N', 'U', half, n - half, 1, a, right);
        compute(account_, {Op::gemm, x_.type, 'N', 'N', 'L', 'L', 'N', m - half, n - half, half, {-1, 0}, {1, 0},
                           x_.at(a, half, 0), right, rest});
        const i64 later_info = lu(m - half, n - half, rest, done + half);
        swap_rows(half, x_.at(a, -done, 0), done + half, steps - half);
        return info ? info : later_info;
    }

    void solve(char uplo, char diag) {
        if (x_.k != 1) return triangular(Op::trsm, 'L', uplo, x_.trans, diag, x_.n, x_.k, 1, x_.a, x_.c);
        compute(account_, {Op::trsv, x_.type, x_.trans, 'N', 'L', uplo, diag, 0, x_.n, 0, {}, {}, x_.a, {}, {x_.c.data, 1}});
    }

    void solve_with_lu() {
        if (x_.n == 0 || x_.k == 0) return;
        if (x_.trans == 'N') swap_rows(x_.k, x_.c, 0, x_.n), solve('L', 'U'), solve('U', 'N');
        else solve('U', 'N'), solve('L', 'U'), swap_rows(x_.k, x_.c, 0, x_.n, -1);
    }

    i64 cholesky(i64 n, Block a) {
        i64 info = 0;
        if (is_small(n)) {
            unblocked(Op::potrf, x_.uplo, n, a.data, a.step, &info);
            account_.add(x_.type, n * n * n / 6.0, false);
            return info;
        }
        const i64 half = first_half(n), rest = n - half;
        if ((info = cholesky(half, a))) return info;
        if (lower()) triangular(Op::trsm, 'R', 'L', x_.adjoint(), 'N', rest, half, 1, a, corner(a, half));
        else triangular(Op::trsm, 'L', 'U', x_.adjoint(), 'N', half, rest, 1, a, corner(a, half));
        add_gram(!lower(), rest, half, -1, corner(a, half), x_.at(a, half, half));
        info = cholesky(rest, x_.at(a, half, half));
        return info ? info + half : 0;
    }

    i64 first_zero_on_diagonal() const {
        for (i64 i = 0; i < x_.n; ++i) {
            const bool zero = with_real(x_.type, [&](auto real) {
                const auto* entry = reinterpret_cast<decltype(real)*>(x_.at(x_.a, i, i).data);
                return entry[0] == 0 && entry[parts_of(x_.type) - 1] == 0;
            });
            if (zero) return i + 1;
        }
        return 0;
    }

    // As in LAPACK, the corner is multiplied by one block's inverse and then solved with the other block itself.
    // Multiplying by both inverses would be less stable.
    void invert(i64 n, Block a) {
        if (is_small(n)) return unblocked(Op::trtri, x_.uplo, x_.diag, n, a.data, a.step, &unused_info_);
        const i64 half = first_half(n), rows = lower() ? n - half : half, columns = n - rows;
        const Block second = x_.at(a, half, half), beside = lower() ? second : a, above_or_below = lower() ? a : second;
        invert(rows, beside);
        triangular(Op::trmm, 'L', x_.uplo, 'N', x_.diag, rows, columns, 1, beside, corner(a, half));
        triangular(Op::trsm, 'R', x_.uplo, 'N', x_.diag, rows, columns, -1, above_or_below, corner(a, half));
        invert(columns, above_or_below);
    }

    // U U^H or L^H L, in place.
    void times_adjoint(i64 n, Block a) {
        if (is_small(n)) return unblocked(Op::lauum, x_.uplo, n, a.data, a.step, &unused_info_);
        const i64 half = first_half(n), rest = n - half;
        const Block second = x_.at(a, half, half);
        times_adjoint(half, a);
        add_gram(lower(), half, rest, 1, corner(a, half), a);
        if (lower()) triangular(Op::trmm, 'L', 'L', x_.adjoint(), 'N', rest, half, 1, second, corner(a, half));
        else triangular(Op::trmm, 'R', 'U', x_.adjoint(), 'N', half, rest, 1, second, corner(a, half));
        times_adjoint(rest, second);
    }

    Account& account_;
    const Copy& copy_;
    const Args& x_;
    i64 unused_info_ = 0;
};

}  // namespace

void factor(Account& account, const Args& x) { store_integer(x.info, account.copy->wide, Factorization(account, x).run()); }

}  // namespace ozblas::hooks
