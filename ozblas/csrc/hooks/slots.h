// Import slots: the words in which the dynamic linker stores the addresses of other libraries' functions.
#pragma once

#include <string>
#include <string_view>
#include <tuple>
#include <vector>

#include "frame.h"

namespace ozblas::hooks {

// Fortran's names end in an underscore, and some builds with 64-bit integers add "64" to that.
inline bool may_be_blas(std::string_view name) {
    const auto ends_with = [&](std::string_view end) { return name.size() > end.size() && name.substr(name.size() - end.size()) == end; };
    return name.substr(0, 1) != "_" && (ends_with("_") || ends_with("_64") || name.find("cblas_") != name.npos);
}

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
