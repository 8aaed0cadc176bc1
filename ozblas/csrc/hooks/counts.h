// Counts of calls and of their work, by routine, shape and outcome. No locks: any thread may count, and fork.
#pragma once

#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "frame.h"

namespace ozblas::hooks {

// What became of a call. `OUTCOMES` in interposer/_counts.py has the same order. A `rounded` call was
// emulated, and its whole result was correctly rounded.
enum class Outcome { emulated, small, not_covered, no_large_product, empty, invalid, failed, interrupted, rounded, uncounted };

struct Work {
    u64 operations, level3_operations, emulated_operations, nanoseconds;
};

// The number under which the routine of this name is counted, and the name of a number.
int routine_number(const std::string& name);
const std::string& routine_name(int routine);

// This shape, like one for which the table has no room, is counted without its dimensions.
constexpr Shape kNoShape = {-1, -1, -1};

void count(int routine, const Shape& shape, Outcome outcome, const Work& work);

// Routine, shape, outcome, calls, and the fields of Work.
using Count = std::tuple<std::string, std::optional<Shape>, int, u64, std::array<u64, 4>>;

// The calls counted since the last time.
std::vector<Count> take_counts();

// Empties the table. For use while no slot is redirected.
void clear_counts();

}  // namespace ozblas::hooks
