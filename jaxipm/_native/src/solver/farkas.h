// From duals that nearly prove infeasibility to a certificate, as in `jaxipm/_solver/farkas.py`.
#pragma once

#include "newton/system.h"
#include "problem/assessment.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Purifier {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Purifier(const Problem<L>& problem, NewtonSystem<L>& system, Judge<L>& judge)
      : problem_(problem),
        shape_(problem.shape),
        system_(system),
        judge_(judge),
        pure_(shape_),
        frame_(shape_),
        rhs_(shape_),
        step_(shape_) {}

  // Changes `point` only where that makes it a certificate.
  JAXIPM_CALLED void purify(Point<L>& point, Pack margin, Mask wanted) {
    const Pack one = splat<Pack>(1), least = kSupport * largest<L>(point.y, shape_.p + shape_.rows);
    pure_.copy(point);
    for (Index i = 0; i < shape_.rows; ++i) {
      frame_.z[i] = point.z[i] > least ? one : Pack{};
      frame_.s[i] = one - frame_.z[i];
      pure_.z[i] *= frame_.z[i];
    }
    rhs_.all.clear();
    problem_.matrices.add_transposes(pure_.y, pure_.z, rhs_.x);
    problem_.add_bound_transposes(pure_.z, rhs_.x);
    system_.factor(frame_.s, frame_.z, Factors<L>::kBoundary, one, [](Index) { return Pack{}; }, wanted);
    system_.solve(rhs_, one, rhs_.s, step_);
    for (Index i = 0; i < shape_.p; ++i) pure_.y[i] -= step_.y[i];
    for (Index i = 0; i < shape_.rows; ++i) pure_.z[i] = max(Pack{}, pure_.z[i] - step_.z[i]);
    const Assessment<L> assessment = judge_.assess(pure_);
    point.copy(pure_, wanted & assessment.proves_infeasible & (2 * assessment.margin > margin));
  }

 private:
  const Problem<L>& problem_;
  const Shape<L> shape_;
  NewtonSystem<L>& system_;
  Judge<L>& judge_;
  Point<L> pure_, frame_, rhs_, step_;
};

}  // namespace jaxipm::JAXIPM_ISA
