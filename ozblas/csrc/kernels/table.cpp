// Which kernels this build has, and which of them this CPU can run.
#include "kernel.hpp"

namespace ozblas {

extern const Kernel avx512_vnni_kernel, avx512_kernel, avx2_kernel, portable_kernel;

namespace {

#ifdef __x86_64__
bool has_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

bool has_avx512() {
    return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

bool has_avx512_vnni() { return has_avx512() && __builtin_cpu_supports("avx512vnni"); }
#endif

}  // namespace

const KernelEntry kKernels[] = {
#ifdef __x86_64__
    {"avx512_vnni", &avx512_vnni_kernel, Vectors::avx512, has_avx512_vnni},
    {"avx512", &avx512_kernel, Vectors::avx512, has_avx512},
    {"avx2", &avx2_kernel, Vectors::avx2, has_avx2},
#endif
    {"portable", &portable_kernel, Vectors::portable, [] { return true; }},
    {},
};

}  // namespace ozblas
