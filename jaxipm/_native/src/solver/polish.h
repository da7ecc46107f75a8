// The active-set polish, as in `jaxipm/_solver/polish.py`.
#pragma once

#include "newton/refinement.h"
#include "problem/assessment.h"

namespace jaxipm::JAXIPM_ISA {

// About how far from the solution a point may be, for a residual of one in the constraints, or in stationarity.
template <class L>
struct Sensitivity {
  JAXIPM_LAYOUT_TYPES(L);
  Pack to_rows = splat<Pack>(INFINITY), to_stationarity = {};
};

template <class L>
class Polisher {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Polisher(const Problem<L>& problem, Refiner<L>& refiner, Judge<L>& judge)
      : problem_(problem), judge_(judge), refiner_(refiner), point_(problem.shape) {}

  // Polishes `start` into `record`, with the rows of positive `indicator` as the first active set. Returns where it
  // found the solution. It takes no step where `sensitivity` shows that `start` is the solution already. A dual below
  // `negligible * dual_scale` becomes zero.
  JAXIPM_CALLED Mask polish(const Point<L>& start, ConstPacks indicator, Record<L>& record, Mask wanted,
                            Sensitivity<L> sensitivity = {}, T negligible = kFloat64.exact / 4) {
    disagreeing = Mask{};
    if (!any(wanted)) return wanted;
    const Shape<L> shape = problem_.shape;
    const T tol = problem_.job.tol, exact = kFloat64.exact, eps = kEps;
    const Point<L>& step = refiner_.solution;
    point_.copy(start);
    const Cones<L>& cones = problem_.cones;
    for (Index i = 0; i < shape.rows; ++i) {
      point_.z[i] = (indicator[i] > 0) | (cones.linear[i] == 0) ? point_.z[i] : Pack{};
      point_.s[i] = (indicator[i] > 0) & (cones.linear[i] > 0) ? Pack{} : point_.s[i];
    }
    if (cones) cones.weigh(point_), cones.make_complementary(point_, negligible * largest<L>(point_.z, shape.rows));
    const Assessment<L> first = judge_.assess(point_);
    const Pack gain = max(sensitivity.to_rows, sensitivity.to_stationarity * min(first.dual_scale, splat<Pack>(1)));
    Mask found = wanted & (first.strict_error <= min(tol, exact)) &
                 (first.strict_error * gain <= max(kNothingToGain, kUnseen * problem_.job.rounding));
    if (any(found)) found = judge_.is_accurate(point_, tol, found);
    record.copy(point_, first, found);
    wanted &= ~found;
    const Pack most_forgiven = kMostDualGrowth * judge_.forgiven_cost(point_) + eps;
    Pack dual_scale = first.dual_scale, last_error = splat<Pack>(INFINITY), last_move = last_error;
    Count rounds = Count{} + (cones ? kCurvedRounds : kPolishRounds);
    for (int round = 0; round < kMostRounds && any(wanted &= rounds > 0); ++round) {
      judge_.unforgive();
      for (Index i = 0; i < shape.rows; ++i) judge_.residual.s[i] = Pack{};
      // A step that plainly changes the active set is not worth refining.
      const auto promising = [&] { return violation(step, dual_scale) < kPlainViolation; };
      refiner_.frame(point_);
      refiner_.solve(point_, judge_.residual, judge_.allowance, wanted, eps * min(dual_scale, splat<Pack>(1)),
                     promising);
      const Mask pivoted = any(refiner_.flat) ? go_along_face(dual_scale) : Mask{};
      const Mask settled = ~pivoted & (violation(step, dual_scale) <= exact);
      for (Index i = 0; i < shape.point; ++i) point_.x[i] -= step.x[i];
      cones.make_complementary(point_, negligible * dual_scale);
      const Assessment<L> assessment = judge_.assess(point_);
      const Pack error = assessment.error, strict = assessment.strict_error;
      wanted &= ~(settled & (judge_.forgiven_cost(point_) > most_forgiven));
      const Mask converged = wanted & settled & (strict <= min(tol, exact));
      const Mask stalled = wanted & settled & (strict > T(0.5) * last_error);
      Mask solved = any(converged) ? judge_.is_accurate(point_, tol, converged) : converged;
      // A wrong active set can stall within the tolerance too.
      const Mask candidate = stalled & ~solved & (error <= tol);
      if (any(candidate)) solved |= judge_.is_accurate(point_, min(tol, kStalledPolish), candidate);
      record.copy(point_, assessment, solved);
      found |= solved;
      disagreeing |= stalled & ~solved & refiner_.dependent & (strict <= kRoundedDisagreement * problem_.job.rounding);
      const Pack move = cones.are_symmetric() ? Pack{} : excess_move(step);
      const Mask sharpening = (move > exact) & (2 * move < std::exchange(last_move, move));
      wanted &= (solved ? sharpening : ~stalled) & is_finite(error);
      last_error = settled ? strict : splat<Pack>(INFINITY);
      dual_scale = assessment.dual_scale;
      rounds = pivoted ? rounds : rounds - 1;
    }
    return found;
  }

