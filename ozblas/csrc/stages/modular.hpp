// Arithmetic on vectors of residues, which lie in [0, p). V is Bytes, or Shorts for wide moduli.
#pragma once

#include "simd.hpp"

#include "../shared/elements.hpp"

namespace ozblas {
namespace {

// p in every lane. The moduli 2^8 and 2^16 become 0, for which the arithmetic below simply wraps around.
template <class V> OZ_INLINE V modulus_vector(int p) { return static_cast<__typeof__(V{}[0])>(p) + V{}; }

// (a + sign * b) mod p.
template <class V> OZ_INLINE V add_modulo(V a, V b, int sign, V p) {
    const V taken = sign > 0 ? p - b : b, difference = a - taken;
    return a < taken ? difference + p : difference;
}

// Wide moduli leave room above them. Of x and x - p, the one that has wrapped around is the larger.
OZ_INLINE Shorts add_modulo(Shorts a, Shorts b, int sign, Shorts p) {
    return sign > 0 ? smaller(a + b, a + b - p) : smaller(a - b, a - b + p);
}

// to = (to + sign * from) mod p, over whole vectors.
template <class V> void add_modulo(uint8_t* to, const uint8_t* from, i64 bytes, int sign, int modulus) {
    const V p = modulus_vector<V>(modulus);
    const auto add = [&](int known_sign) __attribute__((always_inline)) {
#pragma GCC unroll 4
        for (i64 at = 0; at < bytes; at += kVectorBytes) store(to + at, add_modulo(load<V>(to + at), load<V>(from + at), known_sign, p));
    };
    sign > 0 ? add(1) : add(-1);
}

// The residue of each whole |s| <= 2^23, for p <= 256.
OZ_INLINE Ints residue(Floats s, Floats p, Floats inverse) {
    const Floats r = near_residue(s, p, inverse);
    return __builtin_convertvector(r < 0 ? r + p : r, Ints);
}

// The residue of each |x| <= 2^21 p. float32 finds such a quotient to within 1/4, and rounds it by 1/2 more.
OZ_INLINE Ints residue(Ints x, Ints p, Floats inverse) {
    const Floats shift = 0x1.8p23f - Floats{};
    const Ints quotient = Ints(exact_mad(__builtin_convertvector(x, Floats), inverse, shift)) - Ints(shift);
    const Unsigneds r = Unsigneds(x - quotient * p);
    return Ints(smaller(r, r + Unsigneds(p)));
}

}  // namespace
}  // namespace ozblas
