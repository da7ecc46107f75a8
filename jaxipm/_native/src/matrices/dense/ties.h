// Directions in which a solution is not unique, by the filter of `jaxipm/_matrices/null_space.py`.
#pragma once

#include "matrices/dense/ldl.h"
#include "problem/scaling.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class DenseTies {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  DenseTies(const Problem<L>& problem, const Scaling<L>& scaling)
      : problem_(problem),
        scaling_(scaling),
        shape_(problem.shape),
        ldl_(shape_.k, 0),
        weights_(shape_.p + shape_.rows),
        shift_(shape_.n),
        along_(shape_.n),
        rhs_(shape_.n),
        slope_(shape_.m),
        image_(shape_.m),
        part_(shape_.n),
        held_(shape_.n) {}

  // Returns where the solution with duals `z` has ties, and prepares to project there.
  Mask find(ConstPacks z, Mask wanted, Mask sharp) {
    const T rounding = problem_.job.rounding, noise = 2 * (4 + std::sqrt(T(shape_.k))) * kEps;
    for (Index i = 0; i < shape_.p; ++i) weights_[i] = splat<Pack>(1);
    for (Index i = 0; i < shape_.rows; ++i) weights_[shape_.p + i] = z[i] > 0 ? splat<Pack>(1) : Pack{};
    held_.clear();
    shape_.for_bounds([&](Index i, Index j, T) { held_[j] += weights_[shape_.p + i]; });
    release_violated_rows();
    const Pack off_diagonal = measure_curvature();
    scaling_.measure_metric(shape_.k, sharp, shift_);
    for (Index j = 0; j < shape_.n; ++j) rhs_[j] = -rounding / 4 * weight_ * problem_.diagonal[j];
    wanted &= ~factor(rhs_, -noise);
    if (!any(wanted)) return wanted;
    Mask exact = ~Mask{};
    if (rounding > 0) {
      rhs_.fill(noise);
      exact = factor(rhs_, noise);
      rhs_.clear();
      exact &= ~factor(rhs_, -noise);
    }
    const Pack blur = exact ? Pack{} : kClearOfRounding * rounding * off_diagonal;
    blurred = blur > 0;
    for (Index j = 0; j < shape_.n; ++j) shift_[j] = std::sqrt(kEps) * shift_[j] + blur;
    return wanted & factor(shift_, noise);
  }

  // Removes the part along the ties from a step or, if `transposed`, from a gradient.
  JAXIPM_CALLED void project(Packs v, bool transposed, Mask where) {
    const auto& matrices = problem_.matrices;
    part_.clear();
    L::for_each(0, shape_.k, [&](Index j) { elements<L>(part_)[j] = elements<L>(v)[j]; });
    if (transposed && shape_.slacks > 0) {
      matrices.for_slacks(
          [&](Index i) { elements<L>(image_)[i] = elements<L>(slope_)[i] * matrices.slack_part(v)[i]; });
      add_transposed(matrices.G, 0, shape_.width, image_, part_);
    }
    for (int pass = 0; pass < kPower; ++pass) {
      filter(transposed);
      for (Index j = 0; j < shape_.width; ++j) part_[j] -= along_[j];
      if (!transposed && shape_.slacks > 0) {
        multiply(matrices.G, along_, image_);
        matrices.for_slacks(
            [&](Index i) { matrices.slack_part(along_)[i] = elements<L>(slope_)[i] * elements<L>(image_)[i]; });
      }
      for (Index j = 0; j < shape_.n; ++j) v[j] = where ? v[j] - along_[j] : v[j];
    }
  }

  Mask blurred = {};  // Where Q is singular only to within its rounding, so that the filter must be wide.

 private:
  static constexpr int kPower = 4;

  // Leaves in `along_` nearly the part of `part_` that lies along the ties.
  void filter(bool transposed) {
    for (Index j = 0; j < shape_.n; ++j) along_[j] = part_[j];
    for (int k = 0; k < kPower; ++k) {
      for (Index j = 0; j < shape_.width; ++j) rhs_[j] = transposed ? along_[j] : shift_[j] * along_[j];
      ldl_.solve(rhs_, along_);
      for (Index j = 0; transposed && j < shape_.width; ++j) along_[j] *= shift_[j];
    }
  }

  // A violated elastic row does not constrain x, since its slack follows it.
  void release_violated_rows() {
    const auto& matrices = problem_.matrices;
    const Packs active = weights_ + shape_.p, held = held_;
    matrices.for_slacks([&](Index i) {
      const auto follows = (matrices.slack_part(held)[i] == 0) & (matrices.coupling[i] != 0);
      elements<L>(slope_)[i] = follows ? -1 / matrices.coupling[i] : Element{};
      elements<L>(active)[i] = follows ? Element{} : elements<L>(active)[i];
    });
  }

  // Sets Q's weight, and returns Q's largest entry off the diagonal.
  Pack measure_curvature() {
    const Index n = shape_.k;
    const Meeting meeting;
    Element weakest = L::element(largest<L>(problem_.diagonal, shape_.n)), off_diagonal = {};
    for (Index i = 0; problem_.job.quadratic && i < n; ++i) {
      weakest = problem_.matrices.QA.at(i, i) > 0 ? min(weakest, problem_.matrices.QA.at(i, i)) : weakest;
      for (Index j = i + 1; j < n; ++j) {
        const Element entry = problem_.matrices.QA.at(i, j);
        off_diagonal = max(off_diagonal, max(entry, -entry));
      }
    }
    const Pack scale = max(weakest, off_diagonal) - Pack{};
    weight_ = scale > 0 ? 1 / scale : Pack{};
    return weight_ * off_diagonal;
  }

  // Factors the Gram matrix of Q and the active rows, with `shift` on its diagonal, which then grows by `gain`.
  JAXIPM_CALLED Mask factor(ConstPacks shift, T gain) {
    const Job& job = problem_.job;
    const ConstPacks active = weights_ + shape_.p;
    for (Index i = 0; i < shape_.k; ++i) {
      for (Index j = i / L::kElements; j < shape_.width; ++j)
        ldl_.R.row(i)[j] = weight_ * problem_.matrices.QA.row(i)[j];
    }
    add_gram(ldl_.R, ldl_.primal, problem_.matrices.A, 0, job.p, elements<L>(weights_));
    add_gram(ldl_.R, ldl_.primal, problem_.matrices.G, 0, job.m, elements<L>(active));
    L::for_each(0, shape_.k, [&](Index j) {
      ldl_.R.at(j, j) = (ldl_.R.at(j, j) + elements<L>(shift)[j] + elements<L>(held_)[j]) * (1 + gain);
    });
    return ldl_.eliminate(ldl_.primal, 1);
  }

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  const Shape<L> shape_;
  Ldl<L> ldl_;
  Vector<L> weights_, shift_, along_, rhs_;
  Vector<L> slope_;  // Of each slack, in its row's value.
  Vector<L> image_, part_;
  Vector<L> held_;  // The number of each variable's active bounds.
  Pack weight_;     // Of Q.
};

}  // namespace jaxipm::JAXIPM_ISA
