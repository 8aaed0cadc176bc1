#include "ufuncs.hpp"

#include <array>
#include <utility>

#include "../hooks/float_flags.h"

namespace ozblas::loops {
namespace {

constexpr int kUfuncs = kVecmat + 1;
using Entry = PyObject* (*)(PyObject*, PyObject* const*, size_t, PyObject*);

struct Ufunc {
    PyObject* object;  // null if this NumPy lacks it
    Entry *entry, original_entry;
    // An original is kept after it has been put back, for the calls that are still on their way to ours.
    numpy::Loop originals[numpy::kTypes];
    bool replaced[numpy::kTypes];
} ufuncs[kUfuncs];

// NumPy lists the sizes in the order in which its signature first names them, and then each operand's steps.
Stack as_stack(Routine routine, char** x, const Index* size, const Index* step) {
    const auto matrices = [&](int i, Index down, Index across) { return Matrices{x[i], {step[i], down, across}}; };
    switch (routine) {
    case kMatmul:
        return {routine, {size[0], size[1], size[3], size[2]},
                matrices(0, step[3], step[4]), matrices(1, step[5], step[6]), matrices(2, step[7], step[8])};
    case kVecdot:
        return {routine, {size[0], 1, 1, size[1]}, matrices(0, 0, step[3]), matrices(1, step[4], 0), matrices(2, 0, 0)};
    case kMatvec:
        return {routine, {size[0], size[1], 1, size[2]},
                matrices(0, step[3], step[4]), matrices(1, step[5], 0), matrices(2, step[6], 0)};
    default:
        return {routine, {size[0], 1, size[2], size[1]},
                matrices(0, 0, step[3]), matrices(1, step[4], step[5]), matrices(2, 0, step[6])};
    }
}

[[gnu::noinline]] void run(char** operands, const Index* sizes, const Index* steps, void* data, Routine routine, int type) {
    if (handler_failed()) return;
    const Rule* const rule = rules[type].load(std::memory_order_acquire);
    const Stack stack = as_stack(routine, operands, sizes, steps);
    if (!rule || !is_taken(*rule, routine, stack.sides) || !compute(*rule, stack))
        return ufuncs[routine].originals[type](operands, sizes, steps, data);
    if (const int errors = handler_failed() ? 0 : float_errors(*rule, stack))
        hooks::raise_float_flags(errors & numpy::kOverflow, errors & numpy::kInvalid);
}

// NumPy does not tell a loop which one it is, so each ufunc and type has its own.
template <int Number> void loop(char** operands, const Index* sizes, const Index* steps, void* data) {
    run(operands, sizes, steps, data, Routine(Number / numpy::kTypes), Number % numpy::kTypes);
}

template <int... Number> constexpr auto all_loops(std::integer_sequence<int, Number...>) { return std::array{loop<Number>...}; }

constexpr auto kLoops = all_loops(std::make_integer_sequence<int, kUfuncs * numpy::kTypes>());

// NumPy does not expect a loop over numbers to fail, so the handler's exception is raised here, around the whole call.
template <int Which> PyObject* enter(PyObject* ufunc, PyObject* const* arguments, size_t count, PyObject* names) {
    return with_handlers_error(ufuncs[Which].original_entry(ufunc, arguments, count, names));
}

constexpr Entry kEntries[kUfuncs] = {enter<0>, enter<1>, enter<2>, enter<3>};

}  // namespace

void bind_ufunc(Routine routine, PyObject* object, void** entry) {
    Ufunc& ufunc = ufuncs[routine];
    if (ufunc.object) return;
    Py_INCREF(object);
    ufunc.object = object, ufunc.entry = reinterpret_cast<Entry*>(entry), ufunc.original_entry = *ufunc.entry;
}

void update_ufuncs() {
    for (int routine = 0; routine < kUfuncs; ++routine) {
        Ufunc& ufunc = ufuncs[routine];
        if (!ufunc.object) continue;
        bool any = false;
        for (int type = 0; type < numpy::kTypes; ++type) {
            const bool wanted = rules[type].load();
            if (wanted && !ufunc.replaced[type]) {
                ufunc.originals[type] = numpy::replace_loop(ufunc.object, type, kLoops[routine * numpy::kTypes + type]);
                ufunc.replaced[type] = ufunc.originals[type];
            } else if (!wanted && std::exchange(ufunc.replaced[type], false)) {
                numpy::replace_loop(ufunc.object, type, ufunc.originals[type]);
            }
            any |= wanted;
        }
        *ufunc.entry = any ? kEntries[routine] : ufunc.original_entry;
    }
}

}  // namespace ozblas::loops
