cmake_minimum_required(VERSION 3.18)
project(factorqp_kernel LANGUAGES CXX)

# The build environment pins the oldest supported jaxlib, whose headers every newer one accepts.
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util; print(importlib.util.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.cc src/*.h)
list(APPEND sources build_header.py ../support/thresholds.py ../status.py)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
execute_process(
  COMMAND "${Python_EXECUTABLE}" "${CMAKE_CURRENT_SOURCE_DIR}/build_header.py" "${CMAKE_BINARY_DIR}/shared.h"
  OUTPUT_VARIABLE source_hash OUTPUT_STRIP_TRAILING_WHITESPACE)
include_directories(src "${CMAKE_BINARY_DIR}")

# These two are for tests.
option(ONE_BUILD "Build only for AVX2, with few optimisations" OFF)
option(SANITIZE "Build with AddressSanitizer and UBSan" OFF)
if(SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# One library for each instruction set, so that no inline function compiled for one can be
# linked into another. The loader picks at run time.
function(add_kernel name vector_bytes)
  add_library(${name} MODULE src/solve/solve.cc src/plan/plan.cc
              src/eigen/eigen.cc src/regression/regression.cc src/sampling/sampling.cc
              $<TARGET_OBJECTS:binding>)
  set_target_properties(${name} PROPERTIES PREFIX "kernel_" SUFFIX ".so")
  target_compile_definitions(${name} PRIVATE VECTOR_BYTES=${vector_bytes})
  # The hot loops are written as vectors and say how to unroll, so -O3 would only be slower to build.
  # Not -ffast-math, which would delete the checks for NaN and infinity.
  target_compile_options(${name} PRIVATE -O2 -Werror=switch -ftree-vectorize -fno-math-errno -fno-trapping-math -ffp-contract=fast -fopenmp-simd ${ARGN})
  # GCC would turn short loops into calls of memset and memcpy, and inlines too little at -O2.
  # The passes after those cost time to build and gain none.
  set(gcc -fno-tree-loop-distribute-patterns -fvect-cost-model=dynamic -funswitch-loops
      --param=max-inline-insns-single=200 --param=max-inline-insns-auto=30 --param=early-inlining-insns=14
      -fno-schedule-insns2 -fno-gcse -fno-rerun-cse-after-loop -fno-tree-vrp -fno-ipa-icf -fno-tree-slp-vectorize)
  target_compile_options(${name} PRIVATE "$<$<CXX_COMPILER_ID:GNU>:${gcc}>")
  install(TARGETS ${name} DESTINATION factorqp_jax/kernel)
endfunction()

add_library(binding OBJECT src/ffi/handlers.cc)
target_include_directories(binding SYSTEM PRIVATE "${jaxlib}/include")
target_compile_definitions(binding PRIVATE SOURCE_HASH="${source_hash}")
target_compile_options(binding PRIVATE -O1)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  set(x86 ON)
endif()

if(x86 AND ONE_BUILD)
  # This is AVX2 code under the name that the loader opens first. With the sanitisers, -Og builds
  # four times as fast as -O1, and the tests take no longer.
  add_kernel(baseline 32 $<IF:$<BOOL:${SANITIZE}>,-Og,-O1> -mavx2 -mfma)
elseif(x86)
  add_kernel(avx512 64 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
  add_kernel(avx2 32 -mavx2 -mfma)
  # Only processors from before 2013 run this one, so it is built for a short wait instead.
  add_kernel(baseline 16 -O1)
else()
  add_kernel(baseline 16)
endif()
