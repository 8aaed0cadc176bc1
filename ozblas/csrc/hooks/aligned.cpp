// Some of OpenBLAS's x86 kernels treat the entries before the first aligned address apart, so their result depends
// on where a vector lies. The functions here stand in for such a kernel, and give it an aligned copy.
#include <cstring>
#include <stdexcept>

#include "compute.h"
#include "copies.h"

namespace ozblas::hooks {
namespace {

// On x86-64 this comes back in the two registers that hold an index and a real number, so it serves for either.
struct Answer {
    i64 index;
    double number;
};
using Kernel = Answer (*)(i64 n, const char* x, i64 step);

constexpr int kKernels = 80, kLargestAlignment = 64;
struct Original {
    Kernel kernel;
    i64 entry_bytes;
    Word alignment;
} originals[kKernels];
int taken = 0;

__attribute__((noinline)) Answer run_aligned(i64 n, const char* x, i64 step, const Original& original) {
    if (step != 1 || n < 1 || !(reinterpret_cast<Word>(x) & (original.alignment - 1))) return original.kernel(n, x, step);
    alignas(kLargestAlignment) char nearby[8192];
    const std::size_t bytes = n * original.entry_bytes;
    if (bytes <= sizeof nearby) return original.kernel(n, static_cast<char*>(std::memcpy(nearby, x, bytes)), 1);
    void* const memory = std::malloc(bytes + kLargestAlignment);
    if (!memory) return original.kernel(n, x, 1);
    char* const copy = static_cast<char*>(memory) + -reinterpret_cast<Word>(memory) % kLargestAlignment;
    const Answer answer = original.kernel(n, static_cast<char*>(std::memcpy(copy, x, bytes)), 1);
    return std::free(memory), answer;
}

template <int Number> Answer aligned(i64 n, const char* x, i64 step) { return run_aligned(n, x, step, originals[Number]); }

template <int... Number> constexpr std::array<Kernel, kKernels> all_aligned(std::integer_sequence<int, Number...>) {
    return {aligned<Number>...};
}

}  // namespace

Word aligned_kernel(Word kernel, int entry_bytes, int alignment) {
    static constexpr auto entries = all_aligned(std::make_integer_sequence<int, kKernels>());
    if (taken == kKernels) throw std::runtime_error("too many OpenBLAS libraries are loaded");
    originals[taken] = {reinterpret_cast<Kernel>(kernel), entry_bytes, static_cast<Word>(alignment)};
    return reinterpret_cast<Word>(entries[taken++]);
}

}  // namespace ozblas::hooks
