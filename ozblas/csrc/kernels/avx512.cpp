// AVX-512 without VNNI: vpmaddwd on 16-bit residues, or on bytes widened to 16 bits. vpmaddubsw would saturate on full bytes.
#include <immintrin.h>

#include "paired_tile.hpp"

namespace ozblas {
namespace {

struct Isa {
    typedef uint32_t Vector __attribute__((vector_size(64)));
    typedef uint16_t Halves __attribute__((vector_size(64)));
    typedef int16_t SignedHalves __attribute__((vector_size(64)));
    static constexpr int kRows = 8, kPanels = 2;

    static Vector multiply(Vector a, Vector b) { return Vector(_mm512_madd_epi16(__m512i(a), __m512i(b))); }
};

constexpr Kernel kWide = paired_kernel<Isa, true>(32);

}  // namespace

extern const Kernel avx512_kernel = paired_kernel<Isa, false>(32, &kWide);

}  // namespace ozblas
