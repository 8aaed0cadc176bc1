// AVX-512 VNNI: vpdpbusd adds four products of an unsigned and a signed byte to each lane.
#include <immintrin.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

struct Isa {
    typedef int32_t Vector __attribute__((vector_size(64)));
    static constexpr int kRows = 8, kPanels = 3;
    static constexpr bool kBiased = true;

    static Vector step(Vector sums, Vector a, Vector b) {
        return Vector(_mm512_dpbusd_epi32(__m512i(sums), __m512i(a), __m512i(b)));
    }
};

}  // namespace

extern const Kernel avx512_vnni_kernel = {1, 1, 128, pack_unsigned, pack_biased<Isa>, multiply_panels<Isa>};

}  // namespace ozblas
