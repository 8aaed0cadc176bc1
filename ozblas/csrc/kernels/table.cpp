// Which kernels this build has, and which of them this CPU can run.
#include "kernel.hpp"

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__APPLE__)
#include <sys/sysctl.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

namespace ozblas {

extern const Kernel amx_kernel, avx512_vnni_kernel, avx_vnni_kernel, avx512_kernel, avx2_kernel, i8mm_kernel,
    dotprod_kernel, portable_kernel;

namespace {

#if defined(__x86_64__)
bool has_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

bool has_avx512() {
    return has_avx2() && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
           __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}

bool has_avx512_vnni() { return has_avx512() && __builtin_cpu_supports("avx512vnni"); }

// Clang 14's __builtin_cpu_supports knows neither of the next two.
[[maybe_unused]] bool has_avx_vnni() {
    unsigned a, b, c, d;
    const bool has_subleaf = __get_cpuid_count(7, 0, &a, &b, &c, &d) && a >= 1;
    return has_avx2() && has_subleaf && __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a & 1 << 4);
}

[[maybe_unused]] bool has_amx() {
    constexpr unsigned kTileAndInt8 = 3 << 24, kTileState = 3 << 17;
    unsigned a, b, c, d;
    if (!has_avx512() || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || (d & kTileAndInt8) != kTileAndInt8) return false;
    asm volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));  // the registers that the operating system saves
    return (a & kTileState) == kTileState;
}
#elif defined(__APPLE__)
bool has_feature(const char* name) {
    int value = 0;
    size_t size = sizeof value;
    return sysctlbyname(name, &value, &size, nullptr, 0) == 0 && value;
}

[[maybe_unused]] bool has_dotprod() { return has_feature("hw.optional.arm.FEAT_DotProd"); }
[[maybe_unused]] bool has_i8mm() { return has_feature("hw.optional.arm.FEAT_I8MM"); }
#elif defined(__linux__)
// HWCAP_ASIMDDP and HWCAP2_I8MM, which older headers lack.
[[maybe_unused]] bool has_dotprod() { return getauxval(AT_HWCAP) & 1 << 20; }
[[maybe_unused]] bool has_i8mm() { return getauxval(AT_HWCAP2) & 1 << 13; }
#else
[[maybe_unused]] bool has_dotprod() { return false; }
[[maybe_unused]] bool has_i8mm() { return false; }
#endif

}  // namespace

const KernelEntry kKernels[] = {
#ifdef __x86_64__
#ifdef OZ_BUILT_amx
    {"amx", &amx_kernel, Vectors::avx512, has_amx},
#endif
    {"avx512_vnni", &avx512_vnni_kernel, Vectors::avx512, has_avx512_vnni},
#ifdef OZ_BUILT_avx_vnni
    {"avx_vnni", &avx_vnni_kernel, Vectors::avx2, has_avx_vnni},
#endif
    {"avx512", &avx512_kernel, Vectors::avx512, has_avx512},
    {"avx2", &avx2_kernel, Vectors::avx2, has_avx2},
#endif
#ifdef OZ_BUILT_i8mm
    {"i8mm", &i8mm_kernel, Vectors::portable, has_i8mm},
#endif
#ifdef OZ_BUILT_dotprod
    {"dotprod", &dotprod_kernel, Vectors::portable, has_dotprod},
#endif
    {"portable", &portable_kernel, Vectors::portable, [] { return true; }},
    {},
};

}  // namespace ozblas
