// What an int8 micro-kernel provides; docs/kernels.md says how to add one.
// Its file is built with its own instruction set, so all but the Kernel has internal linkage.
#pragma once

#include <stdint.h>

namespace ozblas {

// A panel is 16 rows of an operand, stored as [depth / 4][16 rows][4]. Depths are multiples of 64.
constexpr int kPanel = 16, kDepthStep = 64, kTileSums = kPanel * kPanel;
constexpr int kMostHeight = 2;

// The room for a packed panel, which starts on a 64-byte boundary. Its entries are followed by space for some sums of
// each row: one for every 128 bytes of the row, and one more.
__attribute__((always_inline)) constexpr long packed_bytes(long depth, int element_bytes) {
    return kPanel * (depth * element_bytes + 4 * (depth * element_bytes / 128 + 1));
}

// Memory that the driver reads next. A list of them ends with an empty one.
struct Range {
    uintptr_t start, end;
};

// A row of blocks of the product: sums[p][h][r][c] += (row r of panel h of a) . (row c of panel p of b), for
// p < panels, h < the kernel's height and r, c < 16. The caller sees to it that the true sums fit int32.
struct Strip {
    const char *a, *b;
    long stride;  // bytes from one packed panel to the next
    int depth, panels;
    int32_t* sums;
    bool fresh;          // the sums start from zero, whatever they hold
    const Range* ahead;  // a hint: what to prefetch on the way
    int fold = 0;        // for wide moduli: 2^16 modulo p, balanced
};

struct Kernel {
    int element_bytes;
    // The panels of a in a strip, up to kMostHeight.
    int height;
    // Nominal multiply-adds a cycle, from which Python sizes the blocks.
    int rate;
    // Turn a panel of any int8 values, -128 included, into the form that `multiply` reads.
    // Null if it reads the panel as it is.
    void (*pack_a)(const int8_t* panel, int depth, char* packed);
    void (*pack_b)(const int8_t* panel, int depth, char* packed);
    void (*multiply)(const Strip& strip);
    // The kernel's twin for wide moduli, if it has one. The twin reads every two bytes of a panel as one balanced
    // 16-bit residue; its depths still count bytes, up to 2^14. Its sums are right modulo p only, and below 2^28.
    const Kernel* wide = nullptr;
};

// The instruction sets that the other stages are built for.
enum class Vectors { portable, avx2, avx512 };

struct KernelEntry {
    const char* name;
    const Kernel* kernel;
    Vectors vectors;
    bool (*supported)();
};

// Fastest first, and ended by an entry without a name.
extern const KernelEntry kKernels[];

}  // namespace ozblas
