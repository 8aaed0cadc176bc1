cmake_minimum_required(VERSION 3.18)
project(ozblas LANGUAGES NONE)

option(OZBLAS_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

# Without a suitable compiler the install goes on, on the numpy back end, and `ozblas info` reads out why.
macro(skip_native reason)
  message(WARNING "ozblas is being installed without its compiled core: ${reason}")
  file(WRITE "${CMAKE_BINARY_DIR}/_ozblas_unbuilt.py" "REASON = \"${reason}\"\n")
  install(FILES "${CMAKE_BINARY_DIR}/_ozblas_unbuilt.py" DESTINATION .)
  # The build folder is kept, and the next install must look for a compiler again.
  unset(CMAKE_CXX_COMPILER CACHE)
  unset(OZBLAS_COMPILER_SUITS CACHE)
  return()
endmacro()

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  skip_native("no working C++ compiler was found when ozblas was installed")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #include <thread>
  std::thread worker;
  typedef double V __attribute__((vector_size(16)));
  int main() { return static_cast<int>(__builtin_bit_cast(long long, V{}[0]) + __uint128_t{}); }" OZBLAS_COMPILER_SUITS)
if(NOT OZBLAS_COMPILER_SUITS)
  skip_native("the core needs a 64-bit system and GCC 11 or Clang 14 or later (on Windows, the GCC of mingw-w64)")
endif()
find_package(Python 3.10 COMPONENTS Interpreter Development.Module ${SKBUILD_SABI_COMPONENT})
if(NOT Python_Development.Module_FOUND)
  skip_native("Python's C headers were not found when ozblas was installed")
endif()

# pip installs nanobind in a new temporary folder for every build, which would make all that includes it look
# out of date. So we build against a copy, whose files are touched only when their contents change.
if(SKBUILD)
  execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir OUTPUT_VARIABLE installed OUTPUT_STRIP_TRAILING_WHITESPACE)
  if(IS_DIRECTORY "${installed}")
    get_filename_component(installed "${installed}" DIRECTORY)
    file(GLOB_RECURSE files RELATIVE "${installed}" "${installed}/*")
    list(FILTER files INCLUDE REGEX "^(cmake|ext|include|src)/")
    foreach(file IN LISTS files)
      configure_file("${installed}/${file}" "nanobind/${file}" COPYONLY)
    endforeach()
    set(nanobind_DIR "${CMAKE_BINARY_DIR}/nanobind/cmake" CACHE PATH "" FORCE)
  endif()
endif()
find_package(nanobind CONFIG REQUIRED)

if(OZBLAS_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -g1)
  add_link_options(-fsanitize=address,undefined)
endif()

if(MINGW)
  # GCC does not align the stack for AVX here. Python's older headers know a 64-bit Windows only by Microsoft's compiler.
  add_compile_options($<$<CXX_COMPILER_ID:GNU>:-Wa,-muse-unaligned-vector-move>)
  add_compile_definitions(MS_WIN64=)
  add_link_options(-static)  # so that a module needs none of the compiler's DLLs
  add_library(ozblas_fma STATIC ozblas/csrc/windows/fma.cpp)
  link_libraries(ozblas_fma)
endif()

add_subdirectory(ozblas/csrc)
add_subdirectory(ozblas/csrc/hooks)
add_subdirectory(ozblas/csrc/loops)
