// What the functions of _ozblas_core share: they unpack arrays, release the GIL and run a stage.
// Their callers, in ozblas/backends/native, answer for shapes and types.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/tuple.h>

#include <chrono>
#include <thread>
#include <tuple>

#include "views.hpp"

namespace nb = nanobind;

// The build of the table `name` for a call's kernel.
#ifdef __x86_64__
#define OZ_TABLE(call, name) (call).choose(portable_##name, &avx2_##name, &avx512_##name)
#else
#define OZ_TABLE(call, name) portable_##name
#endif

namespace ozblas {

using Array = nb::handle;
using BandTuple = std::tuple<i64, i64>;
using UpdateTuple = std::tuple<Array, double, double, double, bool, i64, i64>;

// One call: it holds the arrays' buffers, and the threads.
class Call {
public:
    Call(int kernel, int threads) : entry_(kKernels[kernel]), team_(threads, interrupted) {}
    ~Call() {
        while (held_) PyBuffer_Release(&buffers_[--held_]);
    }

    // An array of up to three dimensions, or None for an empty view.
    template <class T> View<T> view(Array array) {
        if (array.is_none()) return {};
        Py_buffer& buffer = buffers_[held_];
        if (PyObject_GetBuffer(array.ptr(), &buffer, PyBUF_STRIDES | (std::is_const_v<T> ? 0 : PyBUF_WRITABLE)))
            throw nb::python_error();
        ++held_;
        if (buffer.itemsize != sizeof(T) || buffer.ndim > 3) throw nb::type_error("array of the wrong type or rank");
        i64 shape[3] = {1, 1, 1}, strides[3] = {};
        for (int d = 0; d < buffer.ndim; ++d) {
            shape[3 - buffer.ndim + d] = buffer.shape[d];
            strides[3 - buffer.ndim + d] = buffer.strides[d] / buffer.itemsize;
        }
        return {static_cast<T*>(buffer.buf), shape[0], shape[1], shape[2], strides[0], strides[1], strides[2]};
    }

    // The bytes of an array in C order, or None for an empty view.
    template <class T> View<T> bytes(Array array) {
        if (array.is_none()) return {};
        Py_buffer& buffer = buffers_[held_];
        if (PyObject_GetBuffer(array.ptr(), &buffer, std::is_const_v<T> ? PyBUF_SIMPLE : PyBUF_WRITABLE)) throw nb::python_error();
        ++held_;
        return {static_cast<T*>(buffer.buf), 1, 1, buffer.len, 0, 0, 1};
    }

    Update update(const UpdateTuple& fields) {
        const auto& [c, fraction, exponent, beta, single, low, high] = fields;
        return {view<double>(c), fraction, exponent, beta, single, {low, high}};
    }

    const Kernel& kernel() const { return *entry_.kernel; }

    // The build of a table of stages that suits the kernel's vectors.
    template <class Table> const Table& choose(const Table& portable, const Table* avx2, const Table* avx512) const {
        return entry_.vectors == Vectors::avx512 ? *avx512 : entry_.vectors == Vectors::avx2 ? *avx2 : portable;
    }

    template <class Body> void run(Body body) {
        PyThreadState* const thread = PyEval_SaveThread();
        body(team_);
        take_gil([&] { PyEval_RestoreThread(thread); });
        if (team_.stopped()) throw nb::python_error();
    }

private:
    // At exit, Python before 3.14 ends a daemon thread that asks for the GIL by unwinding its stack, which
    // would abort the process from inside nanobind. Such a thread waits here for the process to end.
    template <class Take> static void take_gil(Take take) {
        struct Guard {
            bool taken = false;
            ~Guard() {
                while (!taken) std::this_thread::sleep_for(std::chrono::hours(1));
            }
        } guard;
        take();
        guard.taken = true;
    }

    // Leaves the exception that a signal handler raised for run() to throw.
    static bool interrupted() {
        take_gil([] { PyEval_RestoreThread(PyGILState_GetThisThreadState()); });
        const bool raised = PyErr_CheckSignals() != 0;
        PyEval_SaveThread();
        return raised;
    }

    const KernelEntry& entry_;
    Team team_;
    Py_buffer buffers_[12];
    int held_ = 0;
};

// Each adds the functions of one file, such as dots_module.cpp.
void define_dots(nb::module_& module);
void define_pairwise(nb::module_& module);
void define_rows(nb::module_& module);
void define_wide(nb::module_& module);
void define_services(nb::module_& module);
void define_tiny(nb::module_& module);

}  // namespace ozblas
