// What a private copy of OpenBLAS needs from us besides the hooks.
#pragma once

#include "frame.h"

namespace ozblas::hooks {

// A getenv for the copy to start with. It asks for one thread, and for one kernel and cache size if `pinned`.
Word getenv_for_copy(bool pinned);

// An ilaenv for the copy. It gives the answers of the library's own, at `original`, except that it makes blocks
// deep enough for emulated products.
Word ilaenv_for_copy(Word original, bool wide);

// aligned.cpp: a stand-in for a kernel that takes a length, a vector and a step. It gives that an aligned vector.
Word aligned_kernel(Word kernel, int entry_bytes, int alignment);

}  // namespace ozblas::hooks
