// mingw-w64's fma rounds several times. This one takes its place, and calls the C library that Python itself uses.
#include <windows.h>

namespace {

const auto system_fma = reinterpret_cast<double (*)(double, double, double)>(
    reinterpret_cast<void*>(GetProcAddress(LoadLibraryA("ucrtbase.dll"), "fma")));

}  // namespace

extern "C" double fma(double a, double b, double c) { return system_fma(a, b, c); }
