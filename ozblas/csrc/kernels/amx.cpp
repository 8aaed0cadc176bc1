// Intel AMX: tdpbssd adds the product of 16 x 64 and 64 x 16 signed bytes to a tile of 16 x 16 sums.
// Linux must have granted the tile registers to the process: backends/_kernels.py asks before first use.
#include <immintrin.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

constexpr int kRowBytes = 64, kTileBytes = kPanel * kRowBytes;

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

// Tiles 0 to 3 hold sums, 4 and 5 the two panels of a, and 6 and 7 those of b. The intrinsics want literal numbers.
#define OZ_EACH_SUM(step) \
    step(0);              \
    step(1);              \
    if constexpr (kPanels > 1) { step(2); step(3); }
#define OZ_LOAD(t) _tile_loadd(t, sums + t * kTileSums, kRowBytes)
#define OZ_STORE(t) _tile_stored(t, sums + t * kTileSums, kRowBytes)

// b is read once, so it is streamed, which leaves a in the first-level cache.
template <int kPanels> void multiply_tiles(const Strip& strip, int panel, Fetcher& fetcher) {
    const long stride = strip.stride, end = long{kPanel} * strip.depth;
    const char *a = strip.a, *b = strip.b + panel * stride;
    int32_t* const sums = strip.sums + 2 * panel * kTileSums;
    if (strip.fresh) {
        OZ_EACH_SUM(_tile_zero)
    } else {
        OZ_EACH_SUM(OZ_LOAD)
    }
    for (long at = 0; at < end; at += kTileBytes) {
        _tile_loadd(4, a + at, kRowBytes);
        _tile_stream_loadd(6, b + at, kRowBytes);
        _tile_dpbssd(0, 4, 6);
        if constexpr (kPanels > 1) {
            _tile_stream_loadd(7, b + stride + at, kRowBytes);
            _tile_dpbssd(2, 4, 7);
        }
        fetcher.step();
        _tile_loadd(5, a + stride + at, kRowBytes);
        _tile_dpbssd(1, 5, 6);
        if constexpr (kPanels > 1) _tile_dpbssd(3, 5, 7);
    }
    OZ_EACH_SUM(OZ_STORE)
}

// The configuration belongs to the thread, and other libraries change it, so each call sets and releases it.
void multiply(const Strip& strip) {
    Fetcher fetcher(strip.ahead, long{strip.panels} / 2 * (strip.depth / kDepthStep));
    asm volatile("" ::: "memory");  // GCC's tile loads do not say that they read memory
    _tile_loadconfig(&kConfig);
    for (int p = 0; p + 1 < strip.panels; p += 2) multiply_tiles<2>(strip, p, fetcher);
    if (strip.panels % 2) multiply_tiles<1>(strip, strip.panels - 1, fetcher);
    _tile_release();
}

}  // namespace

extern const Kernel amx_kernel = {1, 2, 1024, pack_rows, pack_unchanged, multiply};

}  // namespace ozblas
