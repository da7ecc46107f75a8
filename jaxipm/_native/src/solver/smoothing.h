// From a solution to the central path, as in `jaxipm/_solver/smoothing.py`.
#pragma once

#include "methods/interior.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Smoother {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Smoother(Problem<L>& problem, Judge<L>& judge, Interior<L>& interior)
      : problem_(problem),
        shape_(problem.shape),
        judge_(judge),
        interior_(interior),
        point_(interior.point),
        start_(shape_),
        first_duals_(shape_.rows),
        pinned_(shape_.rows),
        off_centre_(shape_.rows),
        sizes_(shape_) {}

  // Moves `record` from a solution to where s * z = target. Returns where that succeeded.
  JAXIPM_CALLED Mask centre(Record<L>& record, Pack target, Mask wanted) {
    const T tol = problem_.job.tol, exact = min(tol, kFloat64.exact);
    begin(record.point, target);
    Pack error = splat<Pack>(INFINITY);
    for (int k = 0;; ++k) {
      const Assessment<L> assessment = judge_.assess(point_);
      measure();
      const Mask collapsed = pin_collapsed(target, wanted);
      const Pack new_error = collapsed ? splat<Pack>(1) : max(assessment.infeasibility, aim(target));
      wanted &= is_finite(assessment.error) & ~((error <= tol) & (new_error > T(0.5) * error));
      error = wanted ? new_error : error;
      record.copy(point_, assessment, wanted & (error <= tol));
      wanted &= error > exact;
      if (k == kCentringSteps || !any(wanted)) break;
      interior_.damped_step(off_centre_, assessment.dual_scale, wanted & ~collapsed);
      if (any(collapsed)) restart(target, collapsed);
    }
    const Mask found = error <= tol;
    for (Index i = 0; i < shape_.rows; ++i) record.point.s[i] = found & (pinned_[i] > 0) ? Pack{} : record.point.s[i];
    return found;
  }

 private:
  // Starts from the pair that has the solution's z - s and the target's product, with fixed variables pinned.
  void begin(const Point<L>& solution, Pack target) {
    start_.copy(solution);
    for (Index i = 0; i < shape_.rows; ++i) {
      // The root is arranged not to overflow.
      const Pack difference = start_.z[i] - start_.s[i], half = T(0.5) * abs(difference);
      const Pack scale = max(half, sqrt(target));
      const Pack larger = half + scale * sqrt((half / scale) * (half / scale) + target / scale / scale);
      const Mask present = problem_.present[i] > 0, active = difference > 0;
      const Mask linear = problem_.cones.linear[i] > 0;
      const Pack lift = sqrt(target) * problem_.cones.identity[i];
      start_.z[i] = linear ? (present ? (active ? larger : target / larger) : Pack{}) : start_.z[i] + lift;
      start_.s[i] = linear ? (present ? (active ? target / larger : larger) : splat<Pack>(1)) : start_.s[i] + lift;
    }
    pinned_.clear();
    for (Index j = shape_.lower.begin; j < min(shape_.lower.end, shape_.upper.end); ++j) {
      const Index lower = shape_.lower.offset + j, upper = shape_.upper.offset + j;
      const Mask fixed = problem_.h[lower] + problem_.h[upper] <= 0;
      pinned_[lower] = pinned_[upper] = fixed ? problem_.present[lower] * problem_.present[upper] : Pack{};
    }
    point_.copy(start_);
    restart(target, ~Mask{});
  }

  JAXIPM_CALLED void restart(Pack target, Mask where) {
    Pack others = max(splat<Pack>(1), largest<L>(start_.y, shape_.p + shape_.rows));
    for (Index i = 0; i < shape_.rows; ++i) others = max(others, pinned_[i] > 0 ? Pack{} : point_.z[i]);
    const Pack dual = kPinnedDual * L::greatest(others), slack = target / dual;
    interior_.balance.reset(where);
    point_.copy(start_, where);
    for (Index i = 0; i < shape_.rows; ++i) {
      const Mask pinned = where & (pinned_[i] > 0);
      point_.z[i] = pinned ? dual * problem_.cones.identity[i] : point_.z[i];
      point_.s[i] = pinned ? slack * problem_.cones.identity[i] : point_.s[i];
    }
    measure();
    for (Index i = 0; i < shape_.rows; ++i) first_duals_[i] = where ? sizes_.z[i] : first_duals_[i];
  }

  void measure() {
    for (Index i = 0; i < 2 * shape_.rows; ++i) sizes_.z[i] = point_.z[i];
    problem_.cones.pool(sizes_.z), problem_.cones.pool(sizes_.s);
  }

  // Pins the rows that have collapsed at the point last assessed, and returns where there are any.
  Mask pin_collapsed(Pack target, Mask wanted) {
    const Index rows = shape_.p + shape_.rows;
    const Pack residual = largest<L>(judge_.residual.y, rows);
    const Pack limit = kCollapsedSlack * max(residual, largest<L>(judge_.forgiven, rows));
    const auto grown = [&](Index i) {
      return (pinned_[i] == 0) & (sizes_.z[i] > kCollapseGrowth * first_duals_[i]) ? sizes_.z[i] : Pack{};
    };
    Pack most = {};
    for (Index i = 0; i < shape_.rows; ++i) most = max(most, grown(i));
    wanted &= (residual <= kFloat64.tol * size()) & (target <= limit * L::greatest(most));
    for (Index i = 0; any(wanted) && i < shape_.rows; ++i) {
      pinned_[i] = wanted & (target <= kCollapsedSlack * limit * grown(i)) ? splat<Pack>(1) : pinned_[i];
    }
    return wanted;
  }

  // Sets the change that the next step is to make in each product, and returns how far they are from the end.
  Pack aim(Pack target) {
    Pack pinned_product = {}, pinned_slack = {}, off_centre = {};
    for (Index i = 0; i < shape_.rows; ++i) {
      pinned_slack = max(pinned_slack, pinned_[i] * sizes_.s[i]);
      pinned_product = max(pinned_product, pinned_[i] * sizes_.s[i] * sizes_.z[i]);
    }
    const Pack pinned_target = kPinnedShrink * L::greatest(pinned_product);
    Cones<L>& cones = problem_.cones;
    if (cones) cones.frame_inside(point_, problem_.present);
    for (Index i = 0; i < shape_.rows; ++i) {
      const Pack goal = pinned_[i] > 0 ? pinned_target : target * problem_.present[i];
      off_centre_[i] = cones ? goal * cones.centre[i] - cones.products[i] : goal - point_.s[i] * point_.z[i];
      // In a curved cone the terms of a product cancel.
      const Pack terms = kFloat64.resolution * (1 - cones.linear[i]) * sizes_.s[i] * sizes_.z[i];
      off_centre = max(off_centre, (1 - pinned_[i]) * abs(off_centre_[i]) / max(target, terms));
    }
    return L::greatest(max(off_centre, pinned_slack / size()));
  }

  Pack size() const { return max(splat<Pack>(1), largest<L>(point_.x, shape_.n)); }

  Problem<L>& problem_;
  const Shape<L> shape_;
  Judge<L>& judge_;
  Interior<L>& interior_;
  Point<L>& point_;
  Point<L> start_;
  Vector<L> first_duals_, pinned_, off_centre_;  // `pinned_` holds ones and zeros.
  Point<L> sizes_;                               // Of each row's cone.
};

}  // namespace jaxipm::JAXIPM_ISA
