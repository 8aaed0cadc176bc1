#include "counts.h"

#include <atomic>

namespace ozblas::hooks {
namespace {

// A key holds the hook's number plus one, above three dimensions. Zero marks a free cell.
constexpr int kDimensionBits = 18;
constexpr std::uint64_t kDimensionMask = (1 << kDimensionBits) - 1;
static_assert(kHooks < 1 << (64 - 3 * kDimensionBits));

constexpr int kCellBits = 14;
constexpr int kCells = 1 << kCellBits;
constexpr int kProbes = 8;  // bounds the cost of a call once the table is full

struct Cell {
    std::atomic<std::uint64_t> key;
    std::atomic<std::uint64_t> calls;
};

Cell cells[kCells];
std::atomic<std::uint64_t> shapeless[kHooks];

std::atomic<std::uint64_t>& counter(int hook, const Shape& shape) {
    std::uint64_t key = hook + 1;
    for (const std::uint64_t dimension : shape) {
        if (dimension > kDimensionMask) return shapeless[hook];
        key = key << kDimensionBits | dimension;
    }
    const std::uint64_t home = key * 0x9E3779B97F4A7C15 >> (64 - kCellBits);  // 2^64 over the golden ratio
    for (int probe = 0; probe < kProbes; ++probe) {
        Cell& cell = cells[(home + probe) % kCells];
        std::uint64_t found = cell.key.load(std::memory_order_relaxed);
        if (found == 0 && cell.key.compare_exchange_strong(found, key)) return cell.calls;
        if (found == key) return cell.calls;
    }
    return shapeless[hook];
}

std::uint64_t take(std::atomic<std::uint64_t>& calls) { return calls.load() ? calls.exchange(0) : 0; }

}  // namespace

void count(int hook, const Shape& shape) { counter(hook, shape).fetch_add(1, std::memory_order_relaxed); }

std::vector<Count> take_counts() {
    std::vector<Count> counts;
    for (Cell& cell : cells) {
        const std::uint64_t calls = take(cell.calls);
        std::uint64_t key = cell.key;
        if (calls == 0 || key == 0) continue;
        Shape shape;
        for (int i = 2; i >= 0; --i, key >>= kDimensionBits) shape[i] = key & kDimensionMask;
        counts.emplace_back(static_cast<int>(key - 1), shape, calls);
    }
    for (int hook = 0; hook < kHooks; ++hook) {
        if (const std::uint64_t calls = take(shapeless[hook])) counts.emplace_back(hook, std::nullopt, calls);
    }
    return counts;
}

void clear_counts() {
    take_counts();
    for (Cell& cell : cells) cell.key.store(0, std::memory_order_relaxed);
}

}  // namespace ozblas::hooks
