// The Newton system at a solution, in the user's units, as in `jaxipm/_solver/derivative.py`.
#pragma once

#include "matrices/dense/ties.h"
#include "newton/refinement.h"
#include "problem/units.h"
#include "solver/duals.h"
#include "solver/elimination.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseTies;

template <class L>
class NewtonSolver {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NewtonSolver(const Job& job)
      : job_(job),
        problem_(job),
        scaling_(problem_),
        system_(problem_),
        refiner_(problem_, system_),
        point_(problem_.shape),
        rhs_(problem_.shape),
        given_(problem_.shape),
        transposed_(job.transposed ? problem_.shape.rows : 0),
        particular_(problem_.cones ? kUsually : kNever, problem_.shape),
        units_(kRarely, problem_, scaling_),
        duals_(kRarely, problem_, system_, refiner_),
        ties_(kRarely, system_.in_frame(), scaling_),
        elimination_(kNever, problem_, scaling_),
        settled_(kNever, problem_.shape) {}

  void run(const Group<L>& group) {
    if (units_.was_used()) units_->reset();
    const Mask valid = scaling_.load(problem_, group, [] {});
    refiner_.strict = refiner_.thorough = scaling_.faint;
    load_point(group);
    const Mask settled = solve_reduced(group, valid);
    if (!any(settled)) {
      solve_in_full(group, valid);
    } else if (any(valid & ~settled)) {
      settled_->copy(refiner_.solution);
      solve_in_full(group, valid & ~settled);
      refiner_.solution.copy(*settled_, settled);
    }
    scaling_.unscale(problem_, refiner_.solution);
    if (problem_.cones) restore_last_part(group);
    if (any(~finite_)) refiner_.solution.spoil(~finite_);
    problem_.store_point(group, job_.out, refiner_.solution);
  }

 private:
  static constexpr bool kMayEliminate = !L::kSparse && !L::kWarp;

  struct NoElimination {
    NoElimination(const Problem<L>&, const Scaling<L>&) {}
  };

  // Returns where the system was solved with no sign that it may be singular.
  Mask solve_reduced(const Group<L>& group, Mask wanted) {
    if constexpr (kMayEliminate) {
      if (!Elimination<L>::suits(job_) || !any(wanted &= elimination_->prepare())) return Mask{};
      system_.factors.reduced = &elimination_->factors;
      wanted &= ~solve(group, wanted);
      system_.factors.reduced = nullptr;
      return wanted;
    }
    return Mask{};
  }

  void solve_in_full(const Group<L>& group, Mask valid) {
    const Mask unbalanced = problem_.cones ? valid & propose_balance(group) : Mask{};
    if (any(unbalanced)) change_units(group, unbalanced);
    Mask tied = solve_and_find_ties(group, valid);
    // Poor units may make the system look singular, hide a cone's curvature, or make rounding look like a row.
    const Mask doubtful = job_.rounding > 0 || problem_.cones ? scaling_.faint : Mask{};
    const Mask suspect = valid & (refiner_.fell_short | tied | doubtful);
    const Pack dependent = splat<Pack>(kFloat64.dependent);
    Mask inexact = ties_move_rows(tied, dependent);
    if (any(suspect) && any(refit(suspect, tied, inexact))) {
      change_units(group, Mask{});
      tied = solve_and_find_ties(group, valid);
      inexact = ties_move_rows(tied, dependent);
    }
    // Beside a small singular value, inverse iteration may miss a tie. A right side along that cannot be met.
    Mask unresolved = L::kSparse ? valid & ~tied & refiner_.inconsistent : Mask{};
    if (any(inexact |= unresolved)) {
      tied = ties_->find(refiner_.duals(), tied | unresolved, inexact);
      unresolved &= ~tied;
      unresolved |= ties_move_rows(tied & inexact & ~ties_->blurred, refiner_.cancellation(Pack{}));
    }
    if (any(tied)) {
      refiner_.strict &= ~tied;  // The projection leaves a residual.
      project(given_.x, true, tied);
      refine(valid);
      project(refiner_.solution.x, false, tied);
    }
    if (any(unresolved |= refiner_.unmet)) finite_ &= ~(unresolved & is_complementary());
  }

