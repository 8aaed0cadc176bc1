// Plain C++: dot products of 16-bit rows, a loop that compilers vectorise for any CPU.
#include "register_tile.hpp"

namespace ozblas {
namespace {

void pack(const int8_t* panel, int depth, char* packed) {
    int16_t* rows = reinterpret_cast<int16_t*>(packed);
    for (int r = 0; r < kPanel; ++r)
        for (int l = 0; l < depth; ++l) rows[r * depth + l] = panel[l / 4 * 64 + r * 4 + l % 4];
}

void multiply(const Strip& strip) {
    const char *a = strip.a, *b = strip.b;
    const int depth = strip.depth;
    int32_t* sums = strip.sums;
    clear_if_fresh(strip);
    for (int p = 0; p < strip.panels; ++p, b += strip.stride, sums += kTileSums)
        for (int r = 0; r < kPanel; r += 2)
            for (int c = 0; c < kPanel; c += 4) {
                const int16_t* rows = reinterpret_cast<const int16_t*>(a) + r * depth;
                const int16_t* columns = reinterpret_cast<const int16_t*>(b) + c * depth;
                int32_t tile[2][4] = {};
                for (int l = 0; l < depth; ++l)
                    for (int i = 0; i < 2; ++i)
                        for (int j = 0; j < 4; ++j) tile[i][j] += rows[i * depth + l] * columns[j * depth + l];
                for (int i = 0; i < 2; ++i)
                    for (int j = 0; j < 4; ++j) sums[(r + i) * kPanel + c + j] += tile[i][j];
            }
}

}  // namespace

extern const Kernel portable_kernel = {2, 1, 8, pack, pack, multiply};

}  // namespace ozblas
