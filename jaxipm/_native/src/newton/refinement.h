// The unregularised Newton system at a solution, as in `jaxipm/_newton/refinement.py`.
#pragma once

#include "newton/system.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Refiner {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Refiner(const Problem<L>& problem, NewtonSystem<L>& system)
      : solution(problem.shape),
        descent(problem.shape),
        problem_(problem),
        shape_(problem.shape),
        system_(system),
        s_(shape_.rows),
        before_(shape_),
        directions_{Point<L>(shape_), Point<L>(shape_)},
        images_{Point<L>(shape_), Point<L>(shape_)},
        terms_(kRarely, shape_) {}

  // Takes the frame at `point`, for the solves that follow. At a kink, where s and z are both zero, a row is inactive.
  void frame(const Point<L>& point) {
    const auto [s, z] = system_.frame_at_solution(point);
    for (Index i = 0; i < shape_.rows; ++i) s_[i] = s[i] + z[i] > 0 ? s[i] : splat<Pack>(1);
    z_ = z;
  }

  ConstPacks slacks() const { return s_; }
  ConstPacks duals() const { return z_; }

  // Solves at `point` into `solution`, and overwrites `rhs`. It refines where the first solution is `promising()`,
  // until the residual is `enough` or, if that is zero, negligible beside the right side. Rows that cannot all be met
  // share what is left in proportion to any `allowance`. Without one, it returns where the system may be singular.
  template <class Promising>
  Mask solve(const Point<L>& point, Point<L>& rhs, ConstPacks allowance, Mask wanted, Pack enough,
             Promising promising) {
    const Pack primal_weight = measure_primal_weight(), one = splat<Pack>(1);
    inverse_weight_ = 1 / primal_weight;
    Pack size = {};
    for (Index i = 0; i < shape_.rows; ++i) size = max(size, abs(rhs.s[i]) / (s_[i] * primal_weight + z_[i]));
    size = max(max(L::greatest(size), largest<L>(rhs.x, shape_.n) * inverse_weight_),
               largest<L>(rhs.y, shape_.p + shape_.rows));
    size_ = size > 0 ? size : one;
    const Pack inverse_size = 1 / size_;
    const Pack goal = enough > 0 ? max(splat<Pack>(kEps), enough * min(inverse_weight_, one) * inverse_size)
                                 : splat<Pack>(10 * kFloat64.exact);
    goal_ = goal * goal, above_noise_ = enough > 0 ? kRefinementNoise * kRefinementNoise * goal_ : goal_;
    const Pack aim = enough > 0 ? goal : thorough ? splat<Pack>(kThoroughAim) : splat<Pack>(kUsualAim);
    aim_ = aim * aim;
    for (Index i = 0; i < shape_.point; ++i) rhs.x[i] *= inverse_size;
    solution.all.clear();
    // A curved cone's normal is known only as well as the point is.
    normal_error_ = allowance && problem_.cones ? min(kNormalError * size, splat<Pack>(kMostNormalError)) : Pack{};
    Pack share = {};
    if (allowance)
      share = kAllowanceShift / max(one, max(largest<L>(point.x, shape_.n), largest<L>(problem_.b, shape_.p)));
    factor(Factors<L>::kBoundary, primal_weight, allowance, share, wanted);
    Mask doubtful = allowance ? Mask{} : system_.factors.may_be_singular();
    wanted &= correct(rhs, wanted) > aim_;
    const Mask rough = wanted;
    if (any(wanted)) wanted &= promising();
    const Mask unrefined = rough & ~wanted;
    dependent = Mask{};
    wanted = refine(rhs, wanted);
    doubtful |= fell_short = wanted | dependent;
    unmet = inconsistent = flat = Mask{};
    if (any(enough > 0)) find_descent(rhs, wanted | unrefined);
    if (!any(wanted)) return doubtful;

    // What is left in the stationarity rows is weak curvature, lost in the rounding of the active rows' weights. What
    // is left in the others is a small singular value of the active rows, which their regularisation hides.
    const Pack left = dot(rhs, rhs);
    const Mask in_rows = is_in_rows(rhs, left);
    const auto again = [&](const Regularisation& regularisation, Pack weight, Mask where) {
      if (!any(where)) return;
      before_.copy(solution);
      factor(regularisation, weight, allowance, share, where);
      refine(rhs, where & (correct(rhs, where) > aim_));
      // If that does not help, the system is singular, and it would only inflate the solution.
      const Mask helped = where & (dot(rhs, rhs) < kClearFall * left);
      solution.copy(before_, where & ~helped);
      flat &= ~helped;
    };
    again(Factors<L>::kMild, primal_weight, wanted & ~in_rows);
    again(Factors<L>::kBoundary, kSharper * primal_weight, wanted & in_rows & (left > above_noise_));
    const Pack missed = strict ? dot(rhs, rhs) : inner<L>(rhs.y, rhs.y, shape_.p + shape_.rows);
    unmet = wanted & (in_rows | strict) & ~dependent & (missed > kUnmetResidual * kUnmetResidual);
    inconsistent = wanted & ~dependent & (dot(rhs, rhs) > kInconsistent * kInconsistent);
    return doubtful;
  }

  Pack measure_primal_weight() const {
    Pack barrier = {};
    for (Index i = 0; i < shape_.rows; ++i) barrier = max(barrier, min(s_[i], z_[i]) / max(s_[i], z_[i]));
    const Pack primal_weight = max(L::greatest(barrier), largest<L>(problem_.diagonal, shape_.n));
    const Pack one = splat<Pack>(1), cost = problem_.job.slacks > 0 ? max(largest<L>(z_, shape_.m), one) : one;
    return primal_weight > 0 ? max(primal_weight, kEps * cost) : one;
  }

  Pack cancellation(Pack normal_error) const { return max(kImpureDirection * problem_.rank_tolerance(), normal_error); }

  // Whether the duals of a step combine the rows to zero, but for rounding.
  JAXIPM_CALLED Mask cancels(const Point<L>& step, Pack normal_error) {
    Point<L>& terms = *terms_;
    problem_.transpose_magnitudes(step.y, terms);
    const Pack whole = max(largest<L>(terms.x, shape_.n), largest<L>(step.y, shape_.p));  // A row may be all zeros.
    for (Index j = 0; j < shape_.n; ++j) terms.x[j] = Pack{};
    problem_.matrices.add_transposes(step.y, step.z, terms.x);
    problem_.add_bound_transposes(step.z, terms.x);
    return largest<L>(terms.x, shape_.n) <= cancellation(normal_error) * whole;
  }

  Mask thorough = {};  // Where it aims far past the goal.
  Mask strict = {};    // Where the stationarity rows too may be `unmet`.
  Point<L> solution;
  Point<L> descent;  // Where `flat`, the objective falls without end along minus this, and the active rows stay.
  Mask flat, unmet;
  Mask inconsistent;  // Where far more than rounding is left, in any rows.
  Mask fell_short;    // Where the first factors did not lead to the goal.
  Mask dependent;     // Where the last solve ended at rows that are dependent, and that disagree.

 private:
  static constexpr T kInconsistent = 3e-5;  // Rounding leaves less, even with duals 1e10 times the right side.

  JAXIPM_CALLED void factor(const Regularisation& regularisation, Pack weight, ConstPacks allowance, Pack share,
                            Mask where) {
    inverse_weight_ = 1 / weight;
    const T equalities = kEqualityShift * problem_.job.rounding;
    const auto extra = [&](Index i) {
      return inverse_weight_ * ((allowance ? share * allowance[i] : Pack{}) + (i < shape_.p ? equalities : 0));
    };
    system_.factor(s_, z_, regularisation, weight, extra, where);
  }

  JAXIPM_CALLED Pack dot(const Point<L>& u, const Point<L>& v) const {
    const Pack inverse_weight = inverse_weight_;
    Pack dual = {};
    for (Index j = 0; j < shape_.n; ++j) dual += (u.x[j] * inverse_weight) * (v.x[j] * inverse_weight);
    return L::sum(dual) + inner<L>(u.y, v.y, shape_.p + shape_.rows);
  }

  // Whether most of a residual, whose squared norm is given, is in the constraints.
  Mask is_in_rows(const Point<L>& residual, Pack norm) const {
    return 2 * inner<L>(residual.y, residual.y, shape_.p + shape_.rows) >= norm;
  }

  // Direction k, and its image.
  JAXIPM_CALLED void find_direction(const Point<L>& residual, int k) {
    system_.solve(residual, splat<Pack>(1), residual.s, directions_[k]);
    apply(directions_[k], images_[k]);
    for (Index i = 0; i < shape_.rows; ++i) images_[k].s[i] = residual.s[i];  // A solve meets these rows exactly.
  }

  // One plain solve, added to `solution`. Returns the squared norm of what is left.
  JAXIPM_CALLED Pack correct(Point<L>& residual, Mask wanted) {
    find_direction(residual, 0);
    advance(residual, 0, splat<Pack>(1), wanted & is_finite(dot(images_[0], images_[0])));
    return dot(residual, residual);
  }

  // Conjugate residuals. Returns where they stopped short of the goal, unless dependent rows explain that.
  JAXIPM_CALLED Mask refine(Point<L>& residual, Mask wanted) {
    if (!any(wanted)) return wanted;
    Pack norm = dot(residual, residual), image_norm = {};
    Mask moving = wanted, stopped = {};
    for (int k = 0; k < kRefinementSteps && any(moving); ++k) {
      find_direction(residual, k % 2);
      Point<L>&direction = directions_[k % 2], &image = images_[k % 2];
      if (k > 0) {
        const Point<L>&old_direction = directions_[1 - k % 2], &old_image = images_[1 - k % 2];
        const Pack overlap = dot(image, old_image) / image_norm;
        for (Index i = 0; i < shape_.point; ++i) {
          direction.x[i] -= overlap * old_direction.x[i];
          image.x[i] -= overlap * old_image.x[i];
        }
      }
      image_norm = dot(image, image);
      if (Mask slow = moving & (4 * image_norm < norm) & (thorough | (norm > above_noise_)); any(slow)) {
        slow &= is_in_rows(residual, norm);
        // Rows with a slack can always agree.
        const Pack duals = largest<L>(direction.y, shape_.p + shape_.rows) * cancellation(normal_error_);
        stopped |= slow & cancels(direction, normal_error_) &
                   (abs(inner<L>(direction.z, direction.s, shape_.rows)) <= duals * duals * inverse_weight_);
        moving &= ~stopped;
      }
      const Pack alignment = dot(residual, image), length = alignment / image_norm;
      moving &= length * alignment > kLeastFall * norm;  // The fall in the norm.
      advance(residual, k % 2, length, moving);
      norm = dot(residual, residual);
      moving &= norm > aim_;
    }
    stopped &= norm > goal_, dependent |= stopped;
    if (any(stopped)) remove_drift(residual, stopped);
    return wanted & ~stopped & (norm > goal_);
  }

  // A stationarity residual lies along a face if the step that it causes keeps the active rows, and meets no curvature.
  void find_descent(const Point<L>& residual, Mask wanted) {
    const Pack left = largest<L>(residual.x, shape_.n) * inverse_weight_;
    if (!any(wanted &= left * left > above_noise_)) return;
    Point<L>& image = images_[0];
    system_.solve(residual, splat<Pack>(1), residual.s, descent);
    problem_.apply(descent.x, image);
    for (Index i = 0; i < shape_.rows; ++i) image.z[i] += descent.s[i];
    const Pack curvature = inner<L>(descent.x, image.x, shape_.n) + abs(inner<L>(descent.s, descent.z, shape_.rows));
    flat = wanted & (largest<L>(image.y, shape_.p + shape_.rows) < kAlongFace * largest<L>(descent.x, shape_.n)) &
           (curvature < kClearFall * inner<L>(residual.x, descent.x, shape_.n));
  }

  // When dependent rows disagree, each solve adds a multiple of one step to the duals. Projecting it out leaves the
  // least-squares solution.
  void remove_drift(Point<L>& residual, Mask where) {
    correct(residual, where);
    find_direction(residual, 0);
    const ConstPacks drift = directions_[0].y;
    const Index rows = shape_.p + shape_.rows;
    const Pack length = -inner<L>(solution.y, drift, rows) / inner<L>(drift, drift, rows) / size_;
    advance(residual, 0, length, where & is_finite(length));
  }

  JAXIPM_CALLED void advance(Point<L>& residual, int k, Pack length, Mask where) {
    const ConstPacks direction = directions_[k].x, image = images_[k].x;
    const Pack gain = length * size_;
    for (Index i = 0, all = shape_.point; i < all; ++i) {
      residual.x[i] = where ? residual.x[i] - length * image[i] : residual.x[i];
      solution.x[i] = where ? solution.x[i] + gain * direction[i] : solution.x[i];
    }
  }

  void apply(const Point<L>& step, Point<L>& image) const {
    problem_.apply(step.x, image);
    problem_.matrices.add_transposes(step.y, step.z, image.x);
    problem_.add_bound_transposes(step.z, image.x);
    for (Index i = 0; i < shape_.rows; ++i) image.z[i] += step.s[i];
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  NewtonSystem<L>& system_;
  Pack inverse_weight_, size_, normal_error_;
  Pack goal_, aim_, above_noise_;  // Squared norms.
  Vector<L> s_;
  ConstPacks z_ = nullptr;
  Point<L> before_, directions_[2], images_[2];
  OnDemand<Point<L>> terms_;
};

}  // namespace jaxipm::JAXIPM_ISA
