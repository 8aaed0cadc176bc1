// AVX-VNNI: vpdpbusd on 256 bits, for CPUs that have it without AVX-512.
#include <immintrin.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

struct Isa {
    typedef int32_t Vector __attribute__((vector_size(32)));
    // Tiles of 5, 5 and 6 rows: 10 sums in flight cover two instructions a cycle with a latency of five.
    static constexpr int kRows = 5, kPanels = 1;
    static constexpr bool kBiased = true;

    static Vector step(Vector sums, Vector a, Vector b) {
        return Vector(_mm256_dpbusd_avx_epi32(__m256i(sums), __m256i(a), __m256i(b)));
    }
};

}  // namespace

extern const Kernel avx_vnni_kernel = {1, 1, 64, pack_unsigned, pack_biased<Isa>, multiply_panels<Isa>};

}  // namespace ozblas
