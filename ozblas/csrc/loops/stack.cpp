// This file uses no destructors: at exit, Python ends a daemon thread by unwinding it without the GIL.
#include "stack.hpp"

#include <algorithm>
#include <cfenv>
#include <chrono>
#include <utility>

#include "../hooks/counts.h"

namespace ozblas::loops {
namespace {

using hooks::Outcome;

PyObject* handler = nullptr;
const Services* services = nullptr;
const int* core_threads = nullptr;
int counted_as[kRoutines][numpy::kTypes];

thread_local struct {
    bool own_calls;
    PyObject* error;
} thread;
// How many threads have an error. It spares most calls a look at `thread`, which is slow on some systems.
std::atomic<int> errors{0};

void count(const Rule& rule, Routine routine, const Sides& x, Outcome outcome, u64 nanoseconds) {
    const u64 operations = u64{rule.kind == 'c' ? 8u : 2u} * x.m * x.n * x.k;
    hooks::Work work{operations, x.m > 1 && x.n > 1 ? operations : 0, outcome == Outcome::emulated ? operations : 0, nanoseconds};
    for (Index i = 0; i < x.count; ++i, work.nanoseconds = 0)
        hooks::count(counted_as[routine][rule.type], {x.m, x.n, x.k}, outcome, work);
}

bool conjugates(const Rule& rule, Routine routine) {
    return rule.kind == 'c' && (routine == kVecdot || routine == kVecmat || routine == kVdot);
}

// Returns false if the products are too large for the core's rounding, or lie in a way that it cannot address.
bool round_here(const Rule& rule, const Stack& x) {
    const auto [matrices, m, n, k] = x.sides;
    const double size = (rule.kind == 'c' ? 4.0 : 1.0) * m * n * k;
    if (!services || (size > rule.small_volume && std::min({m, n, k}) > rule.thin_side)) return false;
    const int shift = __builtin_ctz(rule.bytes);
    for (const Matrices* each : {&x.a, &x.b, &x.c})
        if ((each->steps[1] | each->steps[2]) & (rule.bytes - 1)) return false;
    const auto matrix = [&](const Matrices& y, Index i, int rows, bool conjugate) {
        return Matrix{y.data + i * y.steps[0], y.steps[rows] >> shift, y.steps[3 - rows] >> shift, conjugate};
    };
    const Type type = rule.kind == 'c' ? (rule.bytes == 8 ? Type::c : Type::z) : (rule.bytes == 4 ? Type::s : Type::d);
    const int threads = size < 1 << 14 ? 1 : rule.threads ? rule.threads : *core_threads;

    const bool timed = size * matrices > 1 << 12;  // reading the clock takes longer than a tiny product
    const auto now = [&] { return timed ? std::chrono::steady_clock::now() : std::chrono::steady_clock::time_point{}; };
    const auto start = now();
    for (Index i = 0; i < matrices; ++i) {
        const Matrix a = matrix(x.a, i, 1, conjugates(rule, x.routine)), b = matrix(x.b, i, 2, false);
        services->rounded(rule.kernel, threads, {type, m, n, k, a, b, matrix(x.c, i, 1, false), {1, 0}, {0, 0}, 0});
    }
    count(rule, x.routine, x.sides, Outcome::emulated, std::chrono::nanoseconds(now() - start).count());
    return true;
}

PyObject* view(const Rule& rule, const Matrices& x, Index count, Index rows, Index columns, int flags) {
    const Index shape[3] = {count, rows, columns};
    return numpy::new_array(numpy::array_type(), nullptr, rule.type, 3, shape, x.steps, x.data, flags);
}

// Keeps the current exception for with_handlers_error. It also stays raised, which stops NumPy from copying
// an unfinished result over the caller's array.
void keep_error() {
    PyObject *type, *error, *traceback;
    PyErr_Fetch(&type, &error, &traceback);
    PyErr_NormalizeException(&type, &error, &traceback);
    // The frames of a traceback hold views of the caller's memory, which may be freed before they are shown.
    Py_XDECREF(traceback);
    PyException_SetTraceback(error, Py_None);
    PyException_SetContext(error, nullptr);
    Py_INCREF(error);
    thread.error = error, ++errors;
    PyErr_Restore(type, error, nullptr);
}

bool call_handler(const Rule& rule, const Stack& x) {
    if (!Py_IsInitialized()) return false;
    // NumPy turns the floating-point flags into warnings, so the handler may neither raise nor clear any.
    std::fenv_t environment;
    std::fegetenv(&environment);
    const bool own_calls = set_own_calls(true);
    const PyGILState_STATE gil = PyGILState_Ensure();

    const auto [matrices, m, n, k] = x.sides;
    PyObject* const function = handler;
    Py_INCREF(function);
    PyObject* const answer = PyObject_CallFunction(
        function, "sNNNi", kRoutineNames[x.routine], view(rule, x.a, matrices, m, k, 0), view(rule, x.b, matrices, k, n, 0),
        view(rule, x.c, matrices, m, n, numpy::kWriteable), int{conjugates(rule, x.routine)});
    const bool declined = answer == Py_False;
    Py_XDECREF(answer);
    Py_DECREF(function);
    if (!answer) keep_error();

    PyGILState_Release(gil);
    set_own_calls(own_calls);
    std::fesetenv(&environment);
    return !declined;
}

}  // namespace

bool is_taken(const Rule& rule, Routine routine, const Sides& x) {
    const Index least = std::min({x.m, x.n, x.k});
    if (least == 0 || x.count == 0) return false;
    const bool large = least >= rule.least_side && std::max({x.m, x.n, x.k}) >= rule.min_size &&
                       1.0 * x.m * x.n * x.k >= rule.least_volume;
    if (!(large || rule.counted) || thread.own_calls) return false;
    if (!large) count(rule, routine, x, Outcome::small, 0);
    return large;
}

bool compute(const Rule& rule, const Stack& stack) { return round_here(rule, stack) || call_handler(rule, stack); }

bool handler_failed() { return errors.load(std::memory_order_relaxed) && thread.error; }

PyObject* with_handlers_error(PyObject* result) {
    if (!handler_failed()) return result;
    PyObject* const error = std::exchange(thread.error, nullptr);
    --errors;
    PyErr_Clear();
    Py_XDECREF(result);
    PyErr_SetObject(PyExceptionInstance_Class(error), error);
    Py_DECREF(error);
    return nullptr;
}

void set_handler(PyObject* function) {
    Py_INCREF(function);
    PyObject* const before = std::exchange(handler, function);
    Py_XDECREF(before);
}

void set_services(const Services* core, const int* threads) { core_threads = threads, services = core; }

bool set_own_calls(bool own) { return std::exchange(thread.own_calls, own); }

void name_counts(int type) {
    for (int routine = 0; routine < kRoutines; ++routine)
        counted_as[routine][type] = hooks::routine_number(kRoutineNames[routine] + (' ' + std::to_string(type)));
}

}  // namespace ozblas::loops
