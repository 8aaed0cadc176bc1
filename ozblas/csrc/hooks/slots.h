// Import slots: the words in which the dynamic linker stores the addresses of other libraries' functions.
#pragma once

#include <string>
#include <tuple>
#include <vector>

#include "frame.h"

namespace ozblas::hooks {

// Symbol, address of the slot, address of the function, and whether the slot's page is read-only.
using Slot = std::tuple<std::string, Word, Word, bool>;

// The slots through which the loaded library at `path` calls any of `symbols`. If none is given, they are those
// through which it imports names that could belong to BLAS or LAPACK.
std::vector<Slot> find_slots(const std::string& path, const std::vector<std::string>& symbols);

// The first address of a loaded library, and the one after its last.
using Span = std::pair<Word, Word>;

// The slots through which the library at `path` imports any function from one of these libraries.
std::vector<Slot> find_slots_into(const std::string& path, const std::vector<Span>& libraries);

// The path and the span of each loaded library.
std::vector<std::pair<std::string, Span>> loaded_libraries();

struct SlotWrite {
    Word slot, function, read_only;
};

// It is quickest if the slots are in the order of their addresses.
void write_slots(const SlotWrite* writes, std::size_t count);

}  // namespace ozblas::hooks
