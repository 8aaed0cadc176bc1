// What a private copy of OpenBLAS needs from us besides the hooks.
#pragma once

#include "frame.h"

namespace ozblas::hooks {

// A getenv for the copy to start with. It asks for one thread, and for the Haswell kernel and cache size if `pinned`.
Word getenv_for_copy(bool pinned);

// An ilaenv for the copy. It gives the answers of the library's own, at `original`, except that it makes blocks
// deep enough for emulated products.
Word ilaenv_for_copy(Word original, bool wide);

}  // namespace ozblas::hooks
