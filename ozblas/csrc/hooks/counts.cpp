#include "counts.h"

#include <algorithm>
#include <atomic>
#include <stdexcept>
#include <thread>

namespace ozblas::hooks {
namespace {

// A kind is a routine with an outcome.
constexpr int kOutcomes = static_cast<int>(Outcome::uncounted), kRoutines = 512;

constexpr int kCellBits = 14;
constexpr int kCells = 1 << kCellBits;
constexpr int kProbes = 8;  // bounds the cost of a call once the table is full

struct Totals {
    std::atomic<u64> calls, work[4];
};

struct Cell {
    Totals totals;
    int kind;
    Shape shape;
    // Most calls of one shape do the same work as the first. Counting one of those takes a single addition.
    Work usual;
    std::atomic<u64> usual_calls;
    // An atomic addition takes longer than a short dot product. So the thread that took the cell has a count that
    // it alone writes, and of which `take_counts` remembers how much it has seen.
    std::thread::id owner;
    std::atomic<u64> owners_calls;
    u64 owners_calls_taken;
    std::atomic<bool> labelled;  // whether the thread that took the cell has written the plain fields
};

// A key is a hash of a kind and a shape, long enough to stand for them. Zero marks a free cell.
std::atomic<u64> keys[kCells];
Cell cells[kCells];
Totals shapeless[kRoutines * kOutcomes];
std::string names[kRoutines];
int named = 0;

std::array<u64, 4> amounts(const Work& work) {
    return {work.operations, work.level3_operations, work.emulated_operations, work.nanoseconds};
}

// Null if there is no room.
Cell* cell_of(int kind, const Shape& shape, const Work& work) {
    if (std::min({shape[0], shape[1], shape[2]}) < 0) return nullptr;
    // The multipliers are the first 64 bits of the square roots of 2, 3, 5 and 7, after the point, made odd.
    const u64 key = (kind * 0x6A09E667F3BCC909ULL + shape[0] * 0xBB67AE8584CAA73BULL + shape[1] * 0x3C6EF372FE94F82BULL +
                     shape[2] * 0xA54FF53A5F1D36F1ULL) | 1;
    for (int probe = 0; probe < kProbes; ++probe) {
        const int place = ((key >> (64 - kCellBits)) + probe) % kCells;
        Cell& cell = cells[place];
        u64 found = keys[place].load(std::memory_order_relaxed);
        if (found == 0 && keys[place].compare_exchange_strong(found, key)) {
            cell.kind = kind, cell.shape = shape, cell.usual = work, cell.usual.nanoseconds = 0;
            cell.owner = std::this_thread::get_id(), cell.owners_calls_taken = cell.owners_calls;
            cell.labelled = true;
            return &cell;
        }
        if (found == key) return &cell;
    }
    return nullptr;
}

void add(Totals& totals, const Work& work, u64 calls) {
    for (int i = 0; i < 4; ++i)
        if (const u64 amount = amounts(work)[i]) totals.work[i].fetch_add(amount * calls, std::memory_order_relaxed);
    totals.calls.fetch_add(calls, std::memory_order_release);  // last, so that whoever sees a call sees its work
}

void take(Totals& totals, int kind, std::optional<Shape> shape, std::vector<Count>& counts) {
    if (totals.calls.load() == 0) return;
    const u64 calls = totals.calls.exchange(0);
    std::array<u64, 4> work;
    for (int i = 0; i < 4; ++i) work[i] = totals.work[i].exchange(0);
    counts.emplace_back(names[kind / kOutcomes], shape, kind % kOutcomes, calls, work);
}

}  // namespace

int routine_number(const std::string& name) {
    for (int routine = 0; routine < named; ++routine)
        if (names[routine] == name) return routine;
    if (named == kRoutines) throw std::runtime_error("the interposer cannot count another routine");
    names[named] = name;
    return named++;
}

const std::string& routine_name(int routine) { return names[routine]; }

void count(int routine, const Shape& shape, Outcome outcome, const Work& work) {
    if (outcome == Outcome::uncounted) return;
    const int kind = routine * kOutcomes + static_cast<int>(outcome);
    Cell* const cell = cell_of(kind, shape, work);
    const bool usual = cell && cell->labelled && !work.nanoseconds && work.operations == cell->usual.operations &&
                       work.level3_operations == cell->usual.level3_operations &&
                       work.emulated_operations == cell->usual.emulated_operations;
    if (!usual) add(cell ? cell->totals : shapeless[kind], work, 1);
    else if (cell->owner != std::this_thread::get_id()) cell->usual_calls.fetch_add(1, std::memory_order_relaxed);
    else cell->owners_calls.store(cell->owners_calls.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
}

std::vector<Count> take_counts() {
    std::vector<Count> counts;
    for (int place = 0; place < kCells; ++place) {
        Cell& cell = cells[place];
        if (keys[place].load(std::memory_order_relaxed) && cell.labelled) {
            const u64 owners = cell.owners_calls, since = owners - std::exchange(cell.owners_calls_taken, owners);
            if (since || cell.usual_calls.load()) add(cell.totals, cell.usual, since + cell.usual_calls.exchange(0));
            take(cell.totals, cell.kind, cell.shape, counts);
        }
    }
    for (int kind = 0; kind < named * kOutcomes; ++kind) take(shapeless[kind], kind, std::nullopt, counts);
    return counts;
}

void clear_counts() {
    take_counts();
    for (int place = 0; place < kCells; ++place)
        if (keys[place].load(std::memory_order_relaxed)) cells[place].labelled = false, keys[place] = 0;
}

}  // namespace ozblas::hooks
