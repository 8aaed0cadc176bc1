// The Python module _ozblas_core, and its functions for the stages of an int8 product.
#include "call.hpp"
#include "fma_check.hpp"
#include "jobs.hpp"

namespace ozblas {
namespace {

// Raised whenever the two sides of this interface change together.
constexpr int kInterface = 7;

using BlockingTuple = std::tuple<int, int, int, int, int>;

// (name, whether this CPU runs it, element_bytes, rate, whether it has a wide twin) of each kernel. Other functions take its index.
nb::list kernels() {
    nb::list list;
    for (const KernelEntry* entry = kKernels; entry->name; ++entry)
        list.append(nb::make_tuple(entry->name, entry->supported(), entry->kernel->element_bytes, entry->kernel->rate,
                                   entry->kernel->wide != nullptr));
    return list;
}

void scan(int kernel, int threads, Array x, Array scale, int norm_bits, Array out) {
    Call call(kernel, threads);
    const ScanJob job{call.view<const double>(x), call.view<const double>(scale).data, norm_bits, call.view<double>(out)};
    call.run([&](Team& team) { OZ_TABLE(call, stages).scan(job, team); });
}

void encode(int kernel, int threads, Array x, Array scale, Array grid, int digits, int bits, bool nearest,
            bool magnitude, Array moduli, Array planes) {
    Call call(kernel, threads);
    const EncodeJob job{call.view<const double>(x), call.view<const double>(scale).data, call.view<const double>(grid).data,
                        digits, bits, nearest, magnitude, call.view<const float>(moduli), call.view<int8_t>(planes)};
    call.run([&](Team& team) { OZ_TABLE(call, stages).encode(job, team); });
}

Blocking blocking_of(const BlockingTuple& fields) {
    const auto [rows, columns, chunk, depth, levels] = fields;
    return {rows, columns, chunk, depth, levels};
}

const Kernel& kernel_of(const Call& call, bool wide) {
    if (wide && !call.kernel().wide) throw nb::value_error("this kernel takes no wide moduli");
    return wide ? *call.kernel().wide : call.kernel();
}

i64 work_bytes(int kernel, const BlockingTuple& blocking, bool wide) {
    const Call call(kernel, 1);
    return OZ_TABLE(call, stages).work_bytes(kernel_of(call, wide), blocking_of(blocking));
}

void multiply(int kernel, int threads, Array a, Array b, Array terms, Array moduli, Array residues, Array levels,
              bool accumulate, const BandTuple& band, const BlockingTuple& blocking, Array work) {
    Call call(kernel, threads);
    const View<char> scratch = call.view<char>(work);
    const View<const float> table = call.view<const float>(moduli);
    const bool wide = residue_bytes(table) == 2;
    if (scratch.columns < threads * work_bytes(kernel, blocking, wide)) throw nb::value_error("work is too small");
    const MultiplyJob job{&kernel_of(call, wide), call.view<const int8_t>(a), call.view<const int8_t>(b), call.view<const i64>(terms),
                          table, call.view<uint8_t>(residues), call.view<double>(levels), accumulate,
                          {std::get<0>(band), std::get<1>(band)}, blocking_of(blocking), scratch.data};
    call.run([&](Team& team) { OZ_TABLE(call, stages).multiply(job, team); });
}

void butterfly(int kernel, int threads, Array x, Array y, Array moduli) {
    Call call(kernel, threads);
    const ButterflyJob job{call.view<uint8_t>(x), call.view<uint8_t>(y), call.view<const float>(moduli)};
    call.run([&](Team& team) { OZ_TABLE(call, stages).butterfly(job, team); });
}

i64 decode(int kernel, int threads, Array residues, int residue_bytes, Array levels, Array weights, double inverse, double limit,
           Array exponents, int limb_bits, bool sequential, bool wide, bool exact, Array rows, Array columns, Array magnitudes,
           const UpdateTuple& update, Array failed) {
    Call call(kernel, threads);
    const DecodeJob job{call.view<const uint8_t>(residues), residue_bytes, call.view<const double>(levels), call.view<const double>(weights),
                        inverse, limit, call.view<const i64>(exponents).data, limb_bits, sequential, wide, exact,
                        call.view<const double>(rows), call.view<const double>(columns), call.view<const double>(magnitudes),
                        call.update(update), call.view<uint8_t>(failed)};
    i64 failures = 0;
    call.run([&](Team& team) { failures = OZ_TABLE(call, stages).decode(job, team); });
    return failures;
}

void rebuild(int kernel, int threads, Array residues, int residue_bytes, Array weights, Array limbs) {
    Call call(kernel, threads);
    const RebuildJob job{call.view<const uint8_t>(residues), residue_bytes, call.view<const double>(weights), call.view<double>(limbs)};
    call.run([&](Team& team) { OZ_TABLE(call, stages).rebuild(job, team); });
}

// The bare kernel on operands that stay in cache, `repeats` times. Returns the multiply-adds done.
i64 exercise(int kernel, int threads, i64 repeats, bool wide) {
    constexpr int kDepth = 512, kPanels = 6, kBytes = packed_bytes(kDepth, 2), kRun = 128;
    Call call(kernel, threads);
    const Kernel& chosen = kernel_of(call, wide);
    const long bytes = packed_bytes(kDepth, chosen.element_bytes);
    call.run([&](Team& team) {
        team.run(repeats, [&](i64, int) {
            alignas(64) int8_t panel[kPanel * kDepth];
            alignas(64) char a[kMostHeight * kBytes], b[kPanels * kBytes];
            alignas(64) int32_t sums[kMostHeight * kPanels * kTileSums];
            for (int i = 0; i < kPanel * kDepth; ++i) panel[i] = static_cast<int8_t>(i * 37);
            const auto pack = [&](auto how, char* to) {
                if (how) how(panel, kDepth, to);
                else __builtin_memcpy(to, panel, sizeof panel);
            };
            for (int h = 0; h < chosen.height; ++h) pack(chosen.pack_a, a + h * bytes);
            for (int p = 0; p < kPanels; ++p) pack(chosen.pack_b, b + p * bytes);
            const Range nothing{};
            for (int i = 0; i < kRun; ++i) chosen.multiply({a, b, bytes, kDepth, kPanels, sums, true, &nothing});
        });
    });
    return repeats * kRun * kDepth * kPanels * chosen.height * kTileSums / (wide ? 2 : 1);
}

// Exact products and every error bound rely on it, so without it the module must not load.
void require_correct_fma() {
    for (int kernel = 0; kKernels[kernel].name; ++kernel) {
        if (!kKernels[kernel].supported() || OZ_TABLE(Call(kernel, 1), fma_check).rounds_once()) continue;
        throw std::runtime_error(std::string("the fma function gives wrong results on this system, in the ") +
                                 kKernels[kernel].name + " kernel; build with another compiler or C library");
    }
}

// `log` has a row for each TaskRecord, or is None. The caller keeps it alive until the next call.
i64 log_tasks_in(Array log, bool in_turn) {
    const View<double> rows = Call(0, 1).view<double>(log);
    return log_tasks(reinterpret_cast<TaskRecord*>(rows.data), rows.rows, in_turn);
}

}  // namespace
}  // namespace ozblas

NB_MODULE(_ozblas_core, module) {
    using namespace ozblas;
    require_correct_fma();
    const auto any = nb::arg().none();
    module.attr("INTERFACE") = kInterface;
    module.def("kernels", kernels);
    module.def("scan", scan, any, any, any, any, any, any);
    module.def("encode", encode, any, any, any, any, any, any, any, any, any, any, any);
    module.def("work_bytes", work_bytes, nb::arg(), nb::arg(), nb::arg("wide") = false);
    module.def("multiply", multiply, any, any, any, any, any, any, any, any, any, any, any, any);
    module.def("butterfly", butterfly);
    module.def("decode", decode, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any, any);
    module.def("rebuild", rebuild);
    define_dots(module);
    define_pairwise(module);
    define_rows(module);
    define_wide(module);
    define_services(module);
    define_tiny(module);
    module.def("log_tasks", log_tasks_in, any, nb::arg());
    module.def("exercise", exercise, nb::arg(), nb::arg(), nb::arg(), nb::arg("wide") = false);
}
