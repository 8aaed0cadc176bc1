// The few parts of NumPy's binary interface that we use. They are the same in NumPy 1 and 2, and
// interposer/_capture/_numpy_layout.py refuses any other version of that interface.
#pragma once

#include <Python.h>

namespace ozblas::loops::numpy {

using Index = Py_ssize_t;
using Loop = void (*)(char** operands, const Index* sizes, const Index* steps, void* data);

constexpr int kTypes = 24;  // the numbers of the built-in types run up to float16's, which is 23
constexpr int kMostDimensions = 32;
constexpr int kContiguous = 0x1, kAligned = 0x100, kWriteable = 0x400;
constexpr int kOverflow = 2, kInvalid = 8;

// The first fields of a dtype.
struct Dtype {
    PyObject head;
    PyTypeObject* scalar_type;
    char kind, letter, byte_order, unused;
    int number;
};

// The first fields of an ndarray.
struct Array {
    PyObject head;
    char* data;
    int dimensions;
    Index *shape, *strides;
    PyObject* base;
    Dtype* dtype;
    int flags;
};

inline Array& fields(PyObject* array) { return *reinterpret_cast<Array*>(array); }

// NumPy's two tables of functions. Each function below has NumPy's name for it in its comment.
inline void **array_table, **ufunc_table;

template <class Result, class... Arguments> Result call(void* function, Arguments... arguments) {
    return reinterpret_cast<Result (*)(Arguments...)>(function)(arguments...);
}

inline PyTypeObject* array_type() { return static_cast<PyTypeObject*>(array_table[2]); }

inline bool is_array(PyObject* x) { return PyObject_TypeCheck(x, array_type()); }

// PyArray_FromAny, with PyArray_DescrFromType. A negative `type` keeps the type that x has.
inline PyObject* as_array(PyObject* x, int type, int flags) {
    Dtype* const dtype = type < 0 ? nullptr : call<Dtype*>(array_table[45], type);
    return call<PyObject*>(array_table[69], x, dtype, 0, 0, flags, static_cast<PyObject*>(nullptr));
}

// PyArray_New. Without `data` the array gets memory of its own, in C order.
inline PyObject* new_array(PyTypeObject* subclass, PyObject* parent, int type, int dimensions, const Index* shape,
                           const Index* strides = nullptr, void* data = nullptr, int flags = 0) {
    return call<PyObject*>(array_table[93], subclass, dimensions, shape, type, strides, data, 0, flags, parent);
}

// PyArray_Return: takes the reference, and turns an array without dimensions into a scalar.
inline PyObject* as_result(PyObject* array) { return call<PyObject*>(array_table[76], array); }

// PyArray_GetPriority
inline double priority(PyObject* array) { return call<double>(array_table[97], array, 0.0); }

// PyArray_PromoteTypes, for two numeric types, which cannot fail.
inline int common_type(Dtype* a, Dtype* b) {
    if (a->number == b->number) return a->number;
    Dtype* const common = call<Dtype*>(array_table[271], a, b);
    const int number = common->number;
    Py_DECREF(&common->head);
    return number;
}

// PyUFunc_ReplaceLoopBySignature. Returns the loop that was there, or null if there is none for this type.
inline Loop replace_loop(PyObject* ufunc, int type, Loop loop) {
    const int signature[3] = {type, type, type};
    Loop before = nullptr;
    return call<int>(ufunc_table[30], ufunc, loop, signature + 0, &before) == 0 ? before : nullptr;
}

// PyUFunc_GiveFloatingpointErrors, from NumPy 2. It warns or raises as numpy.seterr says, and returns false if it raised.
inline bool report_errors(const char* name, int errors) { return call<int>(ufunc_table[46], name, errors) == 0; }

}  // namespace ozblas::loops::numpy
