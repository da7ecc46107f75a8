// The unregularised Newton system at a solution, as in `jaxipm/_newton/refinement.py`.
#pragma once

#include "newton.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Refiner {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Refiner(const Problem<L>& problem, NewtonSystem<L>& system)
      : solution(problem.shape),
        problem_(problem),
        shape_(problem.shape),
        system_(system),
        s_(shape_.rows),
        before_mild_(shape_),
        directions_{Point<L>(shape_), Point<L>(shape_)},
        images_{Point<L>(shape_), Point<L>(shape_)} {}

  // Takes the frame at `point`, for the solves that follow. At a kink, where s and z are both zero, a row is inactive.
  void frame(const Point<L>& point) {
    const auto [s, z] = system_.frame_at_solution(point);
    for (Index i = 0; i < shape_.rows; ++i) s_[i] = s[i] + z[i] > 0 ? s[i] : splat<Pack>(1);
    z_ = z;
  }

  const Pack* slacks() const { return s_; }
  const Pack* duals() const { return z_; }

  // Solves at `point` into `solution`, and overwrites `rhs`. It refines where the first solution is `promising()`,
  // until the residual is `enough` or, if that is zero, negligible beside the right side. Rounded data are forgiven by
  // `allowance`, or without one by the solution's own size. In that case it returns where the system may be singular.
  template <class Promising>
  Mask solve(const Point<L>& point, Point<L>& rhs, const Pack* allowance, Mask wanted, Pack enough,
             Promising promising) {
    const Pack primal_weight = measure_primal_weight(), inverse_weight = 1 / primal_weight, one = splat<Pack>(1);
    Pack size = {};
    for (Index i = 0; i < shape_.rows; ++i) size = max(size, abs(rhs.s[i]) / (s_[i] * primal_weight + z_[i]));
    size = max(max(L::greatest(size), largest<L>(rhs.x, shape_.n) * inverse_weight),
               largest<L>(rhs.y, shape_.p + shape_.rows));
    size = size > 0 ? size : one;
    const Pack inverse_size = 1 / size;
    const Pack goal = enough > 0 ? max(splat<Pack>(kEps), enough * min(inverse_weight, one) * inverse_size)
                                 : splat<Pack>(10 * kPrecision.exact);
    for (Index i = 0; i < rhs.all.size; ++i) rhs.x[i] *= inverse_size;
    solution.all.clear();
    allowance_ = allowance;
    Pack give = kGive * inverse_weight;
    if (allowance) give /= max(one, max(largest<L>(point.x, shape_.n), largest<L>(problem_.b, shape_.p)));
    const auto extra = [&](Index i) { return allowance ? give * allowance[i] : give * problem_.job.rounding; };
    system_.factor(s_, z_, Factors<L>::kBoundary, primal_weight, extra, wanted);
    Mask doubtful = allowance ? Mask{} : system_.factors.may_be_singular();
    wanted &= correct(rhs, inverse_weight, size, wanted) > goal * goal;
    if (any(wanted)) wanted &= promising();
    doubtful |= wanted &= refine(rhs, inverse_weight, size, goal, wanted);

    // What is left in the stationarity rows is weak curvature, lost in the rounding of the active rows' weights.
    const Pack left = dot(rhs, rhs, inverse_weight);
    wanted &= 2 * inner<L>(rhs.y, rhs.y, shape_.p + shape_.rows) < left;
    if (!any(wanted)) return doubtful;
    before_mild_.copy(solution);
    system_.factor(s_, z_, Factors<L>::kMild, primal_weight, extra, wanted);
    refine(rhs, inverse_weight, size, goal, wanted & (correct(rhs, inverse_weight, size, wanted) > goal * goal));
    // If mild shifts do not help, the system is singular, and they would only inflate the solution.
    solution.copy(before_mild_, wanted & ~(dot(rhs, rhs, inverse_weight) < kGain * left));
    return doubtful;
  }

  Point<L> solution;

 private:
  static constexpr int kRefinements = 10;
  static constexpr T kGain = 1e-2, kGive = 32;

  Pack measure_primal_weight() const {
    Pack barrier = {};
    for (Index i = 0; i < shape_.rows; ++i) barrier = max(barrier, min(s_[i], z_[i]) / max(s_[i], z_[i]));
    const Pack primal_weight = max(L::greatest(barrier), largest<L>(problem_.diagonal, shape_.n));
    const Pack one = splat<Pack>(1), cost = problem_.job.slacks > 0 ? max(largest<L>(z_, shape_.m), one) : one;
    return primal_weight > 0 ? max(primal_weight, kEps * cost) : one;
  }

  Pack dot(const Point<L>& u, const Point<L>& v, Pack inverse_weight) const {
    Pack dual = {};
    for (Index j = 0; j < shape_.n; ++j) dual += (u.x[j] * inverse_weight) * (v.x[j] * inverse_weight);
    return L::sum(dual) + inner<L>(u.y, v.y, shape_.p + shape_.rows);
  }

  // One plain solve, added to `solution`. Returns the squared norm of what is left.
  Pack correct(Point<L>& residual, Pack inverse_weight, Pack size, Mask wanted) {
    system_.solve(residual, splat<Pack>(1), residual.s, directions_[0]);
    apply(directions_[0], images_[0]);
    for (Index i = 0; i < shape_.rows; ++i) images_[0].s[i] = residual.s[i];  // A solve meets these rows exactly.
    advance(residual, 0, splat<Pack>(1), size, wanted & is_finite(dot(images_[0], images_[0], inverse_weight)));
    return dot(residual, residual, inverse_weight);
  }

  // Conjugate residuals. Returns where they stopped short of `goal`.
  Mask refine(Point<L>& residual, Pack inverse_weight, Pack size, Pack goal, Mask wanted) {
    if (!any(wanted)) return wanted;
    if (problem_.job.rounding > 0) {
      Pack last = dot(residual, residual, inverse_weight);
      for (Mask plain = wanted; any(plain);) {
        const Pack left = correct(residual, inverse_weight, size, plain);
        plain &= (left < kGain * kGain * last) & (left > kEps * kEps);
        last = left;
      }
      excuse(residual, size, wanted);
    }
    Pack norm = dot(residual, residual, inverse_weight), image_norm = {};
    wanted &= norm > goal * goal;
    for (int k = 0; k < kRefinements && any(wanted); ++k) {
      Point<L>&direction = directions_[k % 2], &image = images_[k % 2];
      system_.solve(residual, splat<Pack>(1), residual.s, direction);
      apply(direction, image);
      for (Index i = 0; i < shape_.rows; ++i) image.s[i] = Pack{};
      if (k > 0) {
        const Point<L>&old_direction = directions_[1 - k % 2], &old_image = images_[1 - k % 2];
        const Pack overlap = dot(image, old_image, inverse_weight) / image_norm;
        for (Index i = 0; i < direction.all.size; ++i) {
          direction.x[i] -= overlap * old_direction.x[i];
          image.x[i] -= overlap * old_image.x[i];
        }
      }
      image_norm = dot(image, image, inverse_weight);
      const Pack alignment = dot(residual, image, inverse_weight), length = alignment / image_norm;
      wanted &= length * alignment > T(0.1) * norm;  // The fall in the norm.
      advance(residual, k % 2, length, size, wanted);
      if (problem_.job.rounding > 0) excuse(residual, size, wanted);
      norm = dot(residual, residual, inverse_weight);
      wanted &= norm > goal * goal;
    }
    return norm > goal * goal;
  }

  void excuse(Point<L>& residual, Pack size, Mask where) const {
    const Pack inverse_size = 1 / size, own = problem_.job.rounding * largest<L>(solution.x, shape_.n);
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) {
      residual.y[i] = where ? beyond(residual.y[i], inverse_size * (allowance_ ? allowance_[i] : own)) : residual.y[i];
    }
  }

  void advance(Point<L>& residual, int k, Pack length, Pack size, Mask where) {
    const Pack *const direction = directions_[k].x, *const image = images_[k].x, gain = length * size;
    for (Index i = 0, all = residual.all.size; i < all; ++i) {
      residual.x[i] = where ? residual.x[i] - length * image[i] : residual.x[i];
      solution.x[i] = where ? solution.x[i] + gain * direction[i] : solution.x[i];
    }
  }

  void apply(const Point<L>& step, Point<L>& image) const {
    problem_.apply(step.x, image);
    problem_.matrices.add_reaction(step.y, step.z, image.x);
    problem_.add_bound_reaction(step.z, image.x);
    for (Index i = 0; i < shape_.rows; ++i) image.z[i] += step.s[i];
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  NewtonSystem<L>& system_;
  const Pack* allowance_ = nullptr;
  Vector<L> s_;
  const Pack* z_ = nullptr;
  Point<L> before_mild_, directions_[2], images_[2];
};

}  // namespace jaxipm::JAXIPM_ISA
