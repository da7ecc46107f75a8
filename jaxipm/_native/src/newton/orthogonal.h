// The Newton system by a QR factorisation, for semidefinite programs on which Cholesky factors have failed.
//
// Let B stack the weighted rows of A and G on a root of Q, and let u be the weighted step in the duals. The system is
// then u = B dx + f and B'u = rhs.x. With B = UR, the second is met to rounding however ill conditioned B'B is.
#pragma once

#include "cones/square.h"
#include "matrices/shifts.h"
#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class OrthogonalFactors {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  // It needs no shift but to keep the weights finite.
  static constexpr Regularisation kInterior = {0, 1e-16, 1e-24, 0};

  // B is dense even if the problem is not, so it must be small.
  static bool suits(const Job& job) {
    bool has_matrix = false;
    for (const Cone& cone : job.cones) has_matrix |= cone.is_matrix();
    const double entries = double(job.n) * (job.p + job.m + job.quadratic * job.n);
    return has_matrix && !job.lower && !job.upper && entries * job.n <= kMostWork;
  }

  OrthogonalFactors(const Problem<L>& problem, const Shifts<L>& shifts)
      : problem_(problem),
        shape_(problem.shape),
        shifts_(shifts),
        n_(problem.job.n),
        rows_(shape_.p + shape_.m),
        basis_(n_, (rows_ + problem.job.quadratic * shape_.n) * L::kElements),
        squares_(2 * SquareView<L>::size(n_)),
        roots_(rows_),
        u_(basis_.width),
        targets_(shape_.n) {}

  // Gram and Schmidt's process, twice over. A column that the others span is left out, so its variable does not move.
  void factor() {
    const SquareView<L> R(squares_, n_, 0);
    weigh_columns();
    R.clear();
    for (Index j = 0; j < n_; ++j) {
      const Packs column = basis_.row(j);
      const Element before = dot(column, column);
      for (int pass = 0; pass < 2; ++pass) {
        for (Index i = 0; i < j; ++i) {
          const Element part = dot(basis_.row(i), column);
          R(i, j) += part, add_multiple(column, -part, i);
        }
      }
      const Element after = dot(column, column);
      R(j, j) = after > kSpanned * kSpanned * before ? 1 / sqrt(after) : Element{};  // The pivot's reciprocal.
      for (Index k = 0; k < basis_.width; ++k) column[k] *= R(j, j);
    }
  }

  // As the other factors do.
  void solve(const Point<L>& rhs, Pack weight, ConstPacks target, Point<L>& out) {
    const SquareView<L> R(squares_, n_, 0);
    const Index p = shape_.p;
    Element *const t = elements<L>(targets_), *const dx = elements<L>(out.x);
    u_.clear();
    for (Index i = 0; i < p; ++i) u_[i] = -roots_[i] * weight * rhs.y[i];
    for (Index i = 0; i < shape_.m; ++i)
      u_[p + i] = roots_[p + i] > 0 ? shifts_.dual_step(i, weight * rhs.z[i], target[i]) / roots_[p + i] : Pack{};
    for (Index j = 0; j < shape_.n; ++j) targets_[j] = weight * rhs.x[j], out.x[j] = Pack{};
    for (Index j = 0; j < n_; ++j) {
      t[j] *= R(j, j);
      for (Index k = j + 1; k < n_; ++k) t[k] -= R(j, k) * t[j];
    }
    for (int pass = 0; pass < 2; ++pass) {
      for (Index j = 0; j < n_; ++j) {
        const Element part = t[j] - dot(basis_.row(j), u_);
        dx[j] += part, add_multiple(u_, part, j);
      }
    }
    for (Index j = n_; j-- > 0;) {
      for (Index k = j + 1; k < n_; ++k) dx[j] -= R(j, k) * dx[k];
      dx[j] *= R(j, j);
    }
    // Each of dz and ds comes from the equation that it must meet, so that no residual grows by rounding.
    for (Index i = 0; i < rows_; ++i) out.y[i] = roots_[i] * u_[i];
    problem_.matrices.apply_inequalities(out.x, out.s);
    for (Index i = 0; i < shape_.m; ++i) out.s[i] = weight * rhs.z[i] - out.s[i] + shifts_.inequality[i] * out.z[i];
  }

 private:
  static constexpr double kMostWork = 1e9, kSpanned = 8 * kEps;

  void weigh_columns() {
    const Job& job = problem_.job;
    const SquareView<L> Q(squares_, n_, 1);
    for (Index i = 0; i < shape_.p; ++i) roots_[i] = 1 / sqrt(shifts_.equality[i]);
    for (Index i = 0; i < shape_.m; ++i) roots_[shape_.p + i] = sqrt(shifts_.weights[i]);
    basis_.data.clear(), Q.clear();
    problem_.matrices.for_entries([&](Index i, Index j, Element value) {
      const Index row = i - n_ + (i < n_ + job.p ? 0 : shape_.p * L::kElements - job.p);
      (i < n_ ? Q(i, j) : basis_.at(j, row)) = i < n_ ? value : value * elements<L>(roots_)[row];
    });
    if (!job.quadratic) return;
    for (Index j = 0; j < n_; ++j) Q(j, j) = Q(j, j) * (1 + kPivotRounding * T(n_) * kEps) + 1e-100;
    Q.cholesky(targets_);
    for (Index i = 0; i < n_; ++i) {
      for (Index j = i; j < n_; ++j) basis_.at(j, rows_ * L::kElements + i) = Q(i, j);
    }
  }

  Element dot(ConstPacks u, ConstPacks v) const { return L::element(inner<L>(u, v, basis_.width)); }
  void add_multiple(Packs out, Element factor, Index column) const {
    for (Index k = 0; k < basis_.width; ++k) out[k] += factor * basis_.row(column)[k];
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  const Shifts<L>& shifts_;
  const Index n_, rows_;  // The variables; and the rows of A and G, in packs.
  Matrix<L> basis_;       // U'
  Vector<L> squares_, roots_, u_, targets_;
};

}  // namespace jaxipm::JAXIPM_ISA
