// The solver, compiled once for each instruction set, in the namespace JAXIPM_ISA.
#include "cpu/isa.h"

#include <numeric>
#include <thread>

#include "cones/exponential.h"
#include "cones/hypograph.h"
#include "cones/power.h"
#include "cones/semidefinite.h"
#include "cpu/working_set.h"
#include "matrices/sparse/factors.h"
#include "matrices/sparse/matrices.h"
#include "matrices/sparse/ties.h"
#include "newton/orthogonal.h"
#include "solver/derivative.h"
#include "solver/examiner.h"
#include "solver/solver.h"

namespace jaxipm::JAXIPM_ISA {
namespace {

constexpr Index kCacheBytes = 600 << 10, kLargestAcross = 24;
// A thread's share of the memory that a sparse batch may spend on filling its lanes.
Index sparse_bytes() {
  static const Index share = (Index{1} << 30) / max<Index>(1, std::thread::hardware_concurrency());
  return share;
}

// One problem to a lane, as long as there are problems to fill the lanes and their matrices stay in the cache.
Index lanes_for(const Job& job, Index members) {
  const Index lanes = Across::kProblems;
  Index order = 0;  // A large matrix's own rows fill the lanes.
  for (const Cone& cone : job.cones) order = max(order, cone.order);
  if (order > kLargestAcross) return 1;
  if (job.pattern) {
    // Indexed updates have no other use for the lanes, so they are worth the cache that they cost.
    const Index entries =
        job.pattern->factor_entries() + job.pattern->matrix.index.size() + 40 * (job.n + job.p + job.m);
    return entries * kBytes <= sparse_bytes() && 2 * members >= lanes ? lanes : 1;
  }
  const Index entries = (2 * job.columns + job.m + 2 * job.p) * (job.columns + job.p);
  return entries * kBytes <= kCacheBytes && 2 * members >= lanes ? lanes : 1;
}

Index group_size(const Job& job) { return lanes_for(job, job.members); }

template <template <class> class Task, class L>
class TaskRunner final : public Runner {
 public:
  explicit TaskRunner(const Job& job) : Runner(L::kProblems), job_(job), task_(job) {}
  void run(const Index* members, Index count) override { task_.run(Group<L>(job_, members, count)); }

 private:
  const Job& job_;
  Task<L> task_;
};

template <class L>
std::unique_ptr<Runner> runner_in(const Job& job) {
  if (job.task == Job::kJudge) return std::make_unique<TaskRunner<Examiner, L>>(job);
  if (job.task == Job::kNewton) return std::make_unique<TaskRunner<NewtonSolver, L>>(job);
  return std::make_unique<TaskRunner<Solver, L>>(job);
}

void run(const Job& job, Members first, Queue& queue) {
  Arena arena;
  if (WorkingSets::suit(job)) {
    WorkingSets sets(job);
    for (Members members = first; members.begin < members.end; members = queue.next()) {
      for (Index i = members.begin; i < members.end; ++i) sets.add(i);
    }
    return sets.finish();
  }
  const auto runner = make_runner(job, job.members);
  for (Members members = first; members.begin < members.end; members = queue.next()) {
    for (Index i = members.begin; i < members.end; i += runner->lanes) {
      Index group[Across::kProblems];
      std::iota(group, group + runner->lanes, i);
      runner->run(group, min(runner->lanes, members.end - i));
    }
  }
}

}  // namespace

std::unique_ptr<Runner> make_runner(const Job& job, Index members) {
  const bool across = lanes_for(job, members) > 1;
  if (job.pattern) return across ? runner_in<Sparse<Across>>(job) : runner_in<Sparse<Along>>(job);
  return across ? runner_in<Across>(job) : runner_in<Along>(job);
}

const Kernel kKernel = {8 * kBytes, group_size, run};

}  // namespace jaxipm::JAXIPM_ISA
