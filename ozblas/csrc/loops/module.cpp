// _ozblas_loops: what interposer/_capture/_numpy_loops.py cannot do in Python. The headers document each function.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "../hooks/counts.h"
#include "functions.hpp"
#include "ufuncs.hpp"

namespace nb = nanobind;
using namespace ozblas;
using namespace ozblas::loops;

namespace {

// A context manager that closes even when an interrupt is waiting. Ctrl-C during a block's last product is
// raised at the next Python instruction, which would be the first one of an __exit__ written in Python.
struct BlockGuard {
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

// Python holds these structures by their addresses.
using Address = std::uintptr_t;
template <class T> T* at(Address address) { return reinterpret_cast<T*>(address); }

Address new_rule(i64 min_size, i64 least_side, i64 least_volume, i64 small_volume, i64 thin_side, int kernel, int threads,
                 bool counted, char kind, int bytes, int type) {
    name_counts(type);
    return reinterpret_cast<Address>(
        new Rule{min_size, least_side, least_volume, small_volume, thin_side, kernel, threads, counted, kind, bytes, type});
}

void redirect(const std::array<Address, numpy::kTypes>& addresses, nb::handle handler) {
    if (!handler.is_none()) set_handler(handler.ptr());
    for (int type = 0; type < numpy::kTypes; ++type) rules[type] = at<Rule>(addresses[type]);
    update_ufuncs();
    update_functions();
}

}  // namespace

NB_MODULE(_ozblas_loops, module) {
    module.attr("INTERFACE") = 1;  // matches _INTERFACE in interposer/_capture/_numpy_loops.py
    module.def("set_tables", [](Address arrays, Address ufuncs) { numpy::array_table = at<void*>(arrays), numpy::ufunc_table = at<void*>(ufuncs); });
    module.def("bind_ufunc", [](int routine, nb::handle ufunc, Address entry) { bind_ufunc(Routine(routine), ufunc.ptr(), at<void*>(entry)); });
    module.def("bind_function", [](int routine, bool is_method, Address definition, bool reports_errors) {
        return bind_function(Routine(routine), is_method, at<PyMethodDef>(definition), reports_errors);
    });
    module.def("set_services", [](Address services, Address threads) { set_services(at<Services>(services), at<int>(threads)); });
    module.def("new_rule", new_rule);
    module.def("redirect", redirect, nb::arg(), nb::arg().none());
    module.def("set_own_calls", set_own_calls);
    module.def("take_counts", hooks::take_counts);
    module.def("clear_counts", hooks::clear_counts);
    nb::class_<BlockGuard>(module, "Guard")
        .def(nb::init<nb::callable, nb::callable>())
        .def("__enter__", [](const BlockGuard& guard) { return guard.open(); })
        .def("__exit__", &BlockGuard::exit);
}
