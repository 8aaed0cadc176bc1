// A correctly rounded product raises no flag itself, so its errors are read from its operands and its result.
#include <cmath>
#include <cstdint>

#include "stack.hpp"

namespace ozblas::loops {
namespace {

constexpr int kInfinite = 1, kNotANumber = 2;

template <class Real> int special(Real x) { return std::isfinite(x) ? 0 : std::isnan(x) ? kNotANumber : kInfinite; }

// The bits of a float16.
int special(std::uint16_t x) { return (x & 0x7c00) != 0x7c00 ? 0 : x & 0x03ff ? kNotANumber : kInfinite; }

template <class Real> int errors_of(const Stack& x, int parts) {
    const auto [matrices, m, n, k] = x.sides;
    int errors = 0;
    for (Index matrix = 0; matrix < matrices; ++matrix) {
        const auto special_values = [&](const Matrices& y, Index rows, Index columns) {
            const bool by_rows = std::abs(y.steps[2]) <= std::abs(y.steps[1]);
            int found = 0;
            for (Index i = 0; i < (by_rows ? rows : columns); ++i) {
                const char* at = y.data + matrix * y.steps[0] + i * y.steps[by_rows ? 1 : 2];
                for (Index j = 0; j < (by_rows ? columns : rows); ++j, at += y.steps[by_rows ? 2 : 1]) {
                    const Real* const entry = reinterpret_cast<const Real*>(at);
                    found |= special(entry[0]) | special(entry[parts - 1]);
                }
            }
            return found;
        };
        if (const int produced = special_values(x.c, m, n)) {
            const int given = special_values(x.a, m, k) | special_values(x.b, k, n);
            errors |= (given ? 0 : numpy::kOverflow) | (produced & ~given & kNotANumber ? numpy::kInvalid : 0);
        }
    }
    return errors;
}

}  // namespace

int float_errors(const Rule& rule, const Stack& stack) {
    if (rule.kind != 'f' && rule.kind != 'c') return 0;
    const int parts = rule.kind == 'c' ? 2 : 1;
    switch (rule.bytes / parts) {
    case 2: return errors_of<std::uint16_t>(stack, parts);
    case 4: return errors_of<float>(stack, parts);
    case 8: return errors_of<double>(stack, parts);
    default: return errors_of<long double>(stack, parts);
    }
}

}  // namespace ozblas::loops
