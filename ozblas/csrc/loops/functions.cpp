// This file uses no destructors, for the reason given in stack.cpp.
#include "functions.hpp"

#include <algorithm>
#include <cstring>
#include <iterator>

namespace ozblas::loops {
namespace {

using numpy::Array;
using numpy::fields;

struct Function {
    Routine routine;
    bool is_method, reports_errors;
    PyMethodDef* definition;
    PyCFunction original, ours;
} functions[4];

// A product's shapes, as far as they are known before the operands are converted.
struct Shapes {
    Sides sides;
    int dimensions;
    Index result[2 * numpy::kMostDimensions];
};

// Returns false if NumPy would refuse the operands, or multiply entry by entry.
bool find_shapes(Routine routine, const Array& a, const Array& b, Shapes& x) {
    if (std::min(a.dimensions, b.dimensions) == 0 || a.dimensions + b.dimensions > numpy::kMostDimensions) return false;
    x.dimensions = 0;
    const auto size = [&](const Array& y, int first, int end) {
        Index product = 1;
        for (int axis = first; axis < end; ++axis) product *= x.result[x.dimensions++] = y.shape[axis];
        return product;
    };
    if (routine == kVdot) {
        x.sides = {1, 1, 1, size(a, 0, a.dimensions)};
        const bool match = x.sides.k == size(b, 0, b.dimensions);
        return x.dimensions = 0, match;
    }
    // dot sums over b's last axis but one, and the axes before that make a stack. inner sums over its last.
    const int last = b.dimensions - 1, summed = routine == kDot && last > 0 ? last - 1 : last;
    const Index m = size(a, 0, a.dimensions - 1), before = size(b, 0, summed), after = size(b, summed + 1, last + 1);
    const Index k = b.shape[summed];
    x.sides = routine == kDot ? Sides{before, m, after, k} : Sides{1, m, before, k};
    return k == a.shape[a.dimensions - 1];
}

// The operands have the rule's type. One with more axes than a matrix has, or for vdot than a vector, is contiguous.
Stack as_stack(Routine routine, const Sides& x, Index bytes, const Array& a, const Array& b, char* result) {
    const auto rows_of = [&](const Array& y) {
        const bool flat = y.dimensions > (routine == kVdot ? 1 : 2);
        const Index across = flat ? bytes : y.strides[y.dimensions - 1];
        return Matrices{y.data, {0, flat || y.dimensions == 1 ? x.k * across : y.strides[0], across}};
    };
    Matrices right = rows_of(b);
    if (routine != kDot || b.dimensions == 1) std::swap(right.steps[1], right.steps[2]);
    else if (b.dimensions > 2) right = {b.data, {x.k * x.n * bytes, x.n * bytes, bytes}};
    return {routine, x, rows_of(a), right, {result, {x.n * bytes, x.count * x.n * bytes, bytes}}};
}

// Whether dot would accept this `out`.
bool fits(PyObject* out, int type, const Shapes& shapes) {
    if (!numpy::is_array(out)) return false;
    const Array& x = fields(out);
    constexpr int kNeeded = numpy::kContiguous | numpy::kAligned | numpy::kWriteable;
    return x.dtype->number == type && (x.dtype->byte_order == '=' || x.dtype->byte_order == '|') &&
           (x.flags & kNeeded) == kNeeded && x.dimensions == shapes.dimensions && std::equal(x.shape, x.shape + x.dimensions, shapes.result);
}

// The result belongs to the subclass of the operand with the higher priority.
PyObject* new_result(PyObject* a, PyObject* b, bool plain, int type, const Shapes& shapes) {
    PyObject* const parent = plain ? nullptr : Py_TYPE(a) != Py_TYPE(b) && numpy::priority(b) > numpy::priority(a) ? b : a;
    return numpy::new_array(parent ? Py_TYPE(parent) : numpy::array_type(), parent, type, shapes.dimensions, shapes.result);
}

// Returns null, with no exception raised, if the handler declines.
PyObject* multiply(const Function& function, const Rule& rule, const Shapes& shapes, PyObject* a, PyObject* b, PyObject* out, int type) {
    const Routine routine = function.routine;
    const auto converted = [&](PyObject* x) {
        const bool flat = fields(x).dimensions > (routine == kVdot ? 1 : 2);
        return numpy::as_array(x, type, numpy::kAligned | (flat ? numpy::kContiguous : 0));
    };
    PyObject* const left = converted(a);
    PyObject* const right = left ? converted(b) : nullptr;
    // `out` is filled only at the end, because it may be an operand too.
    PyObject* const result = right ? new_result(a, b, out || routine == kVdot, type, shapes) : nullptr;
    PyObject* answer = nullptr;
    if (result) {
        const Sides& x = shapes.sides;
        const Stack stack = as_stack(routine, x, rule.bytes, fields(left), fields(right), fields(result).data);
        PyThreadState* const thread = 1.0 * x.count * x.m * x.n * x.k > 1 << 12 ? PyEval_SaveThread() : nullptr;
        const bool done = compute(rule, stack) && !handler_failed();
        const int errors = done && function.reports_errors ? float_errors(rule, stack) : 0;
        if (thread) PyEval_RestoreThread(thread);
        if (done && out) std::memcpy(fields(out).data, stack.c.data, x.count * x.m * x.n * rule.bytes);
        if (done && (!errors || numpy::report_errors("dot", errors))) Py_INCREF(answer = out ? out : result);
    }
    Py_XDECREF(result);
    Py_XDECREF(right);
    Py_XDECREF(left);
    return with_handlers_error(answer ? numpy::as_result(answer) : nullptr);
}

bool is_number(const numpy::Dtype& dtype) {
    return dtype.number >= 0 && dtype.number < numpy::kTypes && std::strchr("biufc", dtype.kind);
}

PyObject* take_arrays(const Function& function, PyObject* a, PyObject* b, PyObject* out) {
    if (!is_number(*fields(a).dtype) || !is_number(*fields(b).dtype)) return nullptr;
    const int type = numpy::common_type(fields(b).dtype, fields(a).dtype);
    const Rule* const rule = rules[type].load(std::memory_order_acquire);
    Shapes shapes;
    if (!rule || !find_shapes(function.routine, fields(a), fields(b), shapes) || (out && !fits(out, type, shapes))) return nullptr;
    return is_taken(*rule, function.routine, shapes.sides) ? multiply(function, *rule, shapes, a, b, out, type) : nullptr;
}

// A call's arguments, however Python passed them.
struct Arguments {
    const Function& function;
    PyObject* values[3] = {};  // a, b and out
    int positional = 0;
    bool understood = true;

