# The interposer's way into NumPy's own product loops. It needs nothing of the system, and no header of NumPy's.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
nanobind_add_module(_ozblas_loops STABLE_ABI NOMINSIZE ${sources} ../hooks/counts.cpp)
target_compile_options(_ozblas_loops PRIVATE -Wall -Wextra -fno-fast-math -fno-strict-aliasing)
install(TARGETS _ozblas_loops LIBRARY DESTINATION .)
