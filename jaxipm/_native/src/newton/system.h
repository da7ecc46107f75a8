// The regularised Newton system, over factors that are dense or sparse.
#pragma once

#include "matrices/dense/factors.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseFactors;
template <class L>
using Factors = std::conditional_t<L::kSparse, SparseFactors<L>, DenseFactors<L>>;

template <class L>
class OrthogonalFactors;
// For a GPU, whose problems have no curved cone.
template <class L>
struct NoOrthogonalFactors {
  NoOrthogonalFactors(const Problem<L>&, const Shifts<L>&) {}
};

template <class L>
class NewtonSystem {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NewtonSystem(Problem<L>& problem)
      : problem_(problem),
        shape_(problem.shape),
        shifts_(shape_),
        rotated_(problem.cones ? kUsually : kNever, problem.job),
        rotated_rhs_(problem.cones ? kUsually : kNever, shape_),
        orthogonal_(kNever, in_frame(), shifts_),
        factors(in_frame(), shifts_) {}

  // The problem that the factors are of. In its rows every cone is like so many plain inequalities.
  const Problem<L>& in_frame() const { return problem_.cones ? *rotated_ : problem_; }

  // Takes the problem as it now is, with no rotation.
  void reset() {
    if (!problem_.cones) return;
    rotated_->matrices.copy(problem_.matrices);
    rotated_->present.copy(problem_.present), rotated_->diagonal.copy(problem_.diagonal);
  }

  // These return the slacks and the duals in the frame.
  std::pair<ConstPacks, ConstPacks> frame_inside(const Point<L>& point) {
    if (problem_.cones) problem_.cones.frame_inside(point, problem_.present);
    return enter_frame(point);
  }

  std::pair<ConstPacks, ConstPacks> frame_at_solution(const Point<L>& point) {
    if (problem_.cones) problem_.cones.frame_at_solution(point);
    return enter_frame(point);
  }

  // Solves for the right side `weight * rhs`, with `target`, which is in the frame, for its last part.
  void solve(const Point<L>& rhs, Pack weight, ConstPacks target, Point<L>& out) {
    if (!problem_.cones) return factors.solve(rhs, weight, target, out);
    rotated_rhs_->all.copy(rhs.all);
    problem_.cones.rotate(rotated_rhs_->z), change_variables(kDualIn, rotated_rhs_->x);
    if constexpr (!L::kWarp) {
      if (is_orthogonal_) orthogonal_->solve(*rotated_rhs_, weight, target, out);
    }
    if (!is_orthogonal_) factors.solve(*rotated_rhs_, weight, target, out);
    problem_.cones.rotate_back(out.z), problem_.cones.rotate_back(out.s), change_variables(kSlackOut, out.x);
    for (const Cone& cone : problem_.job.cones) {
      if (cone.kind == Cone::kPadded) elements<L>(out.x)[cone.variable] = Element{};
    }
  }

  void change_variables(Direction direction, Packs v) const {
    problem_.matrices.change_variables(problem_.cones, direction, v);
  }

  // `s` and `z` must stay as they are while the factors are in use. The regularisation grows until the factors exist.
  // `extra(i)` adds to that of the equalities, and then the inequalities.
  template <class Extra>
  void factor(ConstPacks s, ConstPacks z, const Regularisation& regularisation, Pack primal_weight, Extra extra,
              Mask wanted, double first_shift_factor = 1, Pack balance = splat<Pack>(1)) {
    shifts_.factor = splat<Pack>(first_shift_factor), is_orthogonal_ = false;
    for (int attempt = 1;; ++attempt) {
      set_shifts(s, z, regularisation, primal_weight, extra, balance);
      const Mask failed = wanted & ~factors.factor();
      if (attempt == kMostTries || !any(failed)) return;
      shifts_.factor = failed ? kShiftGrowth * shifts_.factor : shifts_.factor;
    }
  }

