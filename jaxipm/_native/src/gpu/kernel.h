// What each lane of a launch runs. A block is one warp, and takes the members in turn with the other blocks.
#pragma once

#define JAXIPM_WARP
#define JAXIPM_ISA warp
#include "solver/derivative.h"
#include "solver/solver.h"

namespace jaxipm::warp {

template <template <class> class Task>
void run_members(const Job& job, Memory memory) {
  Arena::open(memory);
  Task<Warp> task(job);
  for (Index member = block(); member < job.members; member += blocks()) task.run(Group<Warp>(job, member));
}

}  // namespace jaxipm::warp
