// AVX2: vpmaddwd on 16-bit residues, or on bytes widened to 16 bits. vpmaddubsw would saturate on full bytes.
#include <immintrin.h>

#include "paired_tile.hpp"

namespace ozblas {
namespace {

struct Isa {
    typedef uint32_t Vector __attribute__((vector_size(32)));
    typedef uint16_t Halves __attribute__((vector_size(32)));
    typedef int16_t SignedHalves __attribute__((vector_size(32)));
    static constexpr int kRows = 4, kPanels = 1;

    static Vector multiply(Vector a, Vector b) { return Vector(_mm256_madd_epi16(__m256i(a), __m256i(b))); }
};

constexpr Kernel kWide = paired_kernel<Isa, true>(24);

}  // namespace

extern const Kernel avx2_kernel = paired_kernel<Isa, false>(24, &kWide);

}  // namespace ozblas
