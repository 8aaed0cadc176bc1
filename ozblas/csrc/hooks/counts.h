// Counts of the calls that never reach Python, by hook and shape. No locks: any thread may count, and fork.
#pragma once

#include <optional>
#include <tuple>
#include <vector>

#include "hooks.h"

namespace ozblas::hooks {

// Hook, shape and calls. The shape is missing where the table had no room for it.
using Count = std::tuple<int, std::optional<Shape>, std::uint64_t>;

void count(int hook, const Shape& shape);

// The calls counted since the last time.
std::vector<Count> take_counts();

// Empties the table. For use while no slot is redirected.
void clear_counts();

}  // namespace ozblas::hooks
