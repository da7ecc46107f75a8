// A job in progress, which any number of threads may join.
#pragma once

#include <atomic>

#include "cpu/isa.h"
#include "reader.h"

namespace jaxipm {

const Kernel& kernel();  // For this processor.

class Work : Queue {
 public:
  Work(const Arguments& arguments, Index most_threads);

  // Works until no member is left. Returns true in one thread, when all are done, so that none need wait for another.
  bool help();

  Index threads = 1;  // That are worth using.
  std::atomic<bool> failed{false};

 private:
  Members next() override;

  OwnedJob owned_;
  Index group_size_;
  std::atomic<Index> next_{0};
  std::atomic<int> helpers_{0};
  std::atomic<bool> reported_{false};
};

}  // namespace jaxipm
