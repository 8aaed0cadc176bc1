// The Python module _ozblas_core: unpacks arrays, releases the GIL and runs a stage.
// Its one caller, ozblas/backends/_native.py, answers for shapes and types.
#include <nanobind/nanobind.h>
#include <nanobind/stl/tuple.h>

#include <unistd.h>

#include <tuple>

#include "jobs.hpp"

namespace nb = nanobind;

namespace ozblas {
namespace {

// Raised whenever the two sides of this interface change together.
constexpr int kInterface = 2;

using Array = nb::handle;
using BandTuple = std::tuple<i64, i64>;
using BlockingTuple = std::tuple<int, int, int, int, int>;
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

    Update update(const UpdateTuple& fields) {
        const auto& [c, fraction, exponent, beta, single, low, high] = fields;
        return {view<double>(c), fraction, exponent, beta, single, {low, high}};
    }

    const Kernel& kernel() const { return *entry_.kernel; }

    const Stages& stages() const {
#ifdef __x86_64__
        if (entry_.vectors == Vectors::avx512) return avx512_stages;
        if (entry_.vectors == Vectors::avx2) return avx2_stages;
#endif
        return portable_stages;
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
                while (!taken) pause();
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
    Py_buffer buffers_[10];
    int held_ = 0;
};

// (name, whether this CPU runs it, element_bytes, rate) of each kernel. Other functions take its index.
nb::list kernels() {
    nb::list list;
    for (const KernelEntry* entry = kKernels; entry->name; ++entry)
        list.append(nb::make_tuple(entry->name, entry->supported(), entry->kernel->element_bytes, entry->kernel->rate));
    return list;
}

void scan(int kernel, int threads, Array x, Array scale, int norm_bits, Array out) {
    Call call(kernel, threads);
    const ScanJob job{call.view<const double>(x), call.view<const double>(scale).data, norm_bits, call.view<double>(out)};
    call.run([&](Team& team) { call.stages().scan(job, team); });
}

void encode(int kernel, int threads, Array x, Array scale, Array grid, int digits, int bits, bool nearest,
            bool magnitude, Array moduli, Array planes) {
    Call call(kernel, threads);
    const EncodeJob job{call.view<const double>(x), call.view<const double>(scale).data, call.view<const double>(grid).data,
                        digits, bits, nearest, magnitude, call.view<const float>(moduli), call.view<int8_t>(planes)};
    call.run([&](Team& team) { call.stages().encode(job, team); });
}

Blocking blocking_of(const BlockingTuple& fields) {
    const auto [rows, columns, chunk, depth, levels] = fields;
    return {rows, columns, chunk, depth, levels};
}

i64 work_bytes(int kernel, const BlockingTuple& blocking) {
    const Call call(kernel, 1);
    return call.stages().work_bytes(call.kernel(), blocking_of(blocking));
}

void multiply(int kernel, int threads, Array a, Array b, Array terms, Array moduli, Array residues, Array levels,
              bool accumulate, const BandTuple& band, const BlockingTuple& blocking, Array work) {
    Call call(kernel, threads);
    const View<char> scratch = call.view<char>(work);
    if (scratch.columns < threads * work_bytes(kernel, blocking)) throw nb::value_error("work is too small");
    const MultiplyJob job{&call.kernel(), call.view<const int8_t>(a), call.view<const int8_t>(b), call.view<const i64>(terms),
                          call.view<const float>(moduli), call.view<uint8_t>(residues), call.view<double>(levels), accumulate,
                          {std::get<0>(band), std::get<1>(band)}, blocking_of(blocking), scratch.data};
    call.run([&](Team& team) { call.stages().multiply(job, team); });
}

i64 decode(int kernel, int threads, Array residues, Array levels, Array weights, double inverse, Array exponents,
           int limb_bits, bool sequential, bool wide, bool exact, Array rows, Array columns, Array magnitudes,
           const UpdateTuple& update, Array failed) {
    Call call(kernel, threads);
    const DecodeJob job{call.view<const uint8_t>(residues), call.view<const double>(levels), call.view<const double>(weights),
                        inverse, call.view<const i64>(exponents).data, limb_bits, sequential, wide, exact,
                        call.view<const double>(rows), call.view<const double>(columns), call.view<const double>(magnitudes),
                        call.update(update), call.view<uint8_t>(failed)};
    i64 failures = 0;
    call.run([&](Team& team) { failures = call.stages().decode(job, team); });
    return failures;
}

void direct(int kernel, int threads, Array a, Array b, const UpdateTuple& update, Array where, bool finite, bool by_blocks,
            Array spare_a, Array spare_b) {
    Call call(kernel, threads);
    const DirectJob job{call.view<const double>(a), call.view<const double>(b), call.update(update), call.view<uint8_t>(where),
                        finite, call.view<double>(spare_a), call.view<double>(spare_b)};
    call.run([&](Team& team) { (by_blocks ? call.stages().direct_blocks : call.stages().direct_entries)(job, team); });
}

// The bare kernel on operands that stay in cache, `repeats` times. Returns the multiply-adds done.
i64 exercise(int kernel, int threads, i64 repeats) {
    constexpr int kDepth = 256, kPanels = 6, kBytes = kPanel * kDepth * 2 + kPanelExtra, kRun = 256;
    Call call(kernel, threads);
    const Kernel& chosen = call.kernel();
    const long bytes = kPanel * kDepth * chosen.element_bytes + kPanelExtra;
    call.run([&](Team& team) {
        team.run(repeats, [&](i64, int) {
            alignas(64) int8_t panel[kPanel * kDepth];
            alignas(64) char a[kMostHeight * kBytes], b[kPanels * kBytes];
            alignas(64) int32_t sums[kMostHeight * kPanels * kTileSums];
            for (int i = 0; i < kPanel * kDepth; ++i) panel[i] = static_cast<int8_t>(i * 37);
            for (int h = 0; h < chosen.height; ++h) chosen.pack_a(panel, kDepth, a + h * bytes);
            for (int p = 0; p < kPanels; ++p) chosen.pack_b(panel, kDepth, b + p * bytes);
            const Range nothing{};
            for (int i = 0; i < kRun; ++i) chosen.multiply({a, b, bytes, kDepth, kPanels, sums, true, &nothing});
        });
    });
    return repeats * kRun * kDepth * kPanels * chosen.height * kTileSums;
}

}  // namespace
}  // namespace ozblas

NB_MODULE(_ozblas_core, module) {
    using namespace ozblas;
    const auto any = nb::arg().none();
    module.attr("INTERFACE") = kInterface;
    module.def("kernels", kernels);
    module.def("scan", scan, any, any, any, any, any, any);
    module.def("encode", encode, any, any, any, any, any, any, any, any, any, any, any);
    module.def("work_bytes", work_bytes);
    module.def("multiply", multiply, any, any, any, any, any, any, any, any, any, any, any, any);
    module.def("decode", decode, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any);
    module.def("direct", direct, any, any, any, any, any, any, any, any, any, any);
    module.def("exercise", exercise);
}
