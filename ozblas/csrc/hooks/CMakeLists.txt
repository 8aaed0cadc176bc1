# The interposer's way in through import slots. It reads the tables of ELF or of Windows, and relies on a calling
# convention in which every integer argument takes one 8-byte word. Elsewhere only ../loops leads into a program.
if(NOT (CMAKE_SIZEOF_VOID_P EQUAL 8 AND ((CMAKE_SYSTEM_NAME STREQUAL "Linux" AND (OZBLAS_X86 OR OZBLAS_ARM)) OR (MINGW AND OZBLAS_X86))))
  message(STATUS "Not building the hooks for import slots: they need Linux on x86-64 or AArch64, or Windows on x86-64")
  return()
endif()

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
if(MINGW)
  list(FILTER sources EXCLUDE REGEX "/(slots|terminate).cpp$")
  list(APPEND sources ../windows/slots.cpp)
endif()
nanobind_add_module(_ozblas_hooks STABLE_ABI NOMINSIZE ${sources})
target_compile_features(_ozblas_hooks PRIVATE cxx_std_17)
# A hook declares more arguments than its caller passed. A tail call could store them back into stack
# words that belong to the caller. Copying arguments in pairs would stall on the caller's separate stores.
target_compile_options(_ozblas_hooks PRIVATE -Wall -Wextra -Wno-psabi -fno-optimize-sibling-calls -fno-strict-aliasing
                       -ffp-contract=off -fno-math-errno
                       -fno-tree-slp-vectorize)
if(OZBLAS_X86)
  set_source_files_properties(both_ways.cpp PROPERTIES COMPILE_OPTIONS -mavx2)
  # GCC would clear each call's small structures with an instruction that takes longer to start than the call.
  target_compile_options(_ozblas_hooks PRIVATE $<$<CXX_COMPILER_ID:GNU>:-mmemset-strategy=vector_loop:256:noalign,libcall:-1:noalign>)
endif()
target_link_libraries(_ozblas_hooks PRIVATE ${CMAKE_DL_LIBS})
install(TARGETS _ozblas_hooks LIBRARY DESTINATION .)
