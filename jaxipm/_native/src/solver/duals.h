// The duals of a solution whose active rows are dependent, as in `jaxipm/_solver/duals.py`.
#pragma once

#include "newton/refinement.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Duals {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Duals(const Problem<L>& problem, NewtonSystem<L>& system, Refiner<L>& refiner)
      : point(problem.shape),
        problem_(problem),
        shape_(problem.shape),
        system_(system),
        refiner_(refiner),
        rhs_(shape_),
        step_(shape_),
        shifts_(shape_.p + shape_.rows),
        slope_(shape_.rows),
        squares_(shape_.rows) {}

  // Where much of the duals is a combination of rows that is zero but for the rounding of the data.
  Mask come_from_rounding(const Point<L>& solution, Mask wanted) {
    refiner_.frame(solution);
    shifts_.fill(1);
    factor(wanted);
    filter(solution.y);
    return wanted & (size(step_.y) > kRoundedDuals * size(solution.y)) & refiner_.cancels(step_, Pack{});
  }

  // Leaves in `point` the solution with the valid duals that give the Lagrangian most curvature, by affine scaling.
  // Returns where they differ from its own.
  Mask maximise_curvature(const Point<L>& solution, Mask wanted, Mask unpolished) {
    const Index p = shape_.p;
    point.copy(solution);
    if (any(wanted & unpolished))
      problem_.cones.weigh(point), problem_.cones.make_complementary(point, Pack{}), point.copy(solution, ~unpolished);
    refiner_.frame(point);
    shifts_.fill(1);
    factor(wanted);
    const Pack curvature = measure_slope();
    wanted &= curvature > 0;
    Mask moved = {};
    for (int k = 0; k < kDualSteps && any(wanted); ++k) {
      if (k > 0) weigh(), factor(wanted);
      for (Index i = 0; i < shifts_.size; ++i) step_.y[i] = i < p ? Pack{} : slope_[i - p] / shifts_[i];
      filter(step_.y);
      const Pack first = size(step_.y);
      wanted &= k > 0 ? wanted : first > kLeastDualSlope * largest<L>(slope_, shape_.rows);
      if (!any(wanted)) break;
      filter(step_.y);
      const Pack length = kDualStepFraction / fastest_fall();
      wanted &= (2 * size(step_.y) > first) & is_finite(length) &
                (length * inner<L>(slope_, step_.z, shape_.rows) > kLeastDualGain * curvature);
      for (Index i = 0; i < shifts_.size; ++i)
        point.y[i] += wanted & (i < p ? wanted : squares_[i - p] > 0) ? length * step_.y[i] : Pack{};
      moved |= wanted;
    }
    if (!any(moved)) return moved;
    // Those on their way to zero are made so, and the polish then finds the vertex exactly.
    measure_squares();
    for (Index i = 0; i < shape_.rows; ++i) slope_[i] = solution.z[i] * solution.z[i];
    problem_.cones.add_up(slope_);
    for (Index i = 0; i < shape_.rows; ++i)
      point.z[i] = squares_[i] < kVanishingDual * kVanishingDual * slope_[i] ? Pack{} : point.z[i];
    return moved;
  }

  Point<L> point;

 private:
  Pack size(const Pack* duals) const { return largest<L>(duals, shifts_.size); }

  // With `shifts_` times the usual regularisation of an inequality, in every row.
  void factor(Mask wanted) {
    Regularisation none = Factors<L>::kBoundary;
    const Pack weight = refiner_.measure_primal_weight();
    unit_ = none.inequality / weight, none.equality = none.inequality = 0;
    system_.factor(
        refiner_.slacks(), refiner_.duals(), none, weight, [&](Index i) { return unit_ * shifts_[i]; }, wanted);
  }

  // Leaves in `step_` the part of `duals` that combines the active rows to zero, and next to nothing of the rest.
  void filter(const Pack* duals) {
    rhs_.all.clear();
    for (Index i = 0; i < shifts_.size; ++i) rhs_.y[i] = -unit_ * shifts_[i] * duals[i];
    system_.solve(rhs_, splat<Pack>(1), rhs_.s, step_);
  }

  // Along a typical step, each cone's curvature is -ds'dz, which is in proportion to its dual. Returns their sum.
  Pack measure_slope() {
    rhs_.all.clear();
    for (Index j = 0; j < problem_.job.n; ++j) elements<L>(rhs_.x)[j] = Element{} + irregular(j);
    system_.solve(rhs_, splat<Pack>(1), rhs_.s, step_);
    Pack* const sides = rhs_.s;
    for (Index i = 0; i < shape_.rows; ++i) slope_[i] = -step_.s[i] * step_.z[i], sides[i] = point.s[i];
    problem_.cones.add_up(slope_), problem_.cones.pool(sides);
    measure_squares();
    for (Index i = 0; i < shape_.rows; ++i) {
      const Mask on_boundary = (problem_.cones.linear[i] == 0) & (sides[i] > 0) & (squares_[i] > 0);
      slope_[i] = on_boundary ? slope_[i] * point.z[i] / squares_[i] : Pack{};
    }
    return inner<L>(slope_, point.z, shape_.rows);
  }

  void measure_squares() {
    for (Index i = 0; i < shape_.rows; ++i) squares_[i] = point.z[i] * point.z[i];
    problem_.cones.add_up(squares_);
  }

  // Affine scaling: each dual's step is in proportion to its square.
  void weigh() {
    measure_squares();
    const Pack most = largest<L>(squares_, shape_.rows);
    for (Index i = 0; i < shape_.rows; ++i)
      shifts_[shape_.p + i] = squares_[i] > 0 ? most / squares_[i] : splat<Pack>(1);
  }

  // The largest fraction of any cone's dual that the step takes away.
  Pack fastest_fall() {
    Pack *const along = rhs_.s, most = {};
    for (Index i = 0; i < shape_.rows; ++i) along[i] = step_.z[i] * point.z[i];
    problem_.cones.add_up(along);
    for (Index i = 0; i < shape_.rows; ++i) most = max(most, -along[i] / squares_[i]);
    return L::greatest(most);
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  NewtonSystem<L>& system_;
  Refiner<L>& refiner_;
  Point<L> rhs_, step_;
  Vector<L> shifts_, slope_, squares_;
  Pack unit_;
};

}  // namespace jaxipm::JAXIPM_ISA
