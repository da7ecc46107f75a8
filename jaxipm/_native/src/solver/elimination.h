// Equalities that a batch shares, eliminated once for its derivatives, by the basis that the pivots start from.
#pragma once

#include "matrices/dense/reduced.h"
#include "methods/search.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Elimination {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  static bool suits(const Job& job) {
    return job.quadratic && job.cones.empty() && job.slacks == 0 && job.shares_matrices() && job.p < job.n &&
           job.p >= max(kFewest, job.n / 3) && job.members >= kLeastGroups * L::kProblems;
  }

  Elimination(const Problem<L>& problem, const Scaling<L>& scaling)
      : factors(problem), problem_(problem), scaling_(scaling), search_(problem), column_(problem.shape.n) {}

  // Follows the matrices as they are now scaled. Returns where Q and the equalities are clearly regular.
  Mask prepare() {
    if (std::exchange(version_, scaling_.version) == scaling_.version) return usable_;
    Mask changed = {};
    for (Index j = 0; j < column_.size; ++j) changed |= column_[j] != scaling_.column[j];
    if (any(changed)) {
      column_.copy(scaling_.column);
      usable_ = search_.prepare(version_);
      const Pack condition = search_.sensitivity().to_stationarity * largest<L>(problem_.diagonal, column_.size);
      usable_ &= condition * kClearOfRounding * problem_.job.rounding < 1;  // Or else there may be a tie.
      factors.take_basis(search_.basis());
    }
    if (any(usable_)) factors.take_rows();
    return usable_;
  }

  ReducedFactors<L> factors;

 private:
  static constexpr T kClearOfRounding = 1e4;
  static constexpr Index kLeastGroups = 16;  // The basis costs each thread about three factorisations.
  // With fewer equalities, or under a third of the variables, the longer solves cost what the factors save.
  static constexpr Index kFewest = 16;

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  Search<L> search_;
  Vector<L> column_;  // The factors for which the basis was found.
  Index version_ = -1;
  Mask usable_;
};

}  // namespace jaxipm::JAXIPM_ISA
