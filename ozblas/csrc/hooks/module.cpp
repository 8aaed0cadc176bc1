// _ozblas_hooks: what ozblas.interposer and _ozblas_host cannot do in Python. The headers document each function.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "callback.h"
#include "copies.h"
#include "hooks.h"
#include "slots.h"
#include "tallies.h"

namespace nb = nanobind;
using namespace ozblas;
using namespace ozblas::hooks;

namespace {

nb::object memory(Word start, Py_ssize_t bytes) {
    PyObject* view = PyMemoryView_FromMemory(reinterpret_cast<char*>(start), bytes, PyBUF_WRITE);
    if (!view) throw nb::python_error();
    return nb::steal(view);
}

// Python holds our structures by their addresses. None is ever freed.
template <class T> T* at(Word address) { return reinterpret_cast<T*>(address); }
template <class T> Word kept(const T& value) { return reinterpret_cast<Word>(new T(value)); }

Type type_named(char letter) { return static_cast<Type>(std::string("sdcz").find(letter)); }

void define_hooks(nb::module_& module) {
    module.def("bind_blas", [](const std::string& name, Word original, char type, const std::string& op, bool cblas,
                               bool wide, bool inner) {
        return bind(name, original, {op_named(op), type_named(type), cblas, wide, ""}, inner, false);
    });
    module.def("bind_driver", [](const std::string& name, Word original, const std::string& signature, bool wide, bool bridged) {
        return bind(name, original, {Op::driver, type_named(name[0]), false, wide, signature}, false, bridged);
    });
    module.def("address", address);
    module.def("set_copy", [](int hook, Word copy, Word inside) { set_copy(hook, at<Copy>(copy), inside); });
    module.def("set_handlers", [](nb::tuple handlers, unsigned long main_thread) { set_handlers(handlers.ptr(), main_thread); });
    module.def(
        "run_audited", [](int hook, Word frame, bool native) { return static_cast<int>(run_audited(hook, *at<Frame>(frame), native)); },
        nb::call_guard<nb::gil_scoped_release>());
}

void define_copies(nb::module_& module) {
    module.def("new_copy", [](bool pinned, bool wide, bool for_guests, int callers) {
        return kept(Copy{pinned, wide, for_guests, Buffers::make(callers), {}, {}});
    });
    module.def("set_kernel", [](Word copy, char letter, const std::string& op, Word routine) {
        const int type = static_cast<int>(type_named(letter));
        (op == "laswp" ? at<Copy>(copy)->laswp : at<Copy>(copy)->kernels[static_cast<int>(op_named(op))])[type] = routine;
    });
    module.def("can_pin", can_pin);
    module.def("aligned_kernel", aligned_kernel);
    module.def("mmap_for_copy", mmap_for_copy);
    module.def("getenv_for_copy", getenv_for_copy);
    module.def("ilaenv_for_copy", ilaenv_for_copy);
}

void define_policies(nb::module_& module) {
    module.def("new_policy", [](i64 min_size, i64 inner_side, i64 inner_volume, i64 small_volume, i64 thin_side,
                                i64 block_size, int kernel, int threads, bool exact, bool audit, bool bridge) {
        return kept(Policy{min_size, inner_side, inner_volume, small_volume, thin_side, block_size, kernel, threads, exact, audit, bridge});
    });
    module.def("set_shared_policy", [](Word policy) { set_shared_policy(at<Policy>(policy)); });
    module.def("set_thread_policy", [](Word policy, bool lasting) { set_thread_policy(at<Policy>(policy), lasting); });
    module.def("expire_thread_policies", expire_thread_policies);
    module.def("set_own_calls", set_own_calls);
    module.def("set_audit_turns", set_audit_turns);
    module.def("set_services", [](Word services, Word threads) { set_services(at<Services>(services), at<int>(threads)); });
}

}  // namespace

NB_MODULE(_ozblas_hooks, module) {
    module.attr("INTERFACE") = 3;  // matches _INTERFACE in _ozblas_host/hooks.py
    define_hooks(module);
    define_copies(module);
    define_policies(module);
    module.def("find_slots", find_slots);
    module.def("find_slots_into", find_slots_into);
    module.def("loaded_libraries", loaded_libraries);
    module.def("write_slots", [](nb::bytes writes) {
        write_slots(reinterpret_cast<const SlotWrite*>(writes.c_str()), writes.size() / sizeof(SlotWrite));
    });
    module.def("take_counts", take_counts);
    module.def("clear_counts", clear_counts);
    module.def("bind_tally", bind_tally);
    module.def("take_tallies", take_tallies);
    module.def("memory", memory);
}
