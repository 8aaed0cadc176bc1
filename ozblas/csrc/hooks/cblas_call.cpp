// Makes a call of a CBLAS routine.
#include <algorithm>
#include <cstring>

#include "signatures.h"

namespace ozblas::hooks {
namespace {

OZ_INLINE void store_scalar(void* address, Type type, Scalar x, bool complex) {
    with_real(type, [&](auto zero) {
        using Real = decltype(zero);
        const Real parts[2] = {static_cast<Real>(x.real), static_cast<Real>(x.imag)};
        std::memcpy(address, parts, sizeof zero);
        if (complex) std::memcpy(address, parts, sizeof parts);
    });
}

template <int Number> void call_as(Word routine, const Args& x) {
    constexpr Op op = static_cast<Op>(Number);
    Frame frame;
    std::fill_n(frame.words, 14, 0), std::fill_n(frame.scalars, 2, 0.0);
    Word* word = frame.words;
    double* scalar = frame.scalars;
    Scalar complex_scalars[2];
    if (!is_dot(op)) *word++ = kColumnMajor;
    each_letter<Number>([&](auto constant) __attribute__((always_inline)) {
        constexpr char letter = constant;
        switch (letter) {
        case 'm': case 'n': case 'k': *word++ = x.*dimension(letter); break;
        case 'a': case 'b': case 'c': *word++ = reinterpret_cast<Word>((x.*block(letter)).data); break;
        case 'A': case 'B': case 'C': *word++ = (x.*block(letter)).step; break;
        case 'x': case 'y': case 'X': case 'Y': {
            const bool complex = is_complex(x.type) && letter > 'Z', is_alpha = (letter | 32) == 'x';
            void* place = complex ? static_cast<void*>(&complex_scalars[is_alpha]) : kScalarsAreWords ? static_cast<void*>(word++) : scalar++;
            store_scalar(place, x.type, is_alpha ? x.alpha : x.beta, complex);
            if (complex) *word++ = reinterpret_cast<Word>(place);
            break;
        }
        default: {
            const auto [field, names, first] = option(letter);
            int index = 0;
            while (names[index] != x.*field) ++index;
            *word++ = first + index;
        }
        }
    });
    if (is_dot(op)) *word = reinterpret_cast<Word>(x.c.data);
    const Returned returned = call<14>(routine, frame);
    if (is_dot(op) && !is_complex(x.type)) std::memcpy(x.c.data, &returned, bytes_of(x.type));
}

template <int... Number> constexpr auto all_functions(std::integer_sequence<int, Number...>) {
    return std::array{&call_as<Number>...};
}
constexpr auto kFunctions = all_functions(std::make_integer_sequence<int, kOps>());

}  // namespace

void call_cblas(Word routine, const Args& x) { kFunctions[static_cast<int>(x.op)](routine, x); }

}  // namespace ozblas::hooks
