// Arm int8 matrix multiply: smmla adds the dot products of two rows of 8 signed bytes with two others to
// 2 x 2 sums, held row by row.
#include <arm_neon.h>

#include "register_tile.hpp"

namespace ozblas {
namespace {

// To [depth / 8][16 rows][8].
void pack(const int8_t* panel, int depth, char* packed) {
    for (int at = 0; at < kPanel * depth; at += 128)
        OZ_UNROLL for (int i = 0; i < 64; i += 16) {
            const int32x4_t first = load_vector<int32x4_t>(panel + at + i), second = load_vector<int32x4_t>(panel + at + i + 64);
            store_vector(packed + at + 2 * i, vzip1q_s32(first, second));
            store_vector(packed + at + 2 * i + 16, vzip2q_s32(first, second));
        }
}

inline void add_to(int32_t* sums, int64x2_t x) { vst1q_s32(sums, vld1q_s32(sums) + int32x4_t(x)); }

// 8 rows by 8 columns.
inline void multiply_square(int depth, const char* a, const char* b, int32_t* sums) {
    int32x4_t tile[4][4] = {};
    for (const char* end = b + kPanel * depth; b < end; a += 128, b += 128)
        OZ_UNROLL for (int r = 0; r < 4; ++r)
            OZ_UNROLL for (int c = 0; c < 4; ++c)
                tile[r][c] = vmmlaq_s32(tile[r][c], load_vector<int8x16_t>(a + 16 * r), load_vector<int8x16_t>(b + 16 * c));
    OZ_UNROLL for (int r = 0; r < 4; ++r)
        OZ_UNROLL for (int c = 0; c < 4; c += 2) {
            const int64x2_t left = int64x2_t(tile[r][c]), right = int64x2_t(tile[r][c + 1]);
            add_to(sums + 2 * r * kPanel + 2 * c, vzip1q_s64(left, right));
            add_to(sums + (2 * r + 1) * kPanel + 2 * c, vzip2q_s64(left, right));
        }
}

void multiply(const Strip& strip) {
    Fetcher fetcher(strip.ahead, 4 * strip.panels);
    clear_if_fresh(strip);
    for (int p = 0; p < strip.panels; ++p)
        for (int r = 0; r < kPanel; r += 8)
            for (int c = 0; c < kPanel; c += 8) {
                fetcher.step();
                multiply_square(strip.depth, strip.a + 8 * r, strip.b + p * strip.stride + 8 * c,
                                strip.sums + p * kTileSums + r * kPanel + c);
            }
}

}  // namespace

extern const Kernel i8mm_kernel = {1, 1, 128, pack, pack, multiply};

}  // namespace ozblas
