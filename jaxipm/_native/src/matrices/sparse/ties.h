// The ties of a sparse problem. The Gram matrix of `matrices/dense/ties.h` would fill in, so it is solved with through
// [Q + shift, B'; B, -I], where B holds the active rows. That has no test of definiteness to rounding, and a tie is
// found by inverse iteration instead.
#pragma once

#include "matrices/sparse/ldl.h"
#include "problem/scaling.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseTies {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  SparseTies(const Problem<L>& problem, const Scaling<L>& scaling)
      : problem_(problem),
        scaling_(scaling),
        shape_(problem.shape),
        ldl_(problem.job),
        diagonal_(shape_.n + shape_.p + shape_.m),
        shift_(shape_.n),
        along_(shape_),
        image_(shape_) {}

  Mask find(ConstPacks z, Mask wanted, Mask sharp) {
    const Job& job = problem_.job;
    const T rounding = job.rounding;
    const Pack off_diagonal = measure_curvature();
    // Rounding may leave a singular Q so indefinite that the first factors do not exist.
    const Mask factored = factor(z, sharp, Pack{});
    const Flatness flatness = flattest(z);
    const Mask exact = factored & (abs(flatness.curvature) <= kNoise);
    wanted &=
        exact | (rounding > 0 ? ~factored | (flatness.curvature <= rounding / 4 * flatness.own_curvature) : Mask{});
    const Pack blur = exact ? Pack{} : kClearOfRounding * rounding * off_diagonal;
    blurred = blur > 0;
    if (any(wanted & ~exact)) wanted &= factor(z, sharp, blur);
    return wanted;
  }

  void project(Packs v, bool transposed, Mask where) {
    for (int pass = 0; pass < kPower; ++pass) {
      for (Index j = 0; j < shape_.n; ++j) along_.x[j] = transposed ? v[j] / shift_[j] : v[j];
      for (int k = 0; k < kPower; ++k) filter();
      for (Index j = 0; j < shape_.n; ++j)
        v[j] = where ? v[j] - (transposed ? shift_[j] * along_.x[j] : along_.x[j]) : v[j];
    }
  }

  Mask blurred = {};

 private:
  static constexpr int kPower = 4;
  static constexpr T kNoise = 1e-14, kInactive = 1e40;

  struct Flatness {
    Pack curvature, own_curvature;  // Of the Gram matrix and of Q's diagonal, along a unit vector.
  };

  // Sets Q's weight, and returns its largest weighted entry off the diagonal.
  Pack measure_curvature() {
    Element weakest = L::element(largest<L>(problem_.diagonal, shape_.n)), off_diagonal = {};
    for (Index i = 0; i < problem_.job.n; ++i) {
      problem_.matrices.for_row_of_Q(i, [&](Index j, Element value) {
        if (j == i) weakest = value > 0 ? min(weakest, value) : weakest;
        if (j != i) off_diagonal = max(off_diagonal, max(value, -value));
      });
    }
    const Pack scale = max(weakest, off_diagonal) - Pack{};
    scale_ = scale > 0 ? scale : splat<Pack>(1);
    return off_diagonal / scale_;
  }

  // The matrix is multiplied by Q's scale, so that Q's own values serve.
  Mask factor(ConstPacks z, Mask sharp, Pack blur) {
    const Index n = shape_.n, p = shape_.p;
    scaling_.measure_metric(problem_.job.n, sharp, shift_);
    for (Index j = 0; j < n; ++j) {
      shift_[j] = scale_ * (std::sqrt(kEps) * shift_[j] + blur);
      diagonal_[j] = problem_.diagonal[j] + shift_[j];
    }
    shape_.for_bounds([&](Index i, Index j, T) { diagonal_[j] += z[i] > 0 ? scale_ : Pack{}; });
    for (Index i = 0; i < p; ++i) diagonal_[n + i] = -1 / scale_;
    for (Index i = 0; i < shape_.m; ++i) diagonal_[n + p + i] = z[i] > 0 ? -1 / scale_ : splat<Pack>(-kInactive);
    return ldl_.factor(problem_.matrices.values, diagonal_, Element{} + 4 * kEps);
  }

  // Keeps the part of `along_` that lies along the ties, and shrinks the rest.
  void filter() {
    for (Index j = 0; j < diagonal_.size; ++j) along_.x[j] = j < shape_.n ? shift_[j] * along_.x[j] : Pack{};
    ldl_.solve(along_.x);
  }

  Flatness flattest(ConstPacks z) {
    const Index n = shape_.n;
    along_.all.clear();
    for (Index j = 0; j < problem_.job.n; ++j) elements<L>(along_.x)[j] = Element{} + irregular(j);
    for (int k = 0; k < kPower; ++k) filter();
    problem_.apply(along_.x, image_);
    Pack active = {}, own = {};
    for (Index i = 0; i < shape_.rows; ++i) active += z[i] > 0 ? image_.z[i] * image_.z[i] : Pack{};
    for (Index j = 0; j < n; ++j) own += problem_.diagonal[j] * along_.x[j] * along_.x[j];
    const Pack curvature = inner<L>(along_.x, image_.x, n) / scale_ + inner<L>(image_.y, image_.y, shape_.p);
    const Pack length = inner<L>(along_.x, along_.x, n);
    return {(curvature + L::sum(active)) / length, L::sum(own) / scale_ / length};
  }

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  const Shape<L> shape_;
  SparseLdl<L> ldl_;
  Vector<L> diagonal_, shift_;
  Point<L> along_, image_;
  Pack scale_;  // Of Q.
};

}  // namespace jaxipm::JAXIPM_ISA
