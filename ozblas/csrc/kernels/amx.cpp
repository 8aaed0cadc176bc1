// Intel AMX: tdpbssd adds the product of 16 x 64 and 64 x 16 signed bytes to a tile of 16 x 16 sums.
// Linux must have granted the tile registers to the process: backends/_kernels.py asks before first use.
#include <immintrin.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

constexpr int kRowBytes = 64, kTileBytes = kPanel * kRowBytes, kSums = kPanel * kPanel;

// A constant, because GCC's intrinsic tells the optimiser that it reads only the first 8 bytes.
alignas(64) constexpr struct {
    uint8_t palette = 1, start_row = 0, reserved[14] = {};
    uint16_t row_bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
    uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
} kConfig;

// A tile of b is 64 columns of a panel as stored. One of a is row by row: the transpose, in groups of 4 bytes.
void pack_rows(const int8_t* panel, int depth, char* packed) {
    typedef int32_t Order __attribute__((vector_size(64)));
    const Order low = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23}, high = low + 8;
    for (int at = 0; at < kPanel * depth; at += kTileBytes) {
        __m512i x[5][kPanel];
        OZ_UNROLL for (int r = 0; r < kPanel; ++r) x[0][r] = load_vector<__m512i>(panel + at + r * kRowBytes);
        OZ_UNROLL for (int round = 0; round < 4; ++round)
            OZ_UNROLL for (int r = 0; r < kPanel; ++r)
                x[round + 1][r] = _mm512_permutex2var_epi32(x[round][r / 2], __m512i(r % 2 ? high : low), x[round][r / 2 + 8]);
        OZ_UNROLL for (int r = 0; r < kPanel; ++r) store_vector(packed + at + r * kRowBytes, x[4][r]);
    }
}

// Tiles 0 to 3 hold sums, 4 holds a, and 5 to 7 take turns at b. The intrinsics want literal numbers.
#define OZ_EACH_PANEL(step)                \
    step(0, 5);                            \
    if constexpr (kPanels > 1) step(1, 6); \
    if constexpr (kPanels > 2) step(2, 7); \
    if constexpr (kPanels > 3) step(3, 6)
#define OZ_LOAD(p, spare) _tile_loadd(p, sums + p * kSums, kRowBytes)
#define OZ_STORE(p, spare) _tile_stored(p, sums + p * kSums, kRowBytes)
// b is read once, so it is streamed, which leaves a in the first-level cache.
#define OZ_ADD(p, spare)                                           \
    do {                                                           \
        _tile_stream_loadd(spare, b + p * stride + at, kRowBytes); \
        _tile_dpbssd(p, 4, spare);                                 \
    } while (false)

template <int kPanels> void multiply_tiles(int depth, const char* a, const char* b, long stride, int panels, int32_t* sums) {
    for (; panels >= kPanels; panels -= kPanels, b += kPanels * stride, sums += kPanels * kSums) {
        OZ_EACH_PANEL(OZ_LOAD);
        for (long at = 0; at < kPanel * depth; at += kTileBytes) {
            _tile_loadd(4, a + at, kRowBytes);
            OZ_EACH_PANEL(OZ_ADD);
        }
        OZ_EACH_PANEL(OZ_STORE);
    }
    if constexpr (kPanels > 1) multiply_tiles<kPanels - 1>(depth, a, b, stride, panels, sums);
}

// The configuration belongs to the thread, and other libraries change it, so each call sets and releases it.
void multiply(int depth, const char* a, const char* b, long stride, int panels, int32_t* sums) {
    asm volatile("" ::: "memory");  // GCC's tile loads do not say that they read memory
    _tile_loadconfig(&kConfig);
    multiply_tiles<4>(depth, a, b, stride, panels, sums);
    _tile_release();
}

}  // namespace

extern const Kernel amx_kernel = {1, 1024, pack_rows, pack_unchanged, multiply};

}  // namespace ozblas
