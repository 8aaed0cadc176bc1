// Threads that change no bit. A large call is cut into pieces by its shape alone, never by the number of threads.
// Each piece runs on the copy's kernel, and partial sums are added in a fixed order.
#include <atomic>
#include <cfenv>

#include "both_ways.h"
#include "compute.h"

namespace ozblas::hooks {
namespace {

// A power of two. Each piece of a matrix product packs its operands again, so their number grows only slowly
// with the work: 2 at order 128, 8 at order 1,000 and 64 at order 8,000.
i64 piece_count(const Args& x) {
    const double work = volume(x) * (is_level3(x.op) ? parts_of(x.type) : 1) * bytes_of(x.type) / 8;
    if (work < 1 << 15) return 1;
    const auto [m, n, k] = sides(x);
    const int by_arithmetic = is_level3(x.op) ? (std::ilogb(work) - 16) * 2 / 7 : 0;
    // A thin product is bound by reading its one large matrix.
    const double entries = std::max({1.0 * m * n, 1.0 * m * k, 1.0 * n * k}) * bytes_of(x.type) / 8;
    const int by_memory = std::min({m, n, k}) <= 16 ? (std::ilogb(entries) - 13) / 2 : 0;
    return i64{1} << std::clamp(std::max(by_arithmetic, by_memory), 0, 8);
}

// The pinned kernel packs its operands first, which takes longer than a tiny product does.
template <class Real> void multiply_tiny(const Args& x) {
    const i64 a_down = x.trans == 'N' ? 1 : x.a.step, a_across = x.trans == 'N' ? x.a.step : 1;
    const i64 b_down = x.trans_b == 'N' ? 1 : x.b.step, b_across = x.trans_b == 'N' ? x.b.step : 1;
    const Real *a = reinterpret_cast<Real*>(x.a.data), *b = reinterpret_cast<Real*>(x.b.data);
    const Real alpha = x.alpha.real, beta = x.beta.real;
    for (i64 j = 0; j < x.n; ++j)
        for (i64 i = 0; i < x.m; ++i) {
            Real sum = 0, &c = reinterpret_cast<Real*>(x.c.data)[i + j * x.c.step];
            for (i64 l = 0; l < x.k; ++l) sum += a[i * a_down + l * a_across] * b[l * b_down + j * b_across];
            c = beta == 0 ? alpha * sum : alpha * sum + beta * c;
        }
}

class Pieces {
public:
    Pieces(const Account& account, const Args& x, i64 count) : account_(account), x_(x), count_(count) {}

    void run() const {
        const auto [m, n, k] = sides(x_);
        const bool has_depth = x_.op == Op::gemm || is_rank_update(x_.op);
        if (has_depth && k >= 4 * count_ * std::max(m, n)) return along_depth();
        if (is_rank_update(x_.op)) return triangle_of_tiles();
        if (x_.op == Op::gemm) return tiles();
        if (is_level3(x_.op)) return along_free_side();
        if (x_.a.step < 0 || x_.b.step < 0 || x_.c.step < 0) return whole(x_);
        switch (x_.op) {
        case Op::gemv: return matrix_times_vector();
        case Op::ger: case Op::gerc: return outer_product();
        case Op::symv: case Op::hemv: return symmetric_times_vector();
        default: return whole(x_);
        }
    }

private:
    void whole(const Args& x) const { account_.copy->run(x); }

    // Runs a piece for each of `parts` ranges of a length. narrow(piece, part, first, size) makes it from the call.
    template <class Narrow> void each_range(i64 length, i64 parts, Narrow narrow) const {
        run_tasks(account_, parts, [&](i64 part) {
            Args piece = x_;
            const i64 first = cut(length, parts, part);
            narrow(piece, part, first, cut(length, parts, part + 1) - first);
            whole(piece);
        });
    }

    // As many parts as the call has pieces, if each can have this length.
    i64 parts_in(i64 length, i64 least) const {
        i64 parts = count_;
        while (parts > 1 && length / parts < least) parts /= 2;
        return parts;
    }

    void tiles() const {
        i64 down = 1, across = 1;
        while (down * across < count_) (x_.m / down > x_.n / across ? down : across) *= 2;
        run_tasks(account_, count_, [&](i64 tile) {
            Args piece = x_;
            const i64 top = cut(x_.m, down, tile % down), left = cut(x_.n, across, tile / down);
            piece.m = cut(x_.m, down, tile % down + 1) - top, piece.n = cut(x_.n, across, tile / down + 1) - left;
            piece.a = x_.at(x_.a, x_.trans, top, 0), piece.b = x_.at(x_.b, x_.trans_b, 0, left);
            piece.c = x_.at(x_.c, top, left);
            whole(piece);
        });
    }

