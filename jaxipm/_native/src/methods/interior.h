// Steps inside the cone, as in `jaxipm/_methods/start.py` and `predictor_corrector.py`.
#pragma once

#include "methods/balance.h"
#include "newton/system.h"
#include "problem/assessment.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Interior {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Interior(const Problem<L>& problem, NewtonSystem<L>& system, Judge<L>& judge)
      : point(problem.shape),
        indicator(problem.shape.rows),
        problem_(problem),
        shape_(problem.shape),
        cones_(problem.cones),
        system_(system),
        judge_(judge),
        step_(shape_),
        per_tau_(shape_),
        target_(shape_.rows),
        inverse_products_(shape_.rows),
        pairs_(cones_ ? shape_.rows : 0) {}

  // Starts with any elastic penalties capped at one, and then adds what was cut off to the duals of the slacks' bounds.
  JAXIPM_CALLED void start_cold(Mask wanted) {
    balance.reset();
    const Pack one = splat<Pack>(1), near = 1 / (kFarSide * problem_.least_size);
    const Job& job = problem_.job;
    const Packs cost = per_tau_.x;
    for (Index j = 0; j < shape_.n; ++j) cost[j] = problem_.c[j];
    L::for_each(job.n - job.slacks, job.n,
                [&](Index j) { elements<L>(cost)[j] = min(elements<L>(cost)[j], L::element(one)); });
    for (Index i = 0; i < shape_.rows; ++i) {
      per_tau_.s[i] = max(problem_.sides()[i] * near, one);
      per_tau_.z[i] = problem_.present[i] / per_tau_.s[i];
      step_.z[i] = problem_.h[i];
      target_[i] = Pack{};
    }
    for (Index j = 0; j < shape_.n; ++j) step_.x[j] = -cost[j];
    for (Index i = 0; i < shape_.p; ++i) step_.y[i] = problem_.b[i];
    const auto extra = [&](Index i) { return i < shape_.p ? problem_.forgiveness : Pack{}; };
    system_.reset();
    system_.factor(per_tau_.s, per_tau_.z, Factors<L>::kInterior, one, extra, wanted, 100);
    system_.factors.solve(step_, one, target_, point);

    Pack clearance = max(splat<Pack>(kStartClearance), cones_.outside(point.s));
    Pack typical = {};
    for (Index i = 0; i < shape_.rows; ++i)
      typical += problem_.present[i] * abs(point.s[i]) * per_tau_.z[i] * per_tau_.z[i];
    clearance = max(clearance, T(0.5) * L::sum(typical) / problem_.degree);
    problem_.matrices.apply_upper(point.x, step_.x);
    for (Index j = 0; j < shape_.n; ++j) step_.x[j] += cost[j];
    kappa_ = T(0.5) * clearance * max(splat<Pack>(kStartClearance), largest<L>(step_.x, shape_.n));
    for (Index i = 0; i < shape_.rows; ++i) {
      point.s[i] = cones_.linear[i] > 0 ? (problem_.present[i] > 0 ? max(clearance, point.s[i]) : one) : point.s[i];
      point.z[i] = problem_.present[i] * kappa_ / point.s[i];
      indicator[i] = point.z[i] - point.s[i];
    }
    cones_.make_central(point, clearance, kappa_);
    // With no inequality there is no s'z to match. A large start then means that the problem is nearly infeasible or
    // unbounded, and tau falls only if kappa is as large.
    kappa_ = problem_.degree > 0 ? kappa_ : max(kappa_, largest<L>(point.x, shape_.n + shape_.p));
    L::for_each(job.n - job.slacks, job.n, [&](Index j) {
      const Element excess = elements<L>(problem_.c)[j] - elements<L>(cost)[j];
      Element &z = elements<L>(point.z + shape_.lower.offset)[j], &s = elements<L>(point.s + shape_.lower.offset)[j];
      z += excess;
      s = excess > 0 ? L::element(kappa_) / z : s;
      elements<L>(point.x)[j] = excess > 0 ? s : elements<L>(point.x)[j];
    });
  }

  // Moves the cold start towards a warm point: the smaller that one's error, the further.
  void blend(const Point<L>& warm) {
    const Pack error = judge_.assess(warm).error, share = max(error, splat<Pack>(kLeastCold));
    const Mask usable = error < kMostCold;
    for (Index i = 0; i < shape_.point; ++i) {
      point.x[i] = usable ? (1 - share) * warm.x[i] + share * point.x[i] : point.x[i];
    }
    kappa_ = usable & (problem_.degree > 0) ? inner<L>(point.s, point.z, shape_.rows) / problem_.degree : kappa_;
  }

  // One predictor-corrector step from the point last assessed. Returns its length.
  JAXIPM_CALLED Pack predict_and_correct(Pack dual_scale, Mask moving) {
    const Index rows = shape_.rows;
    const Point<L>& residual = judge_.residual;
    const Pack one = splat<Pack>(1), kappa = kappa_, total = prepare(dual_scale, moving, true) + kappa;
    const auto gap_change = [&](const Point<L>& step) {
      return inner<L>(residual.x, step.x, shape_.n) - inner<L>(residual.y, step.y, shape_.p + rows);
    };
    for (Index i = 0; i < rows; ++i) target_[i] = -2 * (cones_ ? cones_.products[i] : point.s[i] * point.z[i]);
    system_.solve(residual, -one, target_, per_tau_);
    const Pack inverse_slope = 1 / (total - gap_change(per_tau_));

    Pack dtau, dkappa;
    // Leaves the direction's z and s in `step_`, and returns the reciprocal of the longest step along it.
    const auto direction = [&](Pack reduction, Pack kappa_target, Pack excess) {
      system_.solve(residual, -reduction, target_, step_);
      dtau = (excess + gap_change(step_)) * inverse_slope;
      dkappa = kappa_target - kappa * dtau;
      const Pack weight = dtau;
      const auto complete = [&](Index i) {
        step_.z[i] += weight * (per_tau_.z[i] + point.z[i]), step_.s[i] += weight * (per_tau_.s[i] + point.s[i]);
      };
      return max(inverse_step(complete), max(-dtau, -dkappa / kappa));
    };

    for (Index i = 0; i < rows; ++i) target_[i] *= T(0.5);
    const Pack alpha = 1 / max(one, direction(one, -kappa, Pack{})), centring = (1 - alpha) * (1 - alpha) * (1 - alpha);
    const Pack mu = centring * total / (problem_.degree + 1), corrector = min(one, kCorrectorWeight * alpha);
    const Pack second_order = corrector * dtau * dkappa,
               excess = -corrector * inner<L>(step_.s, step_.z, rows) - second_order;
    if (cones_) {
      cones_.pair(point, step_, pairs_);
      for (Index i = 0; i < rows; ++i) target_[i] += mu * cones_.centre[i] - corrector * pairs_[i];
    } else {
      for (Index i = 0; i < rows; ++i) target_[i] += mu * problem_.present[i] - corrector * step_.s[i] * step_.z[i];
    }
    const Pack fraction = step_scale * T(problem_.job.step_fraction) * (1 - kStepCaution * (1 - alpha));
    const Pack length = fraction / max(fraction, direction(1 - centring, mu - kappa - second_order, excess));

    const Pack inverse_tau = 1 / (1 + length * dtau);
    for (Index i = 0; i < rows; ++i) {
      const Pack s = point.s[i], z = point.z[i], ds = step_.s[i], dz = step_.z[i];
      const Pack new_s = (s + length * ds) * inverse_tau, new_z = (z + length * dz) * inverse_tau;
      indicator[i] = moving & (new_s * new_z < kIndicatorFall * s * z) ? dz * s - ds * z : indicator[i];
      point.s[i] = moving ? new_s : s, point.z[i] = moving ? new_z : z;
    }
    for (Index j = 0; j < shape_.n + shape_.p; ++j) {
      const Pack x = point.x[j], dx = step_.x[j] + dtau * (per_tau_.x[j] + x);
      point.x[j] = moving ? (x + length * dx) * inverse_tau : x;
    }
    kappa_ = moving ? (kappa + length * dkappa) * inverse_tau : kappa;
    balance.expect((1 - length * (1 - centring)) * inverse_tau, moving);
    return length;
  }

  // A Newton step from the point last assessed that changes each s * z by `change`, cut short of the boundary.
  void damped_step(ConstPacks change, Pack dual_scale, Mask moving) {
    prepare(dual_scale, moving, false);
    system_.solve(judge_.residual, splat<Pack>(-1), change, step_);
    const Pack length = kCentringFraction / max(splat<Pack>(kCentringFraction), inverse_step([](Index) {}));
    for (Index i = 0; i < shape_.point; ++i) point.x[i] = moving ? point.x[i] + length * step_.x[i] : point.x[i];
    balance.expect(1 - length, moving);
  }

  Pack step_scale = splat<Pack>(1);  // Multiplies the step fraction.
  Balance<L> balance;
  Point<L> point;
  Vector<L> indicator;  // Tapia's: dz / z - ds / s, times s * z. It is positive in a row that looks active.

 private:
  // Factors at the point, and returns s'z.
  JAXIPM_CALLED Pack prepare(Pack dual_scale, Mask wanted, bool softened) {
    if constexpr (L::kSparse) balance.observe(shape_, point, judge_.residual, dual_scale, wanted);
    const ConstPacks softness = softened ? judge_.soften(point) : nullptr;
    system_.factor_interior(point, judge_.residual, judge_.allowance, softness, balance.factor, wanted);
    for (Index i = 0; i < shape_.rows; ++i) inverse_products_[i] = -cones_.linear[i] / (point.s[i] * point.z[i]);
    return inner<L>(point.s, point.z, shape_.rows);
  }

  // The reciprocal of the longest step along `step_` that stays in the cone. Absent rows give NaN, which `max` skips.
  // Each row is given to `complete` first, while it is in the cache.
  template <class Complete>
  Pack inverse_step(Complete complete) const {
    Pack most = {};
    for (Index i = 0; i < shape_.rows; ++i) {
      complete(i);
      most = max(most, min(step_.s[i] * point.z[i], step_.z[i] * point.s[i]) * inverse_products_[i]);
    }
    return cones_.inverse_step(point, step_, L::greatest(most));
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  const Cones<L>& cones_;
  NewtonSystem<L>& system_;
  Judge<L>& judge_;
  Point<L> step_, per_tau_;
  Vector<L> target_, inverse_products_, pairs_;
  Pack kappa_;
};

}  // namespace jaxipm::JAXIPM_ISA
