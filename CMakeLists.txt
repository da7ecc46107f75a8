# The optional kernel. If anything here fails, pyproject.toml builds the package without it.
cmake_minimum_required(VERSION 3.18...3.31)
project(jaxipm LANGUAGES CXX)

option(JAXIPM_SANITIZE "Build with AddressSanitizer and UBSan" OFF)
set(JAXIPM_INSTRUCTION_SETS "avx2;avx512" CACHE STRING "What to build on x86-64, beside the baseline")

if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(FATAL_ERROR "The kernel uses vector extensions, so it needs GCC or Clang.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib_folder OUTPUT_STRIP_TRAILING_WHITESPACE)
if(NOT EXISTS "${jaxlib_folder}/include/xla/ffi/api/ffi.h")
  message(FATAL_ERROR "The kernel needs XLA's FFI headers, which come with jaxlib.")
endif()
include_directories(SYSTEM "${jaxlib_folder}/include")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# No -ffast-math: the kernel relies on NaN and infinity.
add_compile_options(-fno-math-errno -fno-trapping-math -ffp-contract=fast)
if(JAXIPM_SANITIZE)
  add_compile_options(-O1 -g1 -fno-omit-frame-pointer -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
else()
  add_compile_options(-O3)
endif()

set(sources jaxipm/_native/src)

# The table of thresholds, and the digest by which the loader knows these sources. A change to any writes both again.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -P "${PROJECT_SOURCE_DIR}/jaxipm/_native/sources.py" "${PROJECT_BINARY_DIR}"
  RESULT_VARIABLE failed)
if(failed)
  message(FATAL_ERROR "The kernel's headers could not be generated.")
endif()
file(GLOB_RECURSE digested ${sources}/*.h ${sources}/*.cc ${sources}/*.cu)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${digested} jaxipm/_thresholds.py)

include_directories(${sources} "${PROJECT_BINARY_DIR}")
set(sparse ${sources}/matrices/sparse)
# Of a GPU's code, only the handlers and the emulator are built here. NVRTC compiles the rest when it is first used.
file(GLOB gpu ${sources}/gpu/*.cc)
add_library(_kernel SHARED ${sources}/cpu/handlers.cc ${sources}/cpu/exports.cc ${sources}/cpu/work.cc
  ${sparse}/pattern.cc ${sparse}/ordering.cc ${gpu})
if(NOT JAXIPM_SANITIZE)
  set_source_files_properties(${sources}/cpu/handlers.cc ${gpu} PROPERTIES COMPILE_OPTIONS -O2)
endif()
find_package(Threads REQUIRED)
target_link_libraries(_kernel PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
set_target_properties(_kernel PROPERTIES PREFIX "")

# The numerical code is compiled once for each instruction set, and cpu/work.cc picks one at run time.
function(add_instruction_set name)
  add_library(${name} OBJECT ${sources}/cpu/isa.cc)
  target_compile_definitions(${name} PRIVATE JAXIPM_ISA=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  target_link_libraries(_kernel PRIVATE ${name})
  target_compile_definitions(_kernel PRIVATE JAXIPM_WITH_${name})
endfunction()

# Narrowest first: of an inline function that several objects define, the linker keeps the first copy.
add_instruction_set(baseline)

# Ask the compiler, not the host, so that cross builds are right.
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" JAXIPM_X86)
if(JAXIPM_X86)
  target_compile_definitions(_kernel PRIVATE JAXIPM_X86)
  set(avx2_flags -mavx2 -mfma)
  set(avx512_flags -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma -mprefer-vector-width=512)
  foreach(name ${JAXIPM_INSTRUCTION_SETS})
    add_instruction_set(${name} ${${name}_flags})
  endforeach()
endif()

install(TARGETS _kernel LIBRARY DESTINATION jaxipm/_native RUNTIME DESTINATION jaxipm/_native)
