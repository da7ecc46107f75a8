// The program that NVRTC compiles, with JAXIPM_SIZES defined.
#include "gpu/kernel.h"

extern "C" __global__ __launch_bounds__(32, 8) void jaxipm_run(const __grid_constant__ jaxipm::Job job,
                                                               jaxipm::warp::Memory memory) {
  using namespace jaxipm::warp;
  if constexpr (jaxipm::kSizes.task == jaxipm::Sizes::kSolve) {
    run_members<Solver>(job, memory);
  } else {
    run_members<NewtonSolver>(job, memory);
  }
}
