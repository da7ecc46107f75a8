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
        rays_(shape_.rows),
        slope_(shape_.rows),
        scores_(shape_.rows),
        sizes_(shape_.rows) {}

  // Where much of the duals is a combination of rows that is zero but for the rounding of the data.
  JAXIPM_CALLED Mask come_from_rounding(const Point<L>& solution, Mask wanted) {
    factor_rows(solution, wanted);
    filter(solution.y);
    return wanted & (size(step_.y) > kRoundedDuals * size(solution.y)) & refiner_.cancels(step_, Pack{});
  }

  // Each row's share in Newton units: less where `wanted`, if it is part of such a combination.
  JAXIPM_CALLED ConstPacks find_shares(const Point<L>& solution, Mask wanted) {
    factor_rows(solution, wanted);
    draw_duals(), filter(step_.y), filter(step_.y);
    for (Index i = 0; i < shifts_.size; ++i)
      step_.y[i] = wanted & (abs(step_.y[i]) > kRepeating) ? splat<Pack>(kRepeatedShare) : splat<Pack>(1);
    return step_.y;
  }

  // Leaves in `point` the solution with the valid duals that give the Lagrangian most curvature. Returns where they
  // differ from its own.
  Mask maximise_curvature(const Point<L>& solution, Mask wanted, Mask unpolished) {
    point.copy(solution);
    if (any(wanted & unpolished))
      problem_.cones.weigh(point), problem_.cones.make_complementary(point, Pack{}), point.copy(solution, ~unpolished);
    frame_with_touching_cones();
    factor(wanted);
    if (!any(wanted &= may_be_dependent())) return wanted;
    wanted &= measure_slope() * refiner_.measure_primal_weight() > kLeastCurvature;
    const Pack least = kLeastDualSlope * largest<L>(slope_, shape_.rows);
    Mask moved = {};
    for (int k = 0; k < kDualPivots && any(wanted); ++k) {
      if (k > 0) factor(wanted);
      for (Index i = 0; i < shifts_.size; ++i) step_.y[i] = i < shape_.p ? Pack{} : slope_[i - shape_.p] / shifts_[i];
      filter(step_.y);
      const Pack first = size(step_.y), gain = measure_reduced_costs();
      Mask ascends = wanted & (first > least);
      if (any(ascends)) filter(step_.y), ascends &= 2 * size(step_.y) > first;
      const Mask enters = wanted & ~ascends & (gain > least);
      for (Index i = 0; i < shape_.rows; ++i)
        shifts_[shape_.p + i] = enters & (scores_[i] == gain) ? splat<Pack>(1) : shifts_[shape_.p + i];
      if (any(ascends)) ascends = ascend(ascends);
      moved |= ascends, wanted = ascends | enters;
    }
    return moved;
  }

  // Where the duals of `point` balance each variable nearly as those of `solution` do. If they do not, the rows only
  // looked dependent, because of their units.
  Mask are_valid(const Point<L>& solution) {
    problem_.transpose_magnitudes(solution.y, rhs_);
    const Pack floor = kFloat64.exact * largest<L>(rhs_.x, shape_.n);
    for (Index i = 0; i < shape_.n + shifts_.size; ++i) step_.x[i] = i < shape_.n ? Pack{} : point.x[i] - solution.x[i];
    problem_.matrices.add_transposes(step_.y, step_.z, step_.x);
    problem_.add_bound_transposes(step_.z, step_.x);
    Pack excess = {};
    for (Index j = 0; j < shape_.n; ++j) excess = max(excess, abs(step_.x[j]) - kValidDuals * rhs_.x[j]);
    return L::greatest(excess) <= floor;
  }

  Point<L> point;

 private:
  Pack size(ConstPacks duals) const { return largest<L>(duals, shifts_.size); }

  // With `shifts_` times the usual regularisation of an inequality, in every row.
  void factor(Mask wanted, T primal = Factors<L>::kBoundary.primal) {
    Regularisation none = Factors<L>::kBoundary;
    const Pack weight = refiner_.measure_primal_weight();
    unit_ = none.inequality / weight, none.equality = none.inequality = 0, none.primal = primal;
    system_.factor(
        refiner_.slacks(), refiner_.duals(), none, weight, [&](Index i) { return unit_ * shifts_[i]; }, wanted);
  }

  // Every variable gets a curvature, since along one that has none even rounding would make the rows independent.
  void factor_rows(const Point<L>& solution, Mask wanted) {
    refiner_.frame(solution);
    shifts_.fill(kRankShift);
    factor(wanted, 1);
  }

  void draw_duals() {
    L::for_each(0, shifts_.size * L::kElements, [&](Index i) {
      const bool padding = problem_.job.p <= i && i < shape_.p * L::kElements;
      elements<L>(step_.y)[i] = Element{} + (padding ? 0 : irregular(i));
    });
  }

  // Leaves in `step_` the part of `duals` that combines the active rows to zero, and next to nothing of the rest.
  void filter(ConstPacks duals) {
    rhs_.all.clear();
    for (Index i = 0; i < shifts_.size; ++i) rhs_.y[i] = -unit_ * shifts_[i] * duals[i];
    system_.solve(rhs_, splat<Pack>(1), rhs_.s, step_);
  }

  // A cone whose slack is on its boundary may take a dual, though it has none. Its slack is moved just outside, so that
  // the projection shows its normal, and it starts absent. Leaves the duals of this frame in `rays_`.
  void frame_with_touching_cones() {
    const Cones<L>& cones = problem_.cones;
    Point<L>& nudged = rhs_;
    for (Index i = 0; i < shape_.rows; ++i) sizes_[i] = point.s[i], scores_[i] = point.z[i];
    cones.pool(sizes_), cones.pool(scores_);
    const auto is_idle = [&](Index i) { return (cones.linear[i] == 0) & (scores_[i] == 0); };
    for (Index i = 0; i < shape_.rows; ++i)
      nudged.s[i] = is_idle(i) ? point.s[i] - kTouching * sizes_[i] * cones.identity[i] : Pack{}, nudged.z[i] = Pack{};
    cones.make_complementary(nudged, Pack{});
    shifts_.fill(1);
    for (Index i = 0; i < shape_.rows; ++i) {
      rays_[i] = nudged.z[i] = is_idle(i) ? nudged.z[i] : point.z[i];
      nudged.s[i] = is_idle(i) ? nudged.s[i] : point.s[i];
      shifts_[shape_.p + i] = is_idle(i) ? splat<Pack>(kAbsentShift) : splat<Pack>(1);
    }
    refiner_.frame(nudged);
  }

  // Where the active rows are, or an absent cone could make them so. The filter keeps part of almost any duals then.
  Mask may_be_dependent() {
    draw_duals();
    Pack touching = {};
    for (Index i = 0; i < shape_.rows; ++i) {
      const Mask absent = shifts_[shape_.p + i] > 1;
      touching = max(touching, absent ? abs(rays_[i]) : Pack{}), step_.z[i] = absent ? Pack{} : step_.z[i];
    }
    filter(step_.y);
    return (L::greatest(touching) > 0) | (size(step_.y) > kLeastDualSlope);
  }

  // Along a typical step, each cone's curvature is -ds'dz. If its dual lies on a ray, that is in proportion to the
  // dual. Returns their sum.
  Pack measure_slope() {
    rhs_.all.clear(), slope_.clear();
    for (Index k = 0, n = problem_.job.n; k < kTypicalSteps; ++k) {
      L::for_each(0, n, [&](Index j) { elements<L>(rhs_.x)[j] = Element{} + irregular(k * n + j); });
      system_.solve(rhs_, splat<Pack>(1), rhs_.s, step_);
      for (Index i = 0; i < shape_.rows; ++i) slope_[i] -= step_.s[i] * step_.z[i];
    }
    const Packs normals = scores_;
    for (Index i = 0; i < shape_.rows; ++i) {
      sizes_[i] = rays_[i] * rays_[i];
      normals[i] = refiner_.slacks()[i] <= kEps * refiner_.duals()[i] ? splat<Pack>(1) : Pack{};
    }
    problem_.cones.add_up(slope_), problem_.cones.add_up(sizes_), problem_.cones.add_up(normals);
    for (Index i = 0; i < shape_.rows; ++i) {
      const Pack inverse = sizes_[i] > 0 ? 1 / sqrt(sizes_[i]) : Pack{};
      rays_[i] *= inverse;
      slope_[i] = (problem_.cones.linear[i] == 0) & (normals[i] == 1) ? slope_[i] * inverse * rays_[i] : Pack{};
    }
    return inner<L>(slope_, point.z, shape_.rows);
  }

  // Gives each row its cone's component of `duals` along the dual that it started with.
  void along_rays(ConstPacks duals, Packs out) const {
    for (Index i = 0; i < shape_.rows; ++i) out[i] = duals[i] * rays_[i];
    problem_.cones.add_up(out);
  }

  // Of the cones that have left, in `scores_`. Returns the largest.
  Pack measure_reduced_costs() {
    along_rays(step_.z, scores_);
    Pack most = {};
    for (Index i = 0; i < shape_.rows; ++i)
      most = max(most, scores_[i] = shifts_[shape_.p + i] > 1 ? kAbsentShift * scores_[i] : Pack{});
    return L::greatest(most);
  }

  // Follows `step_` until a dual is zero, and its cone leaves. Returns where there is one.
  Mask ascend(Mask wanted) {
    const Packs shifts = shifts_ + shape_.p, falls = scores_;
    Pack most = {};
    along_rays(step_.z, falls), along_rays(point.z, sizes_);
    for (Index i = 0; i < shape_.rows; ++i)
      most = max(most, falls[i] = (shifts[i] == 1) & (falls[i] < 0) ? -falls[i] / abs(sizes_[i]) : Pack{});
    most = L::greatest(most), wanted &= most > 0;
    for (Index i = 0; i < shape_.p; ++i) point.y[i] += wanted ? step_.y[i] / most : Pack{};
    for (Index i = 0; i < shape_.rows; ++i) {
      const Mask leaves = wanted & (falls[i] == most), follows = wanted & (shifts[i] == 1);
      point.z[i] = leaves ? Pack{} : follows ? point.z[i] + step_.z[i] / most : point.z[i];
      shifts[i] = leaves ? splat<Pack>(kAbsentShift) : shifts[i];
    }
    return wanted;
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  NewtonSystem<L>& system_;
  Refiner<L>& refiner_;
  Point<L> rhs_, step_;
  Vector<L> shifts_, rays_, slope_, scores_, sizes_;
  Pack unit_;
};

}  // namespace jaxipm::JAXIPM_ISA
