// The Newton system of a dense problem, with the inequalities condensed, as in `jaxipm/_matrices/dense.py`.
#pragma once

#include "matrices/dense/reduced.h"
#include "matrices/dense/slacks.h"
#include "matrices/shifts.h"
#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class DenseFactors {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  static constexpr Regularisation kInterior = kFloat64.interior, kBoundary = kFloat64.boundary, kMild = kFloat64.mild;

  DenseFactors(const Problem<L>& problem, const Shifts<L>& shifts)
      : problem_(problem),
        shape_(problem.shape),
        shifts_(shifts),
        ldl_(shape_.k, problem.job.p),
        augmentation_(shape_.p),
        diagonal_(shape_.n),
        rhs_(shape_.n + shape_.p),
        slacks_(problem),
        gatherer_(problem.job.m, shape_.k) {}

  // Whether the loaded Q, with its diagonal enlarged by the fraction `ridge`, has no negative eigenvalue beyond
  // rounding.
  JAXIPM_CALLED Mask is_convex(Pack ridge) {
    const Index n = shape_.k;
    copy_primal_rows();
    L::for_each(0, n, [&](Index i) { ldl_.R.at(i, i) *= 1 + L::element(ridge); });
    Element norm = {}, trace = {};
    Pack most = {};
    for (Index i = 0; i < n; ++i) {
      for (Index j = i / L::kElements; j < shape_.width; ++j) most = max(most, abs(ldl_.R.row(i)[j]));
      trace += ldl_.R.at(i, i);
    }
    norm = L::element(L::greatest(most));
    const Element shift = kFloat64.indefinite * norm + T(4 * kEps) * max(trace, -trace);
    L::for_each(0, n, [&](Index i) { ldl_.R.at(i, i) += norm > 0 ? shift : Element{} + 1; });
    return ldl_.eliminate(ldl_.primal, 1);
  }

  // Returns where the factors exist.
  JAXIPM_CALLED Mask factor() {
    if constexpr (!L::kWarp) {
      if (reduced) return reduced->factor(shifts_);
    }
    const Job& job = problem_.job;
    const Matrix<L>& R = ldl_.R;
    const Element growth = 1 + L::element(shifts_.factor) * T(kPivotRounding * kEps);
    for (Index i = 0; i < shape_.p; ++i) augmentation_[i] = shifts_.augmentation;

    copy_primal_rows();
    if (job.p > 0) add_gram(R, ldl_.primal, problem_.matrices.A, 0, job.p, elements<L>(augmentation_));
    gatherer_.add(ldl_, problem_.matrices.G, slacks_.eliminate(shifts_));
    L::for_each(0, shape_.k, [&](Index j) {
      elements<L>(diagonal_)[j] = R.at(j, j) = (R.at(j, j) + elements<L>(shifts_.diagonal)[j]) * growth;
    });
    const Mask factored = ldl_.eliminate(ldl_.primal, 1);
    if (job.p == 0) return factored;

    for (Index i = 0; i < job.p; ++i) {
      for (Index j = shape_.width; j < R.width; ++j) R.row(shape_.k + i)[j] = Pack{};
    }
    ldl_.update_dual();
    L::for_each(0, job.p, [&](Index i) {
      Element& entry = R.at(shape_.k + i, ldl_.dual.column + i);
      entry = (entry - elements<L>(shifts_.equality)[i]) * growth;
    });
    return factored & ldl_.eliminate(ldl_.dual, -1);
  }

  // Where a pivot of the last factors may be nothing but regularisation and rounding.
  Mask may_be_singular() const {
    if (reduced) return Mask{};
    const Meeting meeting;
    Element least = Element{} + INFINITY;
    for (Index j = 0; j < shape_.k; ++j) {
      const Element rounding = problem_.job.rounding / 4 * elements<L>(problem_.diagonal)[j];
      const Element noise = L::element(shifts_.primal) + kPivotRounding * kEps * elements<L>(diagonal_)[j] + rounding;
      least = min(least, ldl_.R.at(j, j) - kClearPivot * noise);
    }
    return (least - Pack{} <= 0) | (shifts_.factor > 1);
  }

  // Solves for the right side (weight * rhs.x, weight * rhs.y, weight * rhs.z, target).
  JAXIPM_CALLED void solve(const Point<L>& rhs, Pack weight, ConstPacks target, Point<L>& out) {
    const Index n = shape_.n, p = shape_.p, rows = shape_.rows;
    const Shifts<L>& shifts = shifts_;
    const Pack augmentation = reduced ? Pack{} : shifts.augmentation;
    for (Index j = 0; j < n + p; ++j) rhs_[j] = weight * rhs.x[j];
    for (Index i = 0; i < p; ++i) out.y[i] = augmentation * rhs_[n + i];
    for (Index i = 0; i < rows; ++i) out.z[i] = -shifts.dual_step(i, weight * rhs.z[i], target[i]);
    if (shape_.slacks == 0) {
      problem_.matrices.add_transposes(out.y, out.z, rhs_);
      problem_.add_bound_transposes(out.z, rhs_);
      solve_condensed(out);
      problem_.matrices.apply_inequalities(out.x, out.s);
    } else {
      solve_past_slacks(out);
    }
    for (Index i = 0; i < p; ++i) out.y[i] *= 1 + augmentation * shifts.equality[i];
    problem_.apply_bounds(out.x, out.s);
    for (Index i = 0; i < rows; ++i) {
      const Pack room = weight * rhs.z[i] - out.s[i], wanted = target[i];
      const Pack dz = shifts.dual_step(i, room, wanted), ds = shifts.slack_step(i, room, wanted);
      out.z[i] = dz, out.s[i] = ds;
    }
  }

  ReducedFactors<L>* reduced = nullptr;  // If there are any, they stand in for these.

 private:
  static constexpr T kClearPivot = 1e4;

  void solve_condensed(Point<L>& out) {
    if constexpr (!L::kWarp) {
      if (reduced) return reduced->solve(shifts_, rhs_, out);
    }
    ldl_.solve(rhs_, out.x);
  }

  // The factors' vectors have no room for slacks, so the duals move up to the other variables, and back.
  void solve_past_slacks(Point<L>& out) {
    problem_.add_bound_transposes(out.z, rhs_);
    slacks_.condense(rhs_, out.z);
    problem_.matrices.add_transposes_without_slacks(out.y, out.z, rhs_);
    for (Index i = 0; i < shape_.p; ++i) rhs_[shape_.width + i] = rhs_[shape_.n + i];
    ldl_.solve(rhs_, out.x);
    for (Index i = shape_.p; i-- > 0;) out.y[i] = out.x[shape_.width + i];
    if (shape_.width < shape_.n) out.x[shape_.n - 1] = Pack{};  // Its padding.
    multiply(problem_.matrices.G, out.x, out.s);
    slacks_.recover(out.x, out.s);
  }

  JAXIPM_CALLED void copy_primal_rows() {
    const Index width = shape_.width + shape_.p;
    for (Index i = 0; i < shape_.k; ++i) {
      const Packs out = ldl_.R.row(i);
      const ConstPacks source = problem_.matrices.QA.row(i);
      for (Index j = i / L::kElements; j < width; ++j) out[j] = source[j];
    }
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  const Shifts<L>& shifts_;
  Ldl<L> ldl_;
  Vector<L> augmentation_;
  Vector<L> diagonal_;  // Of the primal block, before it was factored.
  Vector<L> rhs_;
  Slacks<L> slacks_;
  Gatherer<L> gatherer_;
};

}  // namespace jaxipm::JAXIPM_ISA
