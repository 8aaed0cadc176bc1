// Import slots: the words in which the dynamic linker stores the addresses of other libraries' functions.
#pragma once

#include <string>
#include <tuple>
#include <unordered_set>
#include <vector>

#include "hooks.h"

namespace ozblas::hooks {

// Symbol, address of the slot, address of the function, and whether the slot's page is read-only.
using Slot = std::tuple<std::string, Word, Word, bool>;

// The slots through which the loaded library at `path` imports any of `symbols`.
std::vector<Slot> find_slots(const std::string& path, const std::unordered_set<std::string>& symbols);

void write_slot(Word slot, Word function, bool read_only);

}  // namespace ozblas::hooks
