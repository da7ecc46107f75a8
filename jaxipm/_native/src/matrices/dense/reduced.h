// A dense Newton system on the null space of A, for a batch that shares its matrices.
//
// The rows of Z span that space, and are orthonormal under Q. Those of Y have AY' = I and ZQY' = 0. With B for the
// inequalities and bounds, each member then factors only `I + (BZ')' diag(z / s) (BZ')`, whose order is n - p.
#pragma once

#include "matrices/dense/gather.h"
#include "matrices/shifts.h"
#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class ReducedFactors {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit ReducedFactors(const Problem<L>& problem)
      : problem_(problem),
        shape_(problem.shape),
        Y_(problem.job.p, shape_.k),
        Z_(shape_.k - Y_.rows, shape_.k),
        rows_(problem.job.m, Z_.rows),
        bounds_(problem.job.lower || problem.job.upper ? shape_.k : 0, Z_.rows),
        ldl_(Z_.rows, 0),
        gatherer_(max(rows_.rows, bounds_.rows), Z_.rows),
        held_(shape_.n),
        force_(shape_.n),
        image_(shape_.m),
        side_(ldl_.R.width),
        step_(side_.size) {}

  // `basis` has the rows of Y, and then those of Z for a Q whose diagonal has been normalised.
  void take_basis(const Matrix<L>& basis) {
    for (Index i = 0; i < basis.rows; ++i) {
      const Packs out = i < Y_.rows ? Y_.row(i) : Z_.row(i - Y_.rows);
      for (Index j = 0; j < basis.width; ++j) out[j] = basis.row(i)[j];
    }
    for (Index j = 0; j < bounds_.rows; ++j) {
      for (Index i = 0; i < Z_.rows; ++i) bounds_.at(j, i) = Z_.at(i, j);
    }
  }

  // After the basis, and again whenever other rows of G are absent.
  void take_rows() {
    for (Index i = 0; i < rows_.rows; ++i) multiply(Z_, problem_.matrices.G.row(i), rows_.row(i));
  }

  // Only the inequalities are regularised. Returns where the factors exist.
  Mask factor(const Shifts<L>& shifts) {
    const Element curvature = L::element(1 / normaliser(largest<L>(problem_.diagonal, shape_.width)));
    const Element growth = 1 + L::element(shifts.factor) * T(kPivotRounding * kEps);
    held_.clear(), ldl_.R.data.clear();
    shape_.for_bounds([&](Index i, Index j, T) { held_[j] += shifts.weights[i]; });
    gatherer_.add(ldl_, rows_, elements<L>(shifts.weights));
    gatherer_.add(ldl_, bounds_, elements<L>(held_));
    for (Index i = 0; i < Z_.rows; ++i) ldl_.R.at(i, i) = (ldl_.R.at(i, i) + curvature) * growth;
    return ldl_.eliminate(ldl_.primal, 1);
  }

  // Solves `[H A'; A 0] out = rhs`, where H is Q with the inequalities condensed.
  void solve(const Shifts<L>& shifts, ConstPacks rhs, Point<L>& out) {
    for (Index j = 0; j < shape_.n; ++j) out.x[j] = Pack{};
    add_transposed(Y_, 0, shape_.width, rhs + shape_.n, out.x);
    force_.clear();
    find_imbalance(shifts, rhs, out.x);
    multiply(Z_, force_, side_);
    ldl_.solve(side_, step_);
    add_transposed(Z_, 0, shape_.width, step_, out.x);
    force_.clear();
    add_transposed(problem_.matrices.QA, 0, shape_.width, out.x, force_);
    find_imbalance(shifts, rhs, out.x);
    multiply(Y_, force_, out.y);
  }

 private:
  // Adds the inequalities' part of Hx to `force_`, and takes the sum from `rhs`.
  void find_imbalance(const Shifts<L>& shifts, ConstPacks rhs, ConstPacks x) {
    const Matrix<L>& G = problem_.matrices.G;
    multiply(G, x, image_);
    for (Index i = 0; i < shape_.m; ++i) image_[i] *= shifts.weights[i];
    add_transposed(G, 0, shape_.width, image_, force_);
    for (Index j = 0; j < shape_.n; ++j) force_[j] = rhs[j] - force_[j] - held_[j] * x[j];
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  Matrix<L> Y_, Z_, rows_, bounds_;  // The last two are GZ' and Z'.
  Ldl<L> ldl_;
  Gatherer<L> gatherer_;
  Vector<L> held_;  // The weight of each variable's bounds.
  Vector<L> force_, image_, side_, step_;
};

}  // namespace jaxipm::JAXIPM_ISA
