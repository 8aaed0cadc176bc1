// Raises the floating-point flags that NumPy turns into warnings.
#pragma once

#include <limits>

namespace ozblas::hooks {

// By arithmetic, because mingw-w64's feraiseexcept sets the flags of another unit than the one that NumPy reads.
inline void raise_float_flags(bool overflow, bool invalid) {
    volatile double x = std::numeric_limits<double>::max();
    if (overflow) x = x * x;
    x = std::numeric_limits<double>::infinity();
    if (invalid) x = x - x;
}

}  // namespace ozblas::hooks