  Mask refit(Mask wanted, Mask tied, Mask inexact) {
    const Mask exact = tied & ~inexact;  // New units may clip their metric.
    const ConstPacks shares = job_.rounding > 0 ? duals_->find_shares(point_, wanted & ~tied) : nullptr;
    return units_->refit(point_, wanted, wanted, exact ? splat<Pack>(kUnevenSizes) : splat<Pack>(kWorthChanging),
                         shares);
  }

  Mask solve_and_find_ties(const Group<L>& group, Mask valid) {
    const Mask doubtful = solve(group, valid);
    return any(doubtful) ? ties_->find(refiner_.duals(), doubtful, Mask{}) : doubtful;
  }

  // The filter also takes a small singular value for a tie, but a step along that one moves the active rows.
  JAXIPM_CALLED Mask ties_move_rows(Mask tied, Pack tolerance) {
    if (!any(tied)) return tied;
    const Shape<L> shape = problem_.shape;
    const Packs along = refiner_.descent.x;
    for (Index j = 0; j < shape.n; ++j) along[j] = Pack{};
    L::for_each(0, job_.n, [&](Index j) { elements<L>(along)[j] = Element{} + irregular(j); });
    for (Index j = 0; j < shape.n; ++j) rhs_.x[j] = along[j];
    ties_->project(rhs_.x, false, tied);
    for (Index j = 0; j < shape.n; ++j) along[j] -= rhs_.x[j];
    system_.in_frame().apply(along, rhs_);
    for (Index i = 0; i < shape.rows; ++i) rhs_.z[i] = refiner_.duals()[i] > 0 ? rhs_.z[i] : Pack{};
    return tied & (largest<L>(rhs_.y, shape.p + shape.rows) > tolerance * largest<L>(along, shape.n));
  }

  // The ties are found in the variables of the frame. A lane with none does not go there, since that would round it.
  void project(Packs v, bool gradient, Mask where) {
    const Packs copy = rhs_.x;
    for (Index j = 0; j < problem_.shape.n; ++j) copy[j] = v[j];
    system_.change_variables(gradient ? kDualIn : kSlackIn, copy);
    ties_->project(copy, gradient, where);
    system_.change_variables(gradient ? kDualOut : kSlackOut, copy);
    for (Index j = 0; j < problem_.shape.n; ++j) v[j] = where ? copy[j] : v[j];
  }

  void load_pair(const Group<L>& group) {
    problem_.load_rows(group, job_.z, point_.z);
    problem_.load_rows(group, job_.s, point_.s);
  }

  void load_point(const Group<L>& group) {
    load_pair(group);
    scaling_.scale(problem_, point_);
  }

  Mask propose_balance(const Group<L>& group) {
    group.load(job_.x, 0, job_.n, point_.x);
    for (Index j = 0; j < problem_.shape.n; ++j) point_.x[j] *= scaling_.inverse_column[j] / scaling_.unit;
    return units_->propose(point_, ~Mask{}).cones > 1;
  }

  // Elsewhere than in the lanes to be `balanced`, it follows `scaling_.first`.
  JAXIPM_CALLED void change_units(const Group<L>& group, Mask balanced) {
    units_->adopt(group, balanced, [] {});
  }

  // Returns where the system may be singular.
  JAXIPM_CALLED Mask solve(const Group<L>& group, Mask valid) {
    problem_.load_point(group, job_.rhs, given_);
    finite_ = given_.is_finite();
    if (problem_.cones) eliminate_last_part(group);
    if (problem_.cones || units_.was_used()) load_point(group);
    scaling_.scale_residual(problem_, given_);
    for (Index i = 0; i < problem_.shape.rows; ++i) given_.s[i] *= scaling_.cost;
    if (problem_.cones) move_particular_dual();
    system_.reset();
    refiner_.frame(point_);
    return valid & refine(valid);
  }

  Mask is_complementary() const { return inner<L>(refiner_.slacks(), refiner_.duals(), problem_.shape.rows) == 0; }

  JAXIPM_CALLED Mask refine(Mask valid) {
    rhs_.copy(given_);
    return refiner_.solve(point_, rhs_, nullptr, valid, Pack{}, [&] { return valid; });
  }

