// A job's task, in the layout that suits it.
#pragma once

#include <memory>

#include "cpu/simd.h"

namespace jaxipm::JAXIPM_ISA {

class Runner {
 public:
  explicit Runner(Index lanes) : lanes(lanes) {}
  virtual ~Runner() = default;
  virtual void run(const Index* members, Index count) = 0;  // At most `lanes` of them.

  const Index lanes;
};

// The layout is chosen for a batch of this many members. The job must outlast the runner.
std::unique_ptr<Runner> make_runner(const Job& job, Index members);

}  // namespace jaxipm::JAXIPM_ISA
