// The regularised Newton system, as in `jaxipm/_newton/dense.py`.
#pragma once

#include "ldl.h"
#include "precision.h"
#include "problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class NewtonSystem {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NewtonSystem(const Problem<L>& problem)
      : problem_(problem),
        shape_(problem.shape),
        ldl_(problem.job.n, problem.job.p),
        inverse_pivot_(shape_.rows),
        weights_(shape_.p + shape_.rows),
        shifts_(weights_.size),
        diagonal_(shape_.n),
        rhs_(shape_.n + shape_.p) {}

  // Whether the loaded Q, with its diagonal enlarged by the share `ridge`, has no negative eigenvalue beyond rounding.
  Mask is_convex(Pack ridge) {
    const Index n = problem_.job.n;
    copy_primal_rows();
    for (Index i = 0; i < n; ++i) ldl_.R.at(i, i) *= 1 + L::element(ridge);
    Element norm = {}, trace = {};
    Pack most = {};
    for (Index i = 0; i < n; ++i) {
      for (Index j = i / L::kElements; j < shape_.n; ++j) most = max(most, abs(ldl_.R.row(i)[j]));
      trace += ldl_.R.at(i, i);
    }
    norm = L::element(L::greatest(most));
    const Element shift = kPrecision.indefinite * norm + T(4 * kEps) * max(trace, -trace);
    for (Index i = 0; i < n; ++i) ldl_.R.at(i, i) += norm > 0 ? shift : Element{} + 1;
    return ldl_.eliminate(ldl_.primal, 1);
  }

  // `s` and `z` must stay as they are while the factors are in use. The regularisation grows until the factors exist.
  // `extra(i)` adds to that of the equalities, and then the inequalities.
  template <class Extra>
  void factor(const Pack* s, const Pack* z, const Regularisation& regularisation, Pack primal_weight, Extra extra,
              Mask wanted, double first_shift_factor = 1) {
    s_ = s, z_ = z;
    Pack& shift_factor = shift_factor_ = splat<Pack>(first_shift_factor);
    for (int attempt = 0; attempt < kAttempts; ++attempt) {
      const Pack equality = shift_factor * regularisation.equality / primal_weight;
      const Pack inequality = shift_factor * regularisation.inequality / primal_weight;
      for (Index i = 0; i < shifts_.size; ++i) shifts_[i] = (i < shape_.p ? equality : inequality) + extra(i);
      const Mask failed = wanted & ~try_factor(regularisation, primal_weight, shift_factor);
      if (!any(failed)) return;
      shift_factor = failed ? 30 * shift_factor : shift_factor;
    }
  }

  // For a step from inside the cone.
  void factor_interior(const Point<L>& point, const Point<L>& residual, const Pack* allowance, Mask wanted) {
    const Pack duals = 1 + largest<L>(point.y, shape_.p + shape_.rows),
               ratio = duals / (1 + largest<L>(point.x, shape_.n));
    const Pack needed = kPrecision.interior.inequality * duals / largest<L>(residual.y, shape_.p + shape_.rows);
    const Pack primal_weight = max(sqrt(ratio), min(ratio, needed));
    const Pack share = 1 / duals;
    factor(point.s, point.z, kPrecision.interior, primal_weight, [=](Index i) { return share * allowance[i]; }, wanted);
  }

  // Where a pivot of the last factors may be nothing but regularisation and rounding.
  Mask may_be_singular() const {
    Element least = Element{} + INFINITY;
    for (Index j = 0; j < problem_.job.n; ++j) {
      const Element rounding = problem_.job.rounding / 4 * elements<L>(problem_.diagonal)[j];
      const Element noise = primal_shift_ + kDiagonalGain * kEps * elements<L>(diagonal_)[j] + rounding;
      least = min(least, ldl_.R.at(j, j) - kClearPivot * noise);
    }
    return (least - Pack{} <= 0) | (shift_factor_ > 1);
  }

  // Solves for the right side (weight * rhs.x, weight * rhs.y, weight * rhs.z, target).
  void solve(const Point<L>& rhs, Pack weight, const Pack* target, Point<L>& out) {
    const Index n = shape_.n, p = shape_.p, rows = shape_.rows;
    const Pack *const s = s_, *const z = z_, *const inverse_pivot = inverse_pivot_,
                      *const inequality_shift = shifts_ + p;
    for (Index j = 0; j < n + p; ++j) rhs_[j] = weight * rhs.x[j];
    for (Index i = 0; i < p; ++i) out.y[i] = augmentation_ * rhs_[n + i];
    for (Index i = 0; i < rows; ++i) out.z[i] = (z[i] * weight * rhs.z[i] - target[i]) * inverse_pivot[i];
    problem_.add_reaction(out.y, out.z, rhs_);
    problem_.add_bound_reaction(out.z, rhs_);
    ldl_.solve(rhs_, out.x);
    for (Index i = 0; i < p; ++i) out.y[i] *= 1 + augmentation_ * shifts_[i];
    problem_.apply_rows(out.x, out.s);
    for (Index i = 0; i < rows; ++i) {
      const Pack room = weight * rhs.z[i] - out.s[i], wanted = target[i];
      out.z[i] = (wanted - z[i] * room) * inverse_pivot[i];
      out.s[i] = (s[i] * room + inequality_shift[i] * wanted) * inverse_pivot[i];
    }
  }

 private:
  static constexpr int kAttempts = 6, kDiagonalGain = 4;
  static constexpr T kClearPivot = 1e4;

  void copy_primal_rows() {
    const Index width = problem_.QA.width;
    for (Index i = 0; i < problem_.job.n; ++i) {
      Pack* const out = ldl_.R.row(i);
      const Pack* const source = problem_.QA.row(i);
      for (Index j = i / L::kElements; j < width; ++j) out[j] = source[j];
    }
  }

  Mask try_factor(const Regularisation& regularisation, Pack primal_weight, Pack shift_factor) {
    const Job& job = problem_.job;
    const Matrix<L>& R = ldl_.R;
    const Element growth = 1 + L::element(shift_factor) * T(kDiagonalGain * kEps);
    const Pack* const inequality_shift = shifts_ + shape_.p;
    augmentation_ = T(regularisation.augmentation) * primal_weight;
    Pack* const weights = weights_ + shape_.p;
    for (Index i = 0; i < shape_.p; ++i) weights_[i] = augmentation_;
    for (Index i = 0; i < shape_.rows; ++i)
      weights[i] = z_[i] * (inverse_pivot_[i] = 1 / (s_[i] + inequality_shift[i] * z_[i]));

    copy_primal_rows();
    add_gram(R, ldl_.primal, problem_.A, 0, job.p, elements<L>(weights_));
    add_gram(R, ldl_.primal, problem_.G, 0, job.m, elements<L>(weights));
    const Element primal_shift = primal_shift_ = L::element(shift_factor * T(regularisation.primal) * primal_weight);
    for (Index j = 0; j < job.n; ++j) {
      Element shift = primal_shift;
      for (Index k = 0; k < problem_.bounds(); ++k) shift += elements<L>(weights + problem_.bound(k))[j];
      elements<L>(diagonal_)[j] = R.at(j, j) = (R.at(j, j) + shift) * growth;
    }
    const Mask factored = ldl_.eliminate(ldl_.primal, 1);
    if (job.p == 0) return factored;

    for (Index i = 0; i < job.p; ++i) {
      for (Index j = shape_.n; j < R.width; ++j) R.row(job.n + i)[j] = Pack{};
    }
    ldl_.update_dual();
    for (Index i = 0; i < job.p; ++i) {
      Element& entry = R.at(job.n + i, ldl_.dual.column + i);
      entry = (entry - elements<L>(shifts_)[i]) * growth;
    }
    return factored & ldl_.eliminate(ldl_.dual, -1);
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  Ldl<L> ldl_;
  Vector<L> inverse_pivot_, weights_;
  Vector<L> shifts_;    // The regularisation of the equalities, then of the inequalities.
  Vector<L> diagonal_;  // Of the primal block, before it was factored.
  Vector<L> rhs_;
  const Pack *s_ = nullptr, *z_ = nullptr;
  Pack shift_factor_, augmentation_;
  Element primal_shift_;
};

}  // namespace jaxipm::JAXIPM_ISA
