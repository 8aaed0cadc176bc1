// The crossing from a hook into Python, which no exception may cross on the way back.
#pragma once

#include <Python.h>

#include "hooks.h"

namespace ozblas::hooks {

// handler(hook, address of the frame) returns None to leave the call to the original routine, or a list of
// (array, value) to be stored. They are stored here, where no signal handler can run between two of them,
// so a call's results are written either all or not at all.
void set_handler(PyObject* handler, unsigned long main_thread);

// Whether the handler did the call's work. Any thread may call it, with or without the GIL.
bool call_python(int hook, Frame& frame);

}  // namespace ozblas::hooks
