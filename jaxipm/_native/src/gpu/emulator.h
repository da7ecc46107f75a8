// The GPU's source, run on a CPU.
#pragma once

#include "gpu/primitives.h"

namespace jaxipm::warp {

// In bytes, for one block: what is used often, and so belongs in shared memory, and the rest.
struct Needs {
  Index usual, rare;
};

// From `gpu/emulated.cc`: what a lane runs, and then how much of the arena it took.
void run_lane(const Job&, Memory);
Needs arena_taken(Memory);

// Found by making the solver in one lane. Throws bad_alloc if either is over `most`.
Needs measure(const Sizes&, Index most);

// Runs the blocks one after another. Throws runtime_error if lanes part ways, or run out of memory.
void emulate(const Job&, Memory, Index blocks);

}  // namespace jaxipm::warp
