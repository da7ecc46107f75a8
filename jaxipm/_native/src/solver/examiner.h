// The test of optimality alone, at a given point, so that it can be compared with pure JAX's.
#pragma once

#include "problem/assessment.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Examiner {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Examiner(const Job& job)
      : problem_(job), scaling_(problem_), judge_(problem_, scaling_), point_(problem_.shape) {}

  void run(const Group<L>& group) {
    problem_.ridge = Pack{};
    scaling_.load(problem_, group, [] {});
    problem_.load_point(group, problem_.job.judged, point_);
    scaling_.scale(problem_, point_);
    const Assessment<L> assessment = judge_.assess(point_);
    const auto [residual, complementarity] = judge_.componentwise_errors(point_);
    const Pack infeasible = assessment.proves_infeasible ? splat<Pack>(1) : Pack{};
    const Array* out = problem_.job.verdicts;
    for (const Pack value : {assessment.error, residual, complementarity, infeasible, assessment.ray_error}) {
      group.store_scalar(*out++, value);
    }
  }

 private:
  Problem<L> problem_;
  Scaling<L> scaling_;
  Judge<L> judge_;
  Point<L> point_;
};

}  // namespace jaxipm::JAXIPM_ISA
