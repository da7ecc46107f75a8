// The solver, compiled once for each instruction set, in the namespace JAXIPM_ISA.
#include "cpu/isa.h"

#include <thread>

#include "cones/exponential.h"
#include "cones/hypograph.h"
#include "cones/power.h"
#include "cones/semidefinite.h"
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
Index group_size(const Job& job) {
  const Index lanes = Across::kProblems;
  Index order = 0;  // A large matrix's own rows fill the lanes.
  for (const Cone& cone : job.cones) order = max(order, cone.order);
  if (order > kLargestAcross) return 1;
  if (job.pattern) {
    // Indexed updates have no other use for the lanes, so they are worth the cache that they cost.
    const Index entries =
        job.pattern->factor_entries() + job.pattern->matrix.index.size() + 40 * (job.n + job.p + job.m);
    return entries * kBytes <= sparse_bytes() && 2 * job.members >= lanes ? lanes : 1;
  }
  const Index entries = (2 * job.columns + job.m + 2 * job.p) * (job.columns + job.p);
  return entries * kBytes <= kCacheBytes && (2 * job.members >= lanes || job.columns <= lanes) ? lanes : 1;
}

template <template <class> class Task, class L>
void run_groups(const Job& job, Members first, Queue& queue) {
  Arena arena;
  Task<L> task(job);
  for (Members members = first; members.begin < members.end; members = queue.next()) {
    for (Index i = members.begin; i < members.end; i += L::kProblems) task.run(Group<L>(job, i));
  }
}

template <class L>
void run_task(const Job& job, Members first, Queue& queue) {
  if (job.task == Job::kJudge) return run_groups<Examiner, L>(job, first, queue);
  (job.task == Job::kSolve ? run_groups<Solver, L> : run_groups<NewtonSolver, L>)(job, first, queue);
}

void run(const Job& job, Members first, Queue& queue) {
  const bool across = group_size(job) > 1;
  if (job.pattern) return (across ? run_task<Sparse<Across>> : run_task<Sparse<Along>>)(job, first, queue);
  (across ? run_task<Across> : run_task<Along>)(job, first, queue);
}

}  // namespace

const Kernel kKernel = {8 * kBytes, group_size, run};

}  // namespace jaxipm::JAXIPM_ISA
