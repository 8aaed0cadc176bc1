// Arm dot product: sdot adds to each lane four products of its signed bytes with those of one chosen lane.
#include <arm_neon.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

// 4 rows by 16 columns.
inline void multiply_rows(int depth, const char* a, const char* b, int32_t* sums) {
    int32x4_t tile[4][4];
    OZ_UNROLL for (int i = 0; i < 16; ++i) tile[i / 4][i % 4] = vld1q_s32(sums + 4 * i);
    for (const char* end = b + kPanel * depth; b < end; a += 64, b += 64) {
        const int8x16_t rows = load_vector<int8x16_t>(a);
        OZ_UNROLL for (int c = 0; c < 4; ++c) {
            const int8x16_t columns = load_vector<int8x16_t>(b + 16 * c);
            tile[0][c] = vdotq_laneq_s32(tile[0][c], columns, rows, 0);
            tile[1][c] = vdotq_laneq_s32(tile[1][c], columns, rows, 1);
            tile[2][c] = vdotq_laneq_s32(tile[2][c], columns, rows, 2);
            tile[3][c] = vdotq_laneq_s32(tile[3][c], columns, rows, 3);
        }
    }
    OZ_UNROLL for (int i = 0; i < 16; ++i) vst1q_s32(sums + 4 * i, tile[i / 4][i % 4]);
}

void multiply(const Strip& strip) {
    Fetcher fetcher(strip.ahead, 4 * strip.panels);
    clear_if_fresh(strip);
    for (int p = 0; p < strip.panels; ++p)
        for (int r = 0; r < kPanel; r += 4) {
            fetcher.step();
            multiply_rows(strip.depth, strip.a + 4 * r, strip.b + p * strip.stride, strip.sums + p * kTileSums + r * kPanel);
        }
}

}  // namespace

extern const Kernel dotprod_kernel = {1, 1, 64, pack_unchanged, pack_unchanged, multiply};

}  // namespace ozblas
