// The slacks of a dense elastic problem, as in `jaxipm/_matrices/elastic.py`. Each meets one row of G, so eliminating
// it only changes that row's weight.
#pragma once

#include "matrices/shifts.h"
#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Slacks {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Slacks(const Problem<L>& problem)
      : problem_(problem),
        matrices_(problem.matrices),
        weights_(packs<L>(problem.shape.slacks)),
        inverse_pivot_(weights_.size),
        multiplier_(weights_.size),
        own_step_(weights_.size) {}

  // Returns the weights that are left to the rows of G.
  const Element* eliminate(const Shifts<L>& shifts) {
    const ConstPacks weights = shifts.weights;
    matrices_.for_slacks([&](Index i) {
      const Index j = problem_.job.columns + i;
      const Element own = elements<L>(shifts.diagonal)[j] + matrices_.diagonal(j);
      const Element weight = elements<L>(weights)[i], coupling = matrices_.coupling[i];
      const Element inverse = elements<L>(inverse_pivot_)[i] = 1 / (own + weight * coupling * coupling);
      elements<L>(multiplier_)[i] = weight * coupling * inverse;
      elements<L>(weights_)[i] = weight * (own * inverse);
    });
    return elements<L>(problem_.shape.slacks > 0 ? ConstPacks(weights_) : weights);
  }

  // Eliminates the slacks from the right side `rhs - G'duals`, by changing the rows' `duals`.
  void condense(ConstPacks rhs, Packs duals) {
    const Element *const own = matrices_.slack_part(rhs), *const coupling = matrices_.coupling;
    const Element *const inverse = elements<L>(inverse_pivot_), *const multiplier = elements<L>(multiplier_);
    Element *const step = elements<L>(own_step_), *const out = elements<L>(duals);
    matrices_.for_slacks([&](Index i) {
      const Element dual = out[i], whole = own[i] + coupling[i] * dual;
      step[i] = whole * inverse[i], out[i] = dual - multiplier[i] * whole;
    });
  }

  // Completes a `step` in the other variables, and its `image` under G.
  void recover(Packs step, Packs image) const {
    const Element *const own = elements<L>(own_step_), *const multiplier = elements<L>(multiplier_),
                         *const coupling = matrices_.coupling;
    Element *const slack = matrices_.slack_part(step), *const row = elements<L>(image);
    matrices_.for_slacks([&](Index i) {
      const Element value = row[i], moved = own[i] - multiplier[i] * value;
      slack[i] = moved, row[i] = value + coupling[i] * moved;
    });
  }

 private:
  const Problem<L>& problem_;
  const DenseMatrices<L>& matrices_;
  Vector<L> weights_, inverse_pivot_;
  Vector<L> multiplier_;  // A slack's step is `own_step_ - multiplier_ * G dx`.
  Vector<L> own_step_;    // If the other variables did not move.
};

}  // namespace jaxipm::JAXIPM_ISA
