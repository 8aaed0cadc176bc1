// The table of services.hpp. Python reads its address from _ozblas_core and hands it to _ozblas_hooks.
// The native back end calls one of its functions too.
#include "call.hpp"
#include "services.hpp"

namespace ozblas {
namespace {

void run(int threads, i64 count, Team::Task task, void* context) { Team(threads, nullptr).run(count, task, context); }

void rounded([[maybe_unused]] int kernel, int threads, const Product& product) {
#ifdef __x86_64__
    const Vectors vectors = kKernels[kernel].vectors;
    if (vectors == Vectors::avx512) return avx512_typed.rounded(product, threads);
    if (vectors == Vectors::avx2) return avx2_typed.rounded(product, threads);
#endif
    portable_typed.rounded(product, threads);
}

// Each array is the view of a complex128 matrix's real parts.
void complex_direct(int kernel, int threads, Array a, Array b, bool conjugate_a, bool conjugate_b, double alpha_real, double alpha_imag,
                    double beta_real, double beta_imag, Array c) {
    Call call(kernel, threads);
    const View<const double> x = call.view<const double>(a), y = call.view<const double>(b);
    const auto matrix = [](const auto& z, bool conjugate) {
        return Matrix{const_cast<double*>(z.data), z.row_stride / 2, z.column_stride / 2, conjugate};
    };
    const Product product{Type::z, x.rows, y.rows, x.columns, matrix(x, conjugate_a), matrix(y, conjugate_b),
                          matrix(call.view<double>(c), false), {alpha_real, alpha_imag}, {beta_real, beta_imag}, 0};
    call.run([&](Team&) { rounded(kernel, threads, product); });
}

constexpr Services kServices = {run, rounded};

}  // namespace

void define_services(nb::module_& module) {
    module.attr("SERVICES") = reinterpret_cast<uintptr_t>(&kServices);
    module.def("complex_direct", complex_direct);
}

}  // namespace ozblas
