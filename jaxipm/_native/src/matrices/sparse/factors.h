// The Newton system of a sparse problem. Only the bounds are condensed: a dense row of G would fill the factor.
#pragma once

#include "matrices/shifts.h"
#include "matrices/sparse/ldl.h"
#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseFactors {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  // A shift may be a pivot, as `methods/balance.h` explains, so these are larger than the dense ones. There is no
  // augmentation.
  static constexpr Regularisation kInterior = {1e-11, 1e-9, 1e-11, 0}, kBoundary = {1e-9, 1e-8, 1e-8, 0},
                                  kMild = {1e-13, 1e-3, 1e-3, 0};

  SparseFactors(const Problem<L>& problem, const Shifts<L>& shifts)
      : problem_(problem),
        shape_(problem.shape),
        shifts_(shifts),
        ldl_(problem.job),
        diagonal_(shape_.n + shape_.p + shape_.m),
        vector_(diagonal_.size),
        slots_(packs<L>(problem.job.pattern->matrix.index.size())),
        alone_(kRarely, slots_) {}

  Mask is_convex(Pack ridge) {
    const Job& job = problem_.job;
    const auto& matrices = problem_.matrices;
    Element norm = {}, trace = {}, dominance = Element{} + 1;
    for (Index i = 0; i < job.n; ++i) {
      Element others = {};
      matrices.for_row_of_Q(i, [&](Index j, Element value) {
        norm = max(norm, max(value, -value));
        if (j != i) others += max(value, -value);
      });
      trace += matrices.diagonal(i);
      dominance = matrices.diagonal(i) >= others ? dominance : Element{};
    }
    const Mask dominant = dominance - Pack{} > 0;
    if (!any(~dominant)) return dominant;

    const Index slots = job.pattern->matrix.start[job.n];
    const Vector<L>& alone = *alone_;
    std::memcpy(Packs(alone), matrices.values, slots * sizeof(Element));
    diagonal_.fill(-1);
    const Element shift = kFloat64.indefinite * norm + 4 * kEps * max(trace, -trace);
    for (Index i = 0; i < job.n; ++i)
      elements<L>(diagonal_)[i] = matrices.diagonal(i) * (1 + L::element(ridge)) + shift;
    return dominant | ldl_.factor(elements<L>(alone), diagonal_, Element{});
  }

  Mask factor() {
    const Index n = shape_.n, p = shape_.p;
    for (Index j = 0; j < n; ++j) diagonal_[j] = problem_.diagonal[j] + shifts_.diagonal[j];
    // A padded cone's variable may be eliminated before its rows, so its shift follows their weight.
    for (const Cone& cone : problem_.job.cones) {
      if (cone.kind == Cone::kPadded) {
        elements<L>(diagonal_)[cone.variable] += kPaddingShift * elements<L>(shifts_.weights)[cone.first + 2];
      }
    }
    for (Index i = 0; i < p; ++i) diagonal_[n + i] = -shifts_.equality[i];
    for (Index i = 0; i < shape_.m; ++i) diagonal_[n + p + i] = -1 / max(shifts_.weights[i], splat<Pack>(kLeastWeight));
    return ldl_.factor(problem_.matrices.values, diagonal_, L::element(shifts_.factor) * (kPivotRounding * kEps));
  }

  // Where an arbitrary right side gives an x about as large as the regularisation alone would allow.
  Mask may_be_singular() {
    vector_.clear();
    for (Index j = 0; j < problem_.job.n; ++j) elements<L>(vector_)[j] = Element{} + irregular(j);
    ldl_.solve(vector_);
    const Pack noise = shifts_.primal + problem_.job.rounding / 4 * largest<L>(problem_.diagonal, shape_.n);
    return ~(largest<L>(vector_, shape_.n) * noise < kClearlyRegular);
  }

  void solve(const Point<L>& rhs, Pack weight, ConstPacks target, Point<L>& out) {
    const Index n = shape_.n, p = shape_.p, m = shape_.m;
    const Shifts<L>& shifts = shifts_;
    const Packs v = out.x;
    for (Index j = 0; j < n + p; ++j) v[j] = weight * rhs.x[j];
    for (Index i = 0; i < m; ++i) out.z[i] = diagonal_[n + p + i] * shifts.dual_step(i, weight * rhs.z[i], target[i]);
    shape_.for_bounds([&](Index i, Index j, T sign) {
      v[j] -= sign * problem_.present[i] * shifts.dual_step(i, weight * rhs.z[i], target[i]);
    });
    ldl_.solve(v);
    problem_.matrices.apply_inequalities(out.x, out.s);
    for (Index i = 0; i < m; ++i) {
      // An active row's dual comes from the factors: its weight would magnify the rounding in `room`.
      const Pack room = weight * rhs.z[i] - out.s[i];
      const Mask active = shifts.z[i] > shifts.s[i];
      out.s[i] = active ? (target[i] - shifts.s[i] * out.z[i]) / shifts.z[i] : shifts.slack_step(i, room, target[i]);
      out.z[i] = active ? out.z[i] : shifts.dual_step(i, room, target[i]);
    }
    shape_.for_bounds([&](Index i, Index j, T sign) {
      const Pack room = weight * rhs.z[i] - sign * problem_.present[i] * v[j], wanted = target[i];
      const Pack dz = shifts.dual_step(i, room, wanted), ds = shifts.slack_step(i, room, wanted);
      out.z[i] = dz, out.s[i] = ds;
    });
  }

 private:
  static constexpr T kLeastWeight = 1e-40, kClearlyRegular = 1e-5, kPaddingShift = 1e-9;

  const Problem<L>& problem_;
  const Shape<L> shape_;
  const Shifts<L>& shifts_;
  SparseLdl<L> ldl_;
  Vector<L> diagonal_, vector_;
  const Index slots_;
  OnDemand<Vector<L>> alone_;  // Q's values, with zeros for A and G.
};

}  // namespace jaxipm::JAXIPM_ISA