  // The last equation, z ds + s dz = rhs.s, is written in the frame of the user's rows, which balancing does not keep.
  // It does keep the solutions for a right side of zero. So a particular solution is taken out, and put back at the
  // end. The transposed system is the same one, with s * rhs.s for that right side.
  void eliminate_last_part(const Group<L>& group) {
    Cones<L>& cones = problem_.cones;
    Point<L>& particular = *particular_;
    frame_as_given(group);
    cones.rotate(given_.s);
    for (Index i = 0; i < problem_.shape.rows; ++i) {
      const Pack s = cones.s[i], z = cones.z[i], side = (job_.transposed ? s * given_.s[i] : given_.s[i]);
      if (job_.transposed) transposed_[i] = given_.s[i];
      const Mask active = is_active(i);
      particular.s[i] = active ? side / z : Pack{}, particular.z[i] = active ? Pack{} : side / s;
      given_.s[i] = Pack{};
    }
    cones.rotate_back(particular.s), cones.rotate_back(particular.z);
    for (Index i = 0; i < problem_.shape.rows; ++i) given_.z[i] -= particular.s[i];
  }

  void move_particular_dual() {
    const Packs dual = rhs_.z;
    for (Index i = 0; i < problem_.shape.rows; ++i) dual[i] = -particular_->z[i];
    problem_.cones.map(kDualIn, dual);
    for (Index i = 0; i < problem_.shape.rows; ++i)
      dual[i] *= scaling_.cost * scaling_.inverse_row[problem_.shape.p + i];
    for (Index i = 0; i < problem_.shape.p; ++i) rhs_.y[i] = Pack{};
    problem_.matrices.add_transposes(rhs_.y, dual, given_.x);
    problem_.add_bound_transposes(dual, given_.x);
  }

  void restore_last_part(const Group<L>& group) {
    Cones<L>& cones = problem_.cones;
    const Packs out = refiner_.solution.s, dual = refiner_.solution.z;
    for (Index i = 0; i < problem_.shape.rows; ++i) out[i] += particular_->s[i], dual[i] += particular_->z[i];
    if (!job_.transposed) return;
    frame_as_given(group);
    for (Index i = 0; i < problem_.shape.rows; ++i) rhs_.z[i] = dual[i];
    cones.rotate(out), cones.rotate(rhs_.z);
    for (Index i = 0; i < problem_.shape.rows; ++i) {
      out[i] = is_active(i) ? (transposed_[i] - rhs_.z[i]) / cones.z[i] : out[i] / cones.s[i];
    }
    cones.rotate_back(out);
  }

  void frame_as_given(const Group<L>& group) {
    Cones<L>& cones = problem_.cones;
    load_pair(group);
    cones.frame_at_solution(point_);
    for (Index i = 0; i < problem_.shape.rows; ++i)
      cones.s[i] = cones.s[i] + cones.z[i] > 0 ? cones.s[i] : splat<Pack>(1);
  }

  // Whether a row of that frame has z > s once it is scaled.
  Mask is_active(Index i) const {
    const Pack row = scaling_.row[problem_.shape.p + i];
    return problem_.cones.z[i] * scaling_.cost > problem_.cones.s[i] * row * row;
  }

  const Job& job_;
  Problem<L> problem_;
  Scaling<L> scaling_;
  NewtonSystem<L> system_;
  Refiner<L> refiner_;
  Point<L> point_, rhs_, given_;
  Vector<L> transposed_;           // The last part of the transposed system's right side, in the frame.
  OnDemand<Point<L>> particular_;  // Only with curved cones.
  Mask finite_;
  OnDemand<Units<L>> units_;
  OnDemand<Duals<L>> duals_;
  OnDemand<std::conditional_t<L::kSparse, SparseTies<L>, DenseTies<L>>> ties_;
  OnDemand<std::conditional_t<kMayEliminate, Elimination<L>, NoElimination>> elimination_;
  OnDemand<Point<L>> settled_;  // The solution in the lanes that the elimination served, while the others are solved.
};

}  // namespace jaxipm::JAXIPM_ISA
