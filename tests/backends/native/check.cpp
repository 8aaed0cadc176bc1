// Checks the kernels named on the command line against plain 64-bit dot products, whatever the CPU says it
// runs. With no name, prints those that it does run. Link it with csrc/kernels/, built for real or on model/.
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <random>
#include <thread>
#include <vector>

#include "kernel.hpp"

using namespace ozblas;

namespace {

// The deepest product whose sums the driver lets grow: 128^2 times one step more would not fit int32.
constexpr int kDeepest = 131071 / kDepthStep * kDepthStep;

// No larger than the interface promises, so that the address sanitizer sees any overrun.
template <class T> auto aligned(long count) {
    std::unique_ptr<T[], void (*)(void*)> memory(static_cast<T*>(std::aligned_alloc(64, count * sizeof(T))), std::free);
    std::memset(memory.get(), 0x55, count * sizeof(T));
    return memory;
}

// Row by row. Every pair of the extreme rows meets in each panel, at places that move from panel to panel.
std::vector<int8_t> make_rows(int rows, int depth, std::minstd_rand& random) {
    std::vector<int8_t> x(static_cast<long>(rows) * depth);
    for (int r = 0; r < rows; ++r)
        for (int l = 0; l < depth; ++l) {
            const int any = static_cast<int>(random() >> 8 & 255) - 128;
            const int kinds[] = {-128, 127, -127, 0, -1, any < 0 ? -128 : 127, any};
            x[static_cast<long>(r) * depth + l] = static_cast<int8_t>(kinds[std::min((r + r / kPanel * 5) % kPanel, 6)]);
        }
    return x;
}

void pack(decltype(Kernel::pack_a) how, const int8_t* rows, int row_stride, int depth, char* packed) {
    const auto panel = aligned<int8_t>(kPanel * depth);
    for (int r = 0; r < kPanel; ++r)
        for (int l = 0; l < depth; ++l) panel[(l / 4 * kPanel + r) * 4 + l % 4] = rows[r * row_stride + l];
    if (how) how(panel.get(), depth, packed);
    else std::memcpy(packed, panel.get(), kPanel * depth);
}

// A product `depth` deep, added `step` at a time to sums that do not hold zeros. With `fresh` it replaces them.
bool is_exact(const Kernel& kernel, int panels, int depth, int step, bool fresh) {
    std::minstd_rand random(panels + depth);
    const int rows = kernel.height * kPanel, block = rows * kPanel;
    const auto a = make_rows(rows, depth, random), b = make_rows((panels + 1) * kPanel, depth, random);
    const long stride = packed_bytes(step, kernel.element_bytes);
    const auto packed_a = aligned<char>(kernel.height * stride), packed_b = aligned<char>(std::max(panels, 1) * stride);
    const auto sums = aligned<int32_t>((panels + 1) * block);  // the last block must stay as it is
    const auto start = [](int i) { return i * 37 % 2001 - 1000; };
    for (int i = 0; i < (panels + 1) * block; ++i) sums[i] = start(i);
    const std::vector<Range> ahead = {{64, 65}, {4096, 9000}, {}};  // a hint may name memory that is not there

    for (int at = 0; at < depth; at += step) {
        const int part = std::min(step, depth - at);
        for (int h = 0; h < kernel.height; ++h) pack(kernel.pack_a, &a[h * kPanel * depth + at], depth, part, &packed_a[h * stride]);
        for (int p = 0; p < panels; ++p) pack(kernel.pack_b, &b[p * kPanel * depth + at], depth, part, &packed_b[p * stride]);
        // On a new thread, which has nothing that an earlier call set up.
        std::thread(kernel.multiply, Strip{packed_a.get(), packed_b.get(), stride, part, panels, sums.get(), fresh && !at, ahead.data()}).join();
    }

    for (int i = 0; i < (panels + 1) * block; ++i) {
        const int8_t *row = &a[i / kPanel % rows * depth], *column = &b[(i / block * kPanel + i % kPanel) * depth];
        long long expected = fresh && i < panels * block ? 0 : start(i);
        for (int l = 0; i < panels * block && l < depth; ++l) expected += row[l] * column[l];
        if (sums[i] == expected) continue;
        std::printf("%d panels, depth %d by %d: sum %d is %d, not %lld\n", panels, depth, step, i, sums[i], expected);
        return false;
    }
    return true;
}

// A kernel's twin for wide moduli, in two calls of `entries` each. Row 0 of every panel is as large as it can be.
bool is_exact_modulo(const Kernel& kernel, int p, int panels, int entries) {
    std::minstd_rand random(panels + entries);
    const long panel = long{kPanel} * entries, stride = packed_bytes(2 * entries, kernel.element_bytes);
    const auto x = aligned<int16_t>((1 + panels) * panel);
    const auto at = [&](int row, int l) -> int16_t& { return x[row / kPanel * panel + (l / 2 * kPanel + row % kPanel) * 2 + l % 2]; };
    for (int row = 0; row < (1 + panels) * kPanel; ++row)
        for (int l = 0; l < entries; ++l) at(row, l) = static_cast<int16_t>((row % kPanel ? random() % p : row / kPanel % 2 * (p - 1)) - p / 2);
    const auto sums = aligned<int32_t>(panels * kTileSums);
    const Range nothing{};
    const auto packed = aligned<char>((1 + panels) * stride);
    for (int i = 0; i <= panels; ++i)
        (i ? kernel.pack_b : kernel.pack_a)(reinterpret_cast<const int8_t*>(&x[i * panel]), 2 * entries, &packed[i * stride]);
    for (const bool fresh : {true, false})
        kernel.multiply({&packed[0], &packed[stride], stride, 2 * entries, panels, sums.get(), fresh, &nothing, (65536 + p / 2) % p - p / 2});
    for (int i = 0; i < panels * kTileSums; ++i) {
        long long expected = 0;
        for (int l = 0; l < entries; ++l) expected += 2LL * at(i / kPanel % kPanel, l) * at((1 + i / kTileSums) * kPanel + i % kPanel, l);
        if ((sums[i] - expected) % p == 0 && std::abs(sums[i]) < 1 << 28) continue;
        std::printf("modulo %d, %d panels of %d: sum %d is %d, not %lld\n", p, panels, entries, i, sums[i], expected);
        return false;
    }
    return true;
}

bool is_exact(const Kernel& kernel) {
    bool exact = is_exact(kernel, 1, kDeepest, kDeepest, false);
    for (const int p : {65536, 11347, 11009})
        for (int panels = 1; kernel.wide && panels <= 7; ++panels)
            exact = exact && is_exact_modulo(*kernel.wide, p, panels, panels == 1 ? 8192 : 32 * panels);
    for (int panels = 0; panels <= 24; ++panels) exact = exact && is_exact(kernel, panels, 192, 128, panels % 4 < 2);
    for (int depth = kDepthStep; depth <= 1024; depth += kDepthStep) exact = exact && is_exact(kernel, 5, depth, 1024, true);
    return exact;
}

}  // namespace

int main(int count, char** names) {
    int passed = 0;
    for (const KernelEntry* entry = kKernels; entry->name; ++entry) {
        if (count == 1 && entry->supported()) std::printf("%s\n", entry->name);
        for (int i = 1; i < count; ++i)
            if (!std::strcmp(names[i], entry->name) && is_exact(*entry->kernel)) {
                std::printf("%s is exact\n", entry->name);
                ++passed;
            }
    }
    return passed != count - 1;
}