  // Makes a QP's iterate complementary, if it then still meets the tolerance. Its derivative needs that.
  void snap(Record<L>& record, Mask wanted) {
    if (!any(wanted)) return;
    point_.copy(record.point);
    for (Index i = 0; i < problem_.shape.rows; ++i) {
      const Mask active = point_.z[i] > point_.s[i];
      point_.z[i] = active ? point_.z[i] : Pack{}, point_.s[i] = active ? Pack{} : point_.s[i];
    }
    Assessment<L> assessment = judge_.assess(point_);
    judge_.add_componentwise(point_, assessment);
    record.copy(point_, assessment, wanted & (assessment.error <= problem_.job.tol));
  }

  Mask disagreeing;  // Where the last polish failed only because dependent rows differ by their rounding.

 private:
  static constexpr int kCurvedRounds = 10, kMostRounds = 16;
  static constexpr T kPlainViolation = 1e-6;
  // A step is not worth taking if it is this short, or this fraction of the error that storing the result as float32
  // will add.
  static constexpr T kNothingToGain = 256 * kEps, kUnseen = 1e-4;

  // A row whose dual is tiny looks inactive, which leaves a face along which the objective still falls. As in the
  // simplex method, the step then goes along it to the first row in the way, and just past, so that the row becomes
  // active.
  Mask go_along_face(Pack dual_scale) {
    const Shape<L> shape = problem_.shape;
    const Point<L>&step = refiner_.solution, &descent = refiner_.descent;
    const Pack past = kJustPast * max(splat<Pack>(1), dual_scale), least = kBlocking * largest<L>(descent.x, shape.n);
    Pack length = splat<Pack>(INFINITY);
    for (Index i = 0; i < shape.rows; ++i) {
      const Mask blocks = (problem_.cones.linear[i] > 0) & (point_.z[i] == 0) & (descent.s[i] > least);
      length = blocks ? min(length, (point_.s[i] - step.s[i] + past) / descent.s[i]) : length;
    }
    length = -L::greatest(-length);
    const Mask moved = refiner_.flat & is_finite(length);
    for (Index j = 0; j < shape.n; ++j) step.x[j] += moved ? length * descent.x[j] : Pack{};
    for (Index i = 0; i < shape.rows; ++i) step.s[i] += moved ? length * descent.s[i] : Pack{};
    return moved;
  }

  // As in `jaxipm/_solver/polish.py`.
  Pack excess_move(const Point<L>& step) const {
    Pack move = {};
    for (Index j = 0; j < problem_.shape.n; ++j) move = max(move, abs(step.x[j]) - kSettledMove * abs(point_.x[j]));
    return L::greatest(move);
  }

  // How far `step`, taken backwards, leaves the plain inequalities, relative to the sizes of x and of the duals.
  JAXIPM_CALLED Pack violation(const Point<L>& step, Pack dual_scale) const {
    Pack primal = {}, dual = {};
    const ConstPacks linear = problem_.cones.linear;
    for (Index i = 0; i < problem_.shape.rows; ++i) {
      primal = max(primal, linear[i] * (step.s[i] - point_.s[i] - judge_.allowance[problem_.shape.p + i]));
      dual = max(dual, linear[i] * (step.z[i] - point_.z[i]));
    }
    return L::greatest(max(primal / max(splat<Pack>(1), largest<L>(point_.x, problem_.shape.n)), dual / dual_scale));
  }

  const Problem<L>& problem_;
  Judge<L>& judge_;
  Refiner<L>& refiner_;
  Point<L> point_;
};

}  // namespace jaxipm::JAXIPM_ISA
