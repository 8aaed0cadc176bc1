// _ozblas_hooks: what ozblas.interposer cannot do in Python. The headers document each function.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/unordered_set.h>
#include <nanobind/stl/vector.h>

#include "callback.h"
#include "counts.h"
#include "hooks.h"
#include "slots.h"

namespace nb = nanobind;
using namespace ozblas::hooks;

namespace {

// A context manager that closes even when an interrupt is waiting. Ctrl-C during a block's last product is
// raised at the next Python instruction, which would be the first one of an __exit__ written in Python.
struct Guard {
    nb::callable open, close;

    void exit(const nb::args&) const {
        try {
            close();
        } catch (const nb::python_error&) {
            close();
            throw;
        }
    }
};

nb::object memory(Word start, Py_ssize_t bytes) {
    PyObject* view = PyMemoryView_FromMemory(reinterpret_cast<char*>(start), bytes, PyBUF_WRITE);
    if (!view) throw nb::python_error();
    return nb::steal(view);
}

}  // namespace

NB_MODULE(_ozblas_hooks, module) {
    module.def("find_slots", find_slots);
    module.def("write_slot", write_slot);
    module.def("bind", [](Word original, std::vector<int> dimensions, int lwork, bool by_value, bool wide) {
        return bind(original, Signature{std::move(dimensions), lwork, by_value, wide});
    });
    module.def("address", address);
    module.def("set_threshold", set_threshold);
    module.def("set_handler", [](nb::callable handler, unsigned long main_thread) {
        set_handler(handler.ptr(), main_thread);
    });
    module.def("take_counts", take_counts);
    module.def("clear_counts", clear_counts);
    module.def("memory", memory);
    nb::class_<Guard>(module, "Guard")
        .def(nb::init<nb::callable, nb::callable>())
        .def("__enter__", [](const Guard& guard) { return guard.open(); })
        .def("__exit__", &Guard::exit);
}