    // The tiles off the diagonal are general products. They are the largest, so they go first.
    void triangle_of_tiles() const {
        i64 parts = 2;
        while (parts * parts < 2 * count_) parts += 2;
        run_tasks(account_, parts * parts, [&](i64 tile) {
            const i64 j = tile % parts, i = (j + 1 + tile / parts) % parts;
            if (x_.uplo == 'L' ? i < j : i > j) return;
            const i64 top = cut(x_.n, parts, i), left = cut(x_.n, parts, j);
            const bool two_terms = x_.op >= Op::syr2k, hermitian = x_.op == Op::herk || x_.op == Op::her2k;
            const Block b = two_terms ? x_.b : x_.a;
            Args piece = x_;
            piece.m = cut(x_.n, parts, i + 1) - top, piece.n = cut(x_.n, parts, j + 1) - left;
            piece.a = x_.at(x_.a, x_.trans, top, 0), piece.b = x_.at(b, x_.trans, left, 0), piece.c = x_.at(x_.c, top, left);
            if (i != j) piece.op = Op::gemm, piece.trans_b = x_.trans != 'N' ? 'N' : hermitian ? 'C' : 'T';
            whole(piece);
            if (i == j || !two_terms) return;
            piece.a = x_.at(b, x_.trans, top, 0), piece.b = x_.at(x_.a, x_.trans, left, 0), piece.beta = {1, 0};
            if (hermitian) piece.alpha.imag = -piece.alpha.imag;
            whole(piece);
        });
    }

    // symm, hemm, trmm and trsm treat each column of c apart, or each row if their factor is on the right.
    void along_free_side() const {
        const bool left = x_.side == 'L';
        const i64 length = left ? x_.n : x_.m;
        each_range(length, parts_in(length, 16), [&](Args& piece, i64, i64 first, i64 size) {
            (left ? piece.n : piece.m) = size;
            piece.c = x_.at(x_.c, left ? 'N' : 'T', 0, first);
            if (x_.b.data) piece.b = x_.at(x_.b, left ? 'N' : 'T', 0, first);
        });
    }

    void outer_product() const {
        each_range(x_.n, parts_in(x_.n, 8), [&](Args& piece, i64, i64 first, i64 size) {
            piece.n = size, piece.b = x_.from(x_.b, first), piece.c = x_.at(x_.c, 0, first);
        });
    }

    // Whole columns are the quickest to read, so rows are cut only if there are few columns.
    void matrix_times_vector() const {
        const bool by_columns = x_.n >= 16 * count_, sums_columns = x_.trans == 'N' || x_.trans == 'R';
        const auto narrow = [&](Args& piece, i64, i64 first, i64 size) {
            (by_columns ? piece.n : piece.m) = size;
            piece.a = by_columns ? x_.at(x_.a, 0, first) : x_.at(x_.a, first, 0);
            Block& vector = by_columns == sums_columns ? piece.b : piece.c;
            vector = x_.from(vector, first);
        };
        const i64 length = by_columns ? x_.n : x_.m, parts = parts_in(length, 16);
        if (by_columns != sums_columns) return each_range(length, parts, narrow);
        partial_sums(length, parts, 1, sums_columns ? x_.m : x_.n, narrow);
    }

    void along_depth() const {
        partial_sums(x_.k, parts_in(x_.k, 16), sides(x_)[0], x_.n, [&](Args& piece, i64, i64 first, i64 size) {
            piece.k = size, piece.a = x_.at(x_.a, x_.trans, 0, first);
            if (x_.op == Op::gemm) piece.b = x_.at(x_.b, x_.trans_b, first, 0);
            else if (x_.b.data) piece.b = x_.at(x_.b, x_.trans, 0, first);
        });
    }

    // The first piece updates the rows x columns of c. The others' sums are added to it afterwards.
    template <class Narrow> void partial_sums(i64 length, i64 parts, i64 rows, i64 columns, Narrow narrow) const {
        const i64 bytes = rows * columns * bytes_of(x_.type);
        const Scratch sums(bytes * (parts - 1));
        if (!sums.data) return whole(x_);
        each_range(length, parts, [&](Args& piece, i64 part, i64 first, i64 size) {
            narrow(piece, part, first, size);
            if (part) piece.beta = {1, 0}, piece.c = {sums.data + (part - 1) * bytes, rows};
        });
        for (i64 part = 1; part < parts; ++part) add_to(x_.c, {sums.data + (part - 1) * bytes, rows}, rows, columns);
    }

