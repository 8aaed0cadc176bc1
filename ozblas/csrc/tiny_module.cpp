// The function of _ozblas_core that solves tiny problems. _ozblas_host/tiny.py answers for shapes and types.
#include "call.hpp"
#include "tiny_jobs.hpp"

namespace ozblas {
namespace {

constexpr int kTinyInterface = 1;

i64 tiny(int kernel, int routine, i64 m, i64 n, i64 k, int parts, bool single, bool option, Array a, Array b, Array weights,
         const nb::tuple& results, Array decided) {
    Call call(kernel, 1);
    TinyJob job{TinyRoutine(routine), 0, m, n, k, parts, single, option, nullptr, nullptr, nullptr, {}, {}, nullptr};
    const View<const char> matrices = call.bytes<const char>(a);
    job.count = matrices.columns / (m * n * parts * sizeof(double));
    job.a = reinterpret_cast<const double*>(matrices.data);
    job.b = reinterpret_cast<const double*>(call.bytes<const char>(b).data);
    job.weights = reinterpret_cast<const double*>(call.bytes<const char>(weights).data);
    job.decided = reinterpret_cast<bool*>(call.bytes<char>(decided).data);
    for (size_t r = 0; r < results.size(); ++r) {
        const View<char> result = call.bytes<char>(results[r]);
        job.results[r] = result.data, job.result_bytes[r] = result.columns / job.count;
    }
    i64 count = 0;
    call.run([&](Team& team) { count = OZ_TABLE(call, tiny).run(job, team); });
    return count;
}

}  // namespace

void define_tiny(nb::module_& module) {
    const auto any = nb::arg().none();
    module.attr("TINY_INTERFACE") = kTinyInterface;
    module.def("tiny", tiny, any, any, any, any, any, any, any, any, any, any, any, any, any);
}

}  // namespace ozblas
