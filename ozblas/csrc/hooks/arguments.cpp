// Reads the arguments of a call as its caller passed them, and checks them as the library would.
#include "arguments.h"

#include <algorithm>
#include <cstring>
#include <stdexcept>

#include "signatures.h"

namespace ozblas::hooks {
namespace {

OZ_INLINE Scalar load_scalar(const void* address, Type type, bool complex) {
    return with_real(type, [&](auto zero) {
        decltype(zero) parts[2] = {};
        std::memcpy(parts, address, sizeof zero);
        if (complex) std::memcpy(parts, address, sizeof parts);
        return Scalar{parts[0], parts[1]};
    });
}

// A row-major matrix is the transpose of a column-major one. Only gemm, syrk and gemv are hooked in CBLAS.
void to_column_major(Args& x) {
    if (x.op != Op::syrk) std::swap(x.m, x.n);
    if (x.op == Op::gemm) return x.swapped = true, std::swap(x.a, x.b), std::swap(x.trans, x.trans_b);
    x.uplo = 'U' + 'L' - x.uplo;
    x.trans = x.trans == 'N' ? 'T' : x.trans == 'T' ? 'N' : 'R';
}

OZ_INLINE bool is_valid(Op op, const Args& x) {
    const auto holds = [](Block matrix, i64 rows) { return matrix.step >= std::max<i64>(rows, 1); };
    const bool plain = x.trans == 'N';
    if (is_dot(op) || op == Op::asum) return true;
    if (x.m < 0 || x.n < 0 || x.k < 0) return false;
    if (is_rank_update(op)) {
        const bool hermitian = op == Op::herk || op == Op::her2k;
        return (plain || x.trans == (hermitian ? 'C' : 'T')) && holds(x.a, plain ? x.n : x.k) && holds(x.c, x.n) &&
               (op < Op::syr2k || holds(x.b, plain ? x.n : x.k));
    }
    switch (op) {
    case Op::gemm: return holds(x.a, plain ? x.m : x.k) && holds(x.b, x.trans_b == 'N' ? x.k : x.n) && holds(x.c, x.m);
    case Op::symm: case Op::hemm: return holds(x.a, x.order()) && holds(x.b, x.m) && holds(x.c, x.m);
    case Op::trmm: case Op::trsm: return holds(x.a, x.order()) && holds(x.c, x.m);
    case Op::gemv: return holds(x.a, x.m) && x.b.step && x.c.step;
    case Op::ger: case Op::gerc: return x.a.step && x.b.step && holds(x.c, x.m);
    case Op::symv: case Op::hemv: return holds(x.a, x.n) && x.b.step && x.c.step;
    case Op::getrf: return holds(x.a, x.m);
    case Op::getrs: case Op::gesv: case Op::trtrs: return holds(x.a, x.n) && holds(x.c, x.n);
    default: return holds(x.a, x.n);
    }
}

template <int Number> bool read_as(const Convention& how, const Frame& frame, Args& x, Shape& shape) {
    constexpr Op op = static_cast<Op>(Number);
    const Word* word = frame.words;
    const double* scalar = frame.scalars;
    const auto pointer = [&] { return reinterpret_cast<char*>(*word++); };
    const auto integer = [&] { return load_integer(how.cblas ? static_cast<const void*>(word++) : pointer(), how.wide); };
    const int layout = how.cblas && !is_dot(op) ? static_cast<int>(*word++) : kColumnMajor;
    bool valid = layout == kColumnMajor || layout == kRowMajor;
    int dimensions = 0;
    each_letter<Number>([&](auto constant) __attribute__((always_inline)) {
        constexpr char letter = constant;
        switch (letter) {
        case 'm': case 'n': case 'k': shape[dimensions++] = x.*dimension(letter) = integer(); break;
        case 'a': case 'b': case 'c': (x.*block(letter)).data = pointer(); break;
        case 'A': case 'B': case 'C': (x.*block(letter)).step = integer(); break;
        case 'v': x.pivots = pointer(); break;
        case 'i': x.info = pointer(); break;
        case 'x': case 'y': case 'X': case 'Y': {
            const bool complex = is_complex(how.type) && letter > 'Z';
            const void* address = !how.cblas || complex ? pointer() : kScalarsAreWords ? static_cast<const void*>(word++) : scalar++;
            ((letter | 32) == 'x' ? x.alpha : x.beta) = load_scalar(address, how.type, complex);
            break;
        }
        default: {
            const auto [field, letters, first] = option(letter);
            const int given = how.cblas ? static_cast<int>(*word++) : *pointer() & ~32;
            char found = 0;
            for (int i = 0; i < 3 && letters[i]; ++i)
                if (given == (how.cblas ? first + i : letters[i])) found = letters[i];
            x.*field = found == 'C' ? x.adjoint() : found;
            valid &= found != 0;
        }
        }
    });
    if (how.cblas && is_dot(op) && is_complex(how.type)) x.c.data = pointer();
    if (layout == kRowMajor) to_column_major(x);
    return valid && is_valid(op, x);
}

template <int... Number> constexpr auto all_functions(std::integer_sequence<int, Number...>) {
    return std::array{&read_as<Number>...};
}
constexpr auto kFunctions = all_functions(std::make_integer_sequence<int, kOps>());

}  // namespace

Op op_named(const std::string& name) {
    for (int op = 0; op < kOps; ++op)
        if (name == kSignatures[op].name) return static_cast<Op>(op);
    throw std::invalid_argument("the hooks do not compute " + name);
}

bool read(const Convention& how, const Frame& frame, Args& x, Shape& shape) {
    return kFunctions[static_cast<int>(how.op)](how, frame, x, shape);
}

bool read_shape(const Convention& how, const Frame& frame, Shape& shape, i64& depth) {
    const Word* word = frame.words;
    int dimensions = 0;
    bool query = false;
    depth = INT32_MAX;
    for (const char letter : how.signature) {
        const void* address = reinterpret_cast<const void*>(*word++);
        if (letter == 'w') query |= load_integer(address, how.wide) == -1;
        else if (letter != '.' && letter != 'f') shape[dimensions++] = load_integer(address, how.wide);
        if (letter == 'm' || letter == 'n' || letter == 'k') depth = std::min(depth, shape[dimensions - 1]);
    }
    return !query;
}

}  // namespace ozblas::hooks