    void add_to(Block target, Block source, i64 rows, i64 columns) const {
        const bool triangle = is_rank_update(x_.op);
        if (rows == 1 && target.step == 1) rows = std::exchange(columns, 1);
        with_real(x_.type, [&](auto zero) {
            using Real = decltype(zero);
            for (i64 j = 0; j < columns; ++j) {
                const i64 top = triangle && x_.uplo == 'L' ? j : 0, end = triangle && x_.uplo == 'U' ? j + 1 : rows;
                Real* to = reinterpret_cast<Real*>(x_.at(target, top, j).data);
                const Real* from = reinterpret_cast<Real*>(x_.at(source, top, j).data);
                for (i64 i = 0, reals = (end - top) * parts_of(x_.type); i < reals; ++i) to[i] += from[i];
            }
        });
    }

    // Each piece takes some columns of the stored triangle, of equal area, and has a vector of sums to itself.
    void symmetric_times_vector() const {
        const i64 n = x_.n, parts = parts_in(n, 64), bytes = bytes_of(x_.type);
        const Scratch sums(n * bytes * parts);
        if (x_.b.step != 1 || parts == 1 || is_zero(x_.alpha) || !sums.data || !can_pin()) return whole(x_);
        const bool lower = x_.uplo == 'L';
        const auto edge = [&](i64 part) {
            const i64 width = part == parts ? n : static_cast<i64>(n * std::sqrt(1.0 * part / parts)) / 8 * 8;
            return lower ? n - width : width;
        };
        run_tasks(account_, parts, [&](i64 part) {
            const i64 left = edge(part + lower), right = edge(part + !lower), top = lower ? right : 0;
            char* const own = sums.data + part * n * bytes;
            Args piece = x_;
            piece.n = right - left, piece.alpha = piece.beta = {1, 0};
            piece.a = x_.at(x_.a, left, left), piece.b = x_.from(x_.b, left), piece.c = {own + left * bytes, 1};
            whole(piece);
            multiply(BothWays{x_.type, lower ? n - right : left, piece.n, x_.at(x_.a, top, left).data, x_.a.step,
                              x_.from(x_.b, top).data, piece.b.data, own + top * bytes, piece.c.data});
        });
        for (i64 part = 1; part < parts; ++part) add_to({sums.data, n}, {sums.data + part * n * bytes, n}, n, 1);
        // c = alpha * sums + beta * c, as the product of one column and the number 1.
        Args last = x_;
        last.op = Op::gemv, last.m = n, last.n = 1, last.a = {sums.data, n};
        with_real(x_.type, [&](auto zero) {
            decltype(zero) one[2] = {1, 0};
            last.b.data = reinterpret_cast<char*>(one);
            whole(last);
        });
    }

    const Account& account_;
    const Args& x_;
    const i64 count_;
};

}  // namespace

void run_tasks(const Account& account, i64 count, void (*task)(void*, i64), void* context) {
    if (count == 1 || !services()) {
        for (i64 index = 0; index < count; ++index) task(context, index);
        return;
    }
    // NumPy makes its warnings from the caller's floating-point flags, so the workers' flags are brought there.
    struct Job {
        void (*task)(void*, i64);
        void* context;
        std::atomic<int> flags;
    } job{task, context, {0}};
    const auto run = [](void* address, i64 index, int) {
        Job& job = *static_cast<Job*>(address);
        job.task(job.context, index);
        if (const int flags = std::fetestexcept(FE_OVERFLOW | FE_INVALID | FE_DIVBYZERO)) job.flags |= flags;
    };
    services()->run(std::min(thread_count(account.policy), account.copy->buffers->most()), count, run, &job);
    if (job.flags) std::feraiseexcept(job.flags);
}

void run_in_pieces(const Account& account, const Args& x) {
    if (const double size = volume(x); x.op == Op::gemm && !is_complex(x.type) && 0 < size && size <= 100 && !is_zero(x.alpha))
        return with_real(x.type, [&](auto zero) { multiply_tiny<decltype(zero)>(x); });
    const i64 count = piece_count(x);
    if (count == 1) account.copy->run(x);
    else Pieces(account, x, count).run();
}

}  // namespace ozblas::hooks
