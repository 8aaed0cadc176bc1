// Stands in for dot, ndarray.dot, inner and vdot. They are not ufuncs, so we exchange the C function in each one's
// method table, and do here what NumPy does around its loop.
#pragma once

#include "stack.hpp"

namespace ozblas::loops {

// `is_method` marks ndarray.dot. `reports_errors` says whether this NumPy warns of an overflow in the function.
// Returns false if the function takes its arguments in a way that we do not know.
bool bind_function(Routine routine, bool is_method, PyMethodDef* definition, bool reports_errors);

// Puts our functions in if any type has a rule, and NumPy's back if none has.
void update_functions();

}  // namespace ozblas::loops
