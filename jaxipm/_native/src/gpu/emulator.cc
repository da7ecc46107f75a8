// A warp on a CPU. Each lane is a fiber, and runs alone until its next barrier, shuffle or vote.
//
// So a missing barrier shows as a result that depends on the order of the lanes. These are read at each launch:
//   JAXIPM_EMULATOR_ORDER    rising, falling or shuffled
//   JAXIPM_EMULATOR_POISON   the byte that fills shared memory, the workspace and the stacks at the start
//   JAXIPM_EMULATOR_SKIP     file:line of a barrier to leave out
#include "gpu/emulator.h"

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(begin, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(begin, bytes)
#endif

namespace jaxipm::warp {

__thread Position position;

namespace {

constexpr Index kStackBytes = (96 << 10) + 320;  // The odd part keeps the stacks' tops in different cache sets.

std::string setting(const char* name, const char* otherwise) {
  const char* const value = std::getenv(name);
  return value ? value : otherwise;
}

// Leaves this stack in `save`, and goes on from where `load` was left. The pointer is volatile so that the compiler
// assumes no more of a call than the calling convention says.
void (*const volatile switch_stack)(void**, void*) = [](void** save, void* load) {
#ifdef __x86_64__
  asm volatile(
      "lea -128(%%rsp), %%rsp; push %%rbp; lea 1f(%%rip), %%rax; push %%rax; mov %%rsp, (%0); mov %1, %%rsp;"
      "pop %%rax; jmp *%%rax; 1: pop %%rbp; lea 128(%%rsp), %%rsp"
      : "+D"(save), "+S"(load)
      :
      : "rax", "rbx", "r12", "r13", "r14", "r15", "cc", "memory");
#else
  throw std::runtime_error("the emulator needs an x86-64 processor");
#endif
};

// Memory that is filled with the poison, and may be forbidden in places while it is in use.
class Poisoned {
 public:
  Poisoned(char* begin, Index bytes, int poison) : begin_(begin), bytes_(bytes) { std::memset(begin, poison, bytes); }
  ~Poisoned() { ASAN_UNPOISON_MEMORY_REGION(begin_, bytes_); }

 private:
  [[maybe_unused]] char* const begin_;
  [[maybe_unused]] const Index bytes_;
};

class Block;
__thread Block* running;  // Null while memory is measured.

class Block {
 public:
  static constexpr int kShuffle = -1, kVote = -2, kEnd = -3;  // Where lanes meet, other than at a barrier's line.

  Block(const Job& job, Memory memory) : job_(job), memory_(memory) {
    if (order_ != "rising" && order_ != "falling" && !shuffled_)
      throw std::runtime_error("JAXIPM_EMULATOR_ORDER must be rising, falling or shuffled");
    std::iota(turns_, turns_ + kLanes, 0);
    if (order_ == "falling") std::reverse(turns_, turns_ + kLanes);
    const std::string skip = setting("JAXIPM_EMULATOR_SKIP", ":0");
    skipped_file_ = skip.substr(0, skip.rfind(':')), skipped_line_ = std::atoi(skip.c_str() + skip.rfind(':') + 1);
  }

  void run(Index block, Index blocks) {
    const int poison = std::atoi(setting("JAXIPM_EMULATOR_POISON", "255").c_str());
    const Poisoned memories[] = {{shared_.get(), memory_.shared_bytes, poison},
                                 {memory_.workspace + block * memory_.bytes, memory_.bytes, poison},
                                 {stacks_.get(), kLanes * kStackBytes, poison}};
    for (int lane = 0; lane < kLanes; ++lane) {
      void** const top = reinterpret_cast<void**>(stacks_.get() + (lane + 1) * kStackBytes);
      top[-1] = nullptr, top[-2] = reinterpret_cast<void*>(start), lanes_[lane] = top - 2;
    }
    position = {turns_[turn_ = 0], block, blocks, shared_.get()}, running = this;
    switch_stack(&caller_, lanes_[position.lane]);
    running = nullptr;
    if (fault_) throw std::runtime_error(fault_);
  }

  // Offers a `value`, and returns what all the lanes offered once they have come to the same `place`.
  const double* meet(int place, double value = 0) {
    if (turn_ > 0 && place != place_) abandon("the lanes of a warp parted ways");
    const int lane = position.lane;
    double* const values = values_[round_ % 2];
    place_ = place, values[lane] = value;
    if (++turn_ == kLanes) {
      if (place == kEnd) abandon(nullptr);
      turn_ = 0, ++round_;
      if (shuffled_) std::shuffle(turns_, turns_ + kLanes, random_);
    }
    if ((position.lane = turns_[turn_]) != lane) switch_stack(&lanes_[lane], lanes_[position.lane]);
    return values;
  }

  bool skips(Site site) const {
    return site.line == skipped_line_ && std::string(site.file).find(skipped_file_) != std::string::npos;
  }

  void abandon(const char* fault) { fault_ = fault, switch_stack(&lanes_[position.lane], caller_); }

 private:
  static void start() {
    run_lane(running->job_, running->memory_);
    running->meet(kEnd);
  }

  const Job& job_;
  const Memory memory_;
  const std::unique_ptr<char[]> shared_{new char[memory_.shared_bytes]}, stacks_{new char[kLanes * kStackBytes]};
  const std::string order_ = setting("JAXIPM_EMULATOR_ORDER", "rising");
  const bool shuffled_ = order_ == "shuffled";
  std::minstd_rand random_;
  std::string skipped_file_;
  int skipped_line_, turns_[kLanes], turn_, place_;
  unsigned round_ = 0;
  double values_[2][kLanes];  // A lane may offer its next before another has read its last.
  void *caller_, *lanes_[kLanes];
  const char* fault_ = nullptr;
};

}  // namespace

void barrier(Site site) {
  if (running && !running->skips(site)) running->meet(site.line);
}

double shuffle(double value, int source) { return running->meet(Block::kShuffle, value)[source]; }

bool vote(bool value) {
  const double* const votes = running->meet(Block::kVote, value);
  return std::find(votes, votes + kLanes, 1.0) != votes + kLanes;
}

void run_out_of_memory() {
  if (running) running->abandon("a warp ran out of memory");
  throw std::bad_alloc();
}

void forbid([[maybe_unused]] const char* begin, [[maybe_unused]] Index bytes) {
  if (running) {
    ASAN_POISON_MEMORY_REGION(begin, bytes);
  }
}

Needs measure(const Sizes& sizes, Index most) {
  const std::unique_ptr<char[]> near(new char[most]), far(new char[most]);
  Job job = {};
  static_cast<Sizes&>(job) = sizes;
  const Memory memory = {far.get(), most, most};
  position = {0, 0, 1, near.get()};
  run_lane(job, memory);
  return arena_taken(memory);
}

void emulate(const Job& job, Memory memory, Index blocks) {
  Block block(job, memory);
  for (Index k = 0; k < blocks; ++k) block.run(k, blocks);
}

}  // namespace jaxipm::warp
