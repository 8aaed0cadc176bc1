// Stands in for the inner loops of matmul, vecdot, matvec and vecmat.
#pragma once

#include "stack.hpp"

namespace ozblas::loops {

// `entry` is the field of the ufunc that holds the function through which Python calls it.
void bind_ufunc(Routine routine, PyObject* ufunc, void** entry);

// Puts our loops in for the types that have a rule, and NumPy's back for the others.
void update_ufuncs();

}  // namespace ozblas::loops
