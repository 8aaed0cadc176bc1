// This file uses no destructors: at exit, Python ends a daemon thread by unwinding it without the GIL.
#include "callback.h"

#include <cfenv>

namespace ozblas::hooks {
namespace {

PyObject* handler = nullptr;
unsigned long main_thread = 0;

int raise_now(void* pending) {
    auto* error = static_cast<PyObject*>(pending);
    PyErr_SetObject(PyExceptionInstance_Class(error), error);
    Py_DECREF(error);
    return -1;
}

// Holds the current exception, typically KeyboardInterrupt, until this thread next runs Python code.
void raise_later() {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    // The frames of a traceback hold views of the caller's memory, which may be freed before they are shown.
    Py_XDECREF(traceback);
    PyException_SetTraceback(error, Py_None);
    PyException_SetContext(error, nullptr);
    const unsigned long thread = PyThread_get_thread_ident();
    if (thread != main_thread || Py_AddPendingCall(raise_now, error) != 0) {
        PyThreadState_SetAsyncExc(thread, type);
        Py_DECREF(error);
    }
    Py_DECREF(type);
}

bool store(PyObject* results) {
    if (!PyList_Check(results)) return false;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(results); ++i) {
        PyObject *array, *value;
        if (!PyArg_ParseTuple(PyList_GET_ITEM(results, i), "OO", &array, &value)) return false;
        if (PyObject_SetItem(array, Py_Ellipsis, value) != 0) return false;
    }
    return true;
}

}  // namespace

void set_handler(PyObject* function, unsigned long thread) {
    Py_INCREF(function);  // kept for good: another thread may be running the previous one
    handler = function;
    main_thread = thread;
}

bool call_python(int hook, Frame& frame) {
    if (!handler || !Py_IsInitialized()) return false;
    // NumPy turns the floating-point flags into warnings and errors, so ours must not leak into them.
    std::fenv_t environment;
    std::feholdexcept(&environment);
    const PyGILState_STATE gil = PyGILState_Ensure();

    PyObject* results = PyObject_CallFunction(handler, "in", hook, reinterpret_cast<Py_ssize_t>(&frame));
    const bool done = results && store(results);
    if (PyErr_Occurred()) raise_later();
    Py_XDECREF(results);

    PyGILState_Release(gil);
    std::fesetenv(&environment);
    std::feraiseexcept((frame.overflow ? FE_OVERFLOW : 0) | (frame.invalid ? FE_INVALID : 0));
    return done;
}

}  // namespace ozblas::hooks
