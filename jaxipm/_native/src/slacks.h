// The slacks of a dense elastic problem, as in `jaxipm/_newton/dense.py`. Each meets one row of G, so eliminating it
// only reweighs that row.
#pragma once

#include "problem.h"
#include "shifts.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Slacks {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Slacks(const Problem<L>& problem)
      : problem_(problem),
        matrices_(problem.matrices),
        weights_(packs<L>(matrices_.slacks)),
        inverse_pivot_(weights_.size),
        pull_(weights_.size),
        own_step_(weights_.size) {}

  // Returns the weights that are left to the rows of G.
  const Element* eliminate(const Shifts<L>& shifts) {
    const Pack* const weights = shifts.weights;
    for (Index i = 0; i < matrices_.slacks; ++i) {
      const Index j = problem_.job.columns + i;
      const Element own = elements<L>(shifts.diagonal)[j] + matrices_.diagonal(j);
      const Element weight = elements<L>(weights)[i], coupling = matrices_.coupling[i];
      const Element inverse = elements<L>(inverse_pivot_)[i] = 1 / (own + weight * coupling * coupling);
      elements<L>(pull_)[i] = weight * coupling * inverse;
      elements<L>(weights_)[i] = weight * (own * inverse);
    }
    return elements<L>(matrices_.slacks > 0 ? weights_ : weights);
  }

  // Moves the `force` on the slacks, and that of the rows' `duals` on them, into those duals.
  void condense(const Pack* force, Pack* duals) {
    for (Index i = 0; i < matrices_.slacks; ++i) {
      const Element whole = matrices_.slack_part(force)[i] + matrices_.coupling[i] * elements<L>(duals)[i];
      elements<L>(own_step_)[i] = whole * elements<L>(inverse_pivot_)[i];
      elements<L>(duals)[i] -= elements<L>(pull_)[i] * whole;
    }
  }

  // Completes a `step` in the other variables, and its `image` under G.
  void recover(Pack* step, Pack* image) const {
    for (Index i = 0; i < matrices_.slacks; ++i) {
      const Element moved = elements<L>(own_step_)[i] - elements<L>(pull_)[i] * elements<L>(image)[i];
      matrices_.slack_part(step)[i] = moved;
      elements<L>(image)[i] += matrices_.coupling[i] * moved;
    }
  }

 private:
  const Problem<L>& problem_;
  const DenseMatrices<L>& matrices_;
  Vector<L> weights_, inverse_pivot_;
  Vector<L> pull_;      // By how much a slack gives way as its row's value rises.
  Vector<L> own_step_;  // If the other variables did not move.
};

}  // namespace jaxipm::JAXIPM_ISA
