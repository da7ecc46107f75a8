// `gpu/kernel.cu`, compiled for the emulator. Here the sizes are not constants.
#include "gpu/emulator.h"
#include "gpu/kernel.h"

namespace jaxipm::warp {

void run_lane(const Job& job, Memory memory) {
  (job.task == Job::kSolve ? run_members<Solver> : run_members<NewtonSolver>)(job, memory);
}

Needs arena_taken(Memory memory) {
  return {Arena::current().near.next - shared_memory(), Arena::current().far.next - memory.workspace};
}

}  // namespace jaxipm::warp