  // For a step from inside the cone. Any `softness` takes the place of the equalities' allowance.
  void factor_interior(const Point<L>& point, const Point<L>& residual, ConstPacks allowance, ConstPacks softness,
                       Pack balance, Mask wanted) {
    const Pack duals = 1 + max(largest<L>(point.y, shape_.p), problem_.largest_dual(point.z));
    const Pack ratio = duals / (1 + largest<L>(point.x, shape_.n));
    const Pack needed = Factors<L>::kInterior.inequality * duals / largest<L>(residual.y, shape_.p + shape_.rows);
    const Pack primal_weight = max(sqrt(ratio), min(ratio, needed));
    const Pack share = 1 / duals;
    const auto [s, z] = frame_inside(point);
    const auto extra = [=](Index i) { return softness && i < shape_.p ? softness[i] : share * allowance[i]; };
    if constexpr (!L::kWarp) {
      if (careful && can_be_careful()) {
        shifts_.factor = splat<Pack>(1), is_orthogonal_ = true;
        set_shifts(s, z, OrthogonalFactors<L>::kInterior, primal_weight, extra, splat<Pack>(1));
        return orthogonal_->factor();
      }
    }
    factor(s, z, Factors<L>::kInterior, primal_weight, extra, wanted, 1, balance);
  }

  bool can_be_careful() const {
    if constexpr (!L::kWarp) return OrthogonalFactors<L>::suits(problem_.job);
    return false;
  }

  bool careful = false;  // Whether those steps may use a slower factorisation that is more accurate.

 private:
  static constexpr int kMostTries = 6;

  template <class Extra>
  void set_shifts(ConstPacks s, ConstPacks z, const Regularisation& regularisation, Pack primal_weight, Extra extra,
                  Pack balance) {
    const Pack equality = shifts_.factor * regularisation.equality / (balance * primal_weight);
    const Pack inequality = shifts_.factor * regularisation.inequality / primal_weight;
    shifts_.s = s, shifts_.z = z;
    shifts_.augmentation = regularisation.augmentation * primal_weight;
    shifts_.primal = shifts_.factor * regularisation.primal * balance * primal_weight;
    for (Index i = 0; i < shape_.p; ++i) shifts_.equality[i] = equality + extra(i);
    for (Index i = 0; i < shape_.rows; ++i) {
      const Pack shift = problem_.over_penalty(i, inequality + extra(shape_.p + i));
      const Pack inverse = 1 / (s[i] + shift * z[i]);
      shifts_.inequality[i] = shift, shifts_.inverse_pivot[i] = inverse, shifts_.weights[i] = z[i] * inverse;
    }
    for (Index j = 0; j < shape_.n; ++j) shifts_.diagonal[j] = shifts_.primal;
    shape_.for_bounds([&](Index i, Index j, T) { shifts_.diagonal[j] += shifts_.weights[i]; });
  }

  std::pair<ConstPacks, ConstPacks> enter_frame(const Point<L>& point) {
    if (!problem_.cones) return {point.s, point.z};
    rotated_->matrices.rotate(problem_.matrices, problem_.cones);
    if constexpr (L::kSparse) {
      for (Index j = 0; j < problem_.job.n; ++j) elements<L>(rotated_->diagonal)[j] = rotated_->matrices.diagonal(j);
    }
    return {problem_.cones.s, problem_.cones.z};
  }

  Problem<L>& problem_;
  const Shape<L> shape_;
  Shifts<L> shifts_;
  OnDemand<Problem<L>> rotated_;  // Only with curved cones.
  OnDemand<Point<L>> rotated_rhs_;
  OnDemand<std::conditional_t<L::kWarp, NoOrthogonalFactors<L>, OrthogonalFactors<L>>> orthogonal_;
  bool is_orthogonal_ = false;  // Whether the last factors are.

 public:
  Factors<L> factors;
};

}  // namespace jaxipm::JAXIPM_ISA
