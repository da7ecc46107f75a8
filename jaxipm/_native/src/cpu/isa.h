// What the code compiled for each instruction set offers.
#pragma once

#include "job.h"

namespace jaxipm {

struct Members {
  Index begin, end;
};

// Hands out a job's members, in whole groups, to the threads that work on it.
class Queue {
 public:
  virtual Members next() = 0;  // Empty if none are left.

 protected:
  ~Queue() = default;
};

struct Kernel {
  int bits;
  Index (*group_size)(const Job&);
  void (*run)(const Job&, Members first, Queue&);  // Works until the queue is empty. May throw bad_alloc.
};

namespace baseline {
extern const Kernel kKernel;
}
namespace avx2 {
extern const Kernel kKernel;
}
namespace avx512 {
extern const Kernel kKernel;
}

}  // namespace jaxipm
