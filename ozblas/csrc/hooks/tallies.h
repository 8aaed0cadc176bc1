// Tallies: stand-ins that count the calls of a routine of any signature, and leave the work to that routine.
#pragma once

#include <vector>

#include "frame.h"

namespace ozblas::hooks {

// Takes the next free tally for the routine at this address, and returns its number and its own address. Like a
// hook, it is never freed.
std::pair<int, Word> bind_tally(Word routine);

// The tallies that have been called since the last time, and how often. ozblas's own calls are left out.
std::vector<std::pair<int, u64>> take_tallies();

}  // namespace ozblas::hooks
