// All that the solver asks of a GPU. `gpu/emulator.cc` has the same for a CPU.
#pragma once

#include "job.h"

namespace jaxipm::warp {

constexpr int kLanes = 32;

#ifdef __CUDACC_RTC__

struct Site {};
#define JAXIPM_HERE Site()

constexpr unsigned kEveryLane = 0xffffffff;
extern __shared__ double block_memory[];

inline int lane() { return threadIdx.x; }
inline Index block() { return blockIdx.x; }
inline Index blocks() { return gridDim.x; }
inline char* shared_memory() { return reinterpret_cast<char*>(block_memory); }
inline void run_out_of_memory() { __trap(); }
inline void forbid(const char*, Index) {}

// A shuffle or a vote does not order memory by itself. With a barrier before it, it does, as in the emulator.
inline void barrier(Site = {}) { __syncwarp(); }
inline double shuffle(double value, int source) { return __shfl_sync(kEveryLane, value, source); }
inline bool vote(bool value) { return __any_sync(kEveryLane, value); }

#else

// Of a barrier, in the source.
struct Site {
  Site(const char* file, int line) : file(file), line(line) {}
  const char* file;
  int line;
};
#define JAXIPM_HERE Site(__builtin_FILE(), __builtin_LINE())

struct Position {
  int lane;
  Index block, blocks;
  char* shared_memory;
};
extern __thread Position position;

inline int lane() { return position.lane; }
inline Index block() { return position.block; }
inline Index blocks() { return position.blocks; }
inline char* shared_memory() { return position.shared_memory; }
void run_out_of_memory();
void forbid(const char* begin, Index bytes);  // Tells AddressSanitizer that nothing may touch these.

void barrier(Site site = JAXIPM_HERE);
double shuffle(double value, int source);
bool vote(bool value);

#endif

// A launch's memory. Each block has its own `shared_bytes`, and its own `bytes` of the workspace.
struct Memory {
  char* workspace;
  Index bytes, shared_bytes;
};

}  // namespace jaxipm::warp