    Arguments(const Function& called, PyObject* self) : function(called) {
        if (function.is_method) values[positional++] = self;
    }
    void set(int place, PyObject* value) {
        understood &= place < (function.routine == kDot ? 3 : 2) && !values[place];
        if (understood) values[place] = value;
    }
    void add(PyObject* value) { set(positional++, value); }
    void add(PyObject* name, PyObject* value) {
        const auto is = [&](const char* text) { return PyUnicode_Check(name) && PyUnicode_CompareWithASCIIString(name, text) == 0; };
        set(function.routine != kDot ? 3 : is("out") ? 2 : is("b") ? 1 : is("a") ? 0 : 3, value);
    }

    // Returns null, with no exception raised, to leave the call to NumPy.
    PyObject* take() const {
        PyObject *const a = values[0], *const b = values[1], *const out = values[2] == Py_None ? nullptr : values[2];
        if (!understood || !a || !b) return nullptr;
        if (numpy::is_array(a) && numpy::is_array(b)) return take_arrays(function, a, b, out);
        if (PyFloat_Check(a) || PyFloat_Check(b) || PyLong_Check(a) || PyLong_Check(b)) return nullptr;
        PyObject* const left = numpy::as_array(a, -1, 0);
        PyObject* const right = left ? numpy::as_array(b, -1, 0) : nullptr;
        if (!right && PyErr_ExceptionMatches(PyExc_Exception)) PyErr_Clear();  // NumPy will say what is wrong
        PyObject* const result = right ? take_arrays(function, left, right, out) : nullptr;
        Py_XDECREF(right);
        Py_XDECREF(left);
        return result;
    }

    template <class... Passed> PyObject* take_or_pass(Passed... passed) const {
        PyObject* const result = take();
        if (result || PyErr_Occurred()) return result;
        return numpy::call<PyObject*>(reinterpret_cast<void*>(function.original), passed...);
    }
};

// `Names` is the type of the keyword arguments, or nothing for a function that takes none.
template <int Which, class... Names> PyObject* from_vector(PyObject* self, PyObject* const* values, Py_ssize_t count, Names... names) {
    Arguments arguments(functions[Which], self);
    for (Py_ssize_t i = 0; i < count; ++i) arguments.add(values[i]);
    for (PyObject* tuple : std::initializer_list<PyObject*>{names...})
        for (Py_ssize_t i = 0; tuple && i < PyTuple_Size(tuple); ++i) arguments.add(PyTuple_GetItem(tuple, i), values[count + i]);
    return arguments.take_or_pass(self, values, count, names...);
}

// NumPy 1.24 passes a tuple and a dictionary.
template <int Which, class... Names> PyObject* from_tuple(PyObject* self, PyObject* values, Names... names) {
    Arguments arguments(functions[Which], self);
    for (Py_ssize_t i = 0; i < PyTuple_Size(values); ++i) arguments.add(PyTuple_GetItem(values, i));
    for (PyObject* dictionary : std::initializer_list<PyObject*>{names...}) {
        PyObject *name, *value;
        for (Py_ssize_t at = 0; dictionary && PyDict_Next(dictionary, &at, &name, &value);) arguments.add(name, value);
    }
    return arguments.take_or_pass(self, values, names...);
}

template <int Which> void* stand_in(int flags) {
    switch (flags) {
    case METH_FASTCALL: return reinterpret_cast<void*>(&from_vector<Which>);
    case METH_FASTCALL | METH_KEYWORDS: return reinterpret_cast<void*>(&from_vector<Which, PyObject*>);
    case METH_VARARGS: return reinterpret_cast<void*>(&from_tuple<Which>);
    case METH_VARARGS | METH_KEYWORDS: return reinterpret_cast<void*>(&from_tuple<Which, PyObject*>);
    default: return nullptr;
    }
}

}  // namespace

bool bind_function(Routine routine, bool is_method, PyMethodDef* definition, bool reports_errors) {
    const int which = is_method ? 3 : routine - kDot;
    if (functions[which].definition) return true;
    constexpr void* (*kStandIns[])(int) = {stand_in<0>, stand_in<1>, stand_in<2>, stand_in<3>};
    const auto ours = reinterpret_cast<PyCFunction>(kStandIns[which](definition->ml_flags));
    if (ours) functions[which] = {routine, is_method, reports_errors, definition, definition->ml_meth, ours};
    return ours;
}

void update_functions() {
    const bool any = std::any_of(std::begin(rules), std::end(rules), [](const auto& rule) { return rule.load(); });
    for (const Function& function : functions)
        if (function.definition) function.definition->ml_meth = any ? function.ours : function.original;
}

}  // namespace ozblas::loops
