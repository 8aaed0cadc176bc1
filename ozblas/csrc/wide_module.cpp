// The functions of _ozblas_core for numbers wider than float64.
#include "call.hpp"
#include "wide_jobs.hpp"

namespace ozblas {
namespace {

void sizes(int kernel, int threads, int precision, Array x, Array out) {
    Call call(kernel, threads);
    const SizesJob job{precision, call.view<const u64>(x), call.view<int>(out)};
    call.run([&](Team& team) { OZ_TABLE(call, wide_loops).sizes(job, team); });
}

void words(int kernel, int threads, int precision, Array x, Array row_tops, Array column_tops, Array out) {
    Call call(kernel, threads);
    const WordsJob job{precision, call.view<const u64>(x), call.view<const int>(row_tops).data, call.view<const int>(column_tops).data,
                       call.view<double>(out)};
    call.run([&](Team& team) { OZ_TABLE(call, wide_loops).words(job, team); });
}

void round(int kernel, int threads, int precision, Array limbs, Array rows, Array columns, Array out, Array failed) {
    Call call(kernel, threads);
    const RoundJob job{precision, call.view<const double>(limbs), call.view<const double>(rows), call.view<const double>(columns),
                       call.view<u64>(out), call.view<uint8_t>(failed)};
    call.run([&](Team& team) { OZ_TABLE(call, wide_loops).round(job, team); });
}

void dots(int kernel, int threads, int precision, Array a, Array b, Array sizes_a, Array sizes_b, Array where, Array out, Array limbs,
          Array grid_a, Array grid_b) {
    Call call(kernel, threads);
    const LongDotsJob job{precision, call.view<const u64>(a), call.view<const u64>(b), call.view<const int>(sizes_a),
                          call.view<const int>(sizes_b), call.view<const uint8_t>(where), call.view<u64>(out), call.view<double>(limbs),
                          call.view<const int>(grid_a).data, call.view<const int>(grid_b).data};
    call.run([&](Team& team) { OZ_TABLE(call, wide_loops).dots(job, team); });
}

}  // namespace

void define_wide(nb::module_& module) {
    const auto any = nb::arg().none();
    module.def("wide_sizes", sizes);
    module.def("wide_words", words);
    module.def("wide_round", round);
    module.def("long_dots", dots, any, any, any, any, any, any, any, any, any, any, any, any);
}

}  // namespace ozblas
