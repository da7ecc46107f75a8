// The Newton system at a solution, in the user's units, as in `solve_newton` of `jaxipm/_solver/pipeline.py`.
#pragma once

#include <optional>

#include "dense/ties.h"
#include "refinement.h"
#include "sparse/ties.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class NewtonSolver {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NewtonSolver(const Job& job)
      : job_(job),
        problem_(job),
        scaling_(problem_.shape),
        system_(problem_),
        refiner_(problem_, system_),
        point_(problem_.shape),
        rhs_(problem_.shape),
        given_(problem_.shape),
        gain_(problem_.shape.rows),
        force_(job.transposed ? gain_.size : 0) {}

  void run(const Group<L>& group) {
    problem_.load(group);
    const auto valid = scaling_.equilibrate(problem_);
    problem_.load_rows(group, job_.z, point_.z);
    problem_.load_rows(group, job_.s, point_.s);
    problem_.load_point(group, job_.rhs, given_);
    const Mask finite = given_.is_finite();
    scaling_.scale(problem_, point_);
    scaling_.scale_residual(given_);
    system_.reset();
    refiner_.frame(point_);
    enter_frame();
    const auto solve = [&] {
      rhs_.copy(given_);
      return refiner_.solve(point_, rhs_, nullptr, valid, Pack{}, [&] { return valid; });
    };
    if (const auto doubtful = valid & solve(); any(doubtful)) {
      if (!ties_) ties_.emplace(system_.in_frame(), scaling_);
      if (const auto tied = ties_->find(refiner_.duals(), doubtful); any(tied)) {
        ties_->project(given_.x, true, tied);
        solve();
        ties_->project(refiner_.solution.x, false, tied);
      }
    }
    if (job_.transposed) transpose_last_part();
    scaling_.unscale(problem_, refiner_.solution);
    if (any(~finite)) refiner_.solution.spoil(~finite);
    problem_.store_point(group, job_.out, refiner_.solution);
  }

 private:
  // Scales and rotates the right side's last part. The transposed system is the same one, with `s * rhs.s` for that.
  void enter_frame() {
    const Pack *const s = refiner_.slacks(), *const z = refiner_.duals(), *const row = scaling_.row + problem_.shape.p;
    const Pack cost = scaling_.cost;
    // A product scales as the objective does. Other cones' frames have s + z = 1 in the user's units.
    for (Index i = 0; i < gain_.size; ++i) gain_[i] = cost;
    for (const Cone& cone : job_.cones) {
      for (Index i = cone.first; cone.kind >= Cone::kExponential && i < cone.first + cone.size; ++i) {
        const Element factor = elements<L>(row)[i];
        elements<L>(gain_)[i] = elements<L>(z)[i] * factor + elements<L>(s)[i] * L::element(cost) / factor;
      }
    }
    problem_.cones.rotate(given_.s);
    for (Index i = 0; i < gain_.size; ++i) {
      given_.s[i] = job_.transposed ? s[i] * (force_[i] = given_.s[i] * cost / row[i]) : gain_[i] * given_.s[i];
    }
  }

  void transpose_last_part() {
    const Pack *const s = refiner_.slacks(), *const z = refiner_.duals(), *const row = scaling_.row + problem_.shape.p;
    Pack *const out = refiner_.solution.s, *const dual = rhs_.z;
    for (Index i = 0; i < gain_.size; ++i) dual[i] = refiner_.solution.z[i];
    problem_.cones.rotate(out), problem_.cones.rotate(dual);
    for (Index i = 0; i < gain_.size; ++i) {
      // Unscaling is to divide it by the row's factor.
      out[i] = row[i] * gain_[i] / scaling_.cost * (s[i] > z[i] ? out[i] / s[i] : (force_[i] - dual[i]) / z[i]);
    }
    problem_.cones.rotate_back(out);
  }

  const Job& job_;
  Problem<L> problem_;
  Scaling<L> scaling_;
  NewtonSystem<L> system_;
  Refiner<L> refiner_;
  Point<L> point_, rhs_, given_;
  Vector<L> gain_, force_;
  std::optional<std::conditional_t<L::kSparse, SparseTies<L>, DenseTies<L>>> ties_;  // Few problems need it.
};

}  // namespace jaxipm::JAXIPM_ISA
