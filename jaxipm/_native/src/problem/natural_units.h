// Units for the variables that do not depend on those given, as in `jaxipm/_problem/natural_units.py`.
#pragma once

#include "problem/problem.h"

namespace jaxipm::JAXIPM_ISA {

// Where an equilibrated problem has more nonzeros below `kFaint` than chance explains, and Q's diagonal varies widely.
template <class L>
typename L::Mask has_faint_entries(const Problem<L>& problem) {
  JAXIPM_LAYOUT_TYPES(L);
  const Pack one = splat<Pack>(1), strongest = largest<L>(problem.diagonal, problem.shape.n);
  Element weakest = L::element(strongest);
  {
    const Meeting meeting;
    for (Index j = 0; j < problem.job.n - problem.job.slacks; ++j)
      weakest = min(weakest, elements<L>(problem.diagonal)[j]);
  }
  const Mask uneven = ~(weakest - Pack{} > kEvenCurvature * strongest);
  if (!any(uneven)) return uneven;
  const Pack weak = kFaint * kFaint * strongest;
  Pack zeros = {}, small = {}, entries = {};
  problem.matrices.for_constraint_entries([&](Pack values) {
    zeros += values == 0 ? one : Pack{}, small += abs(values) < kFaint ? one : Pack{}, entries += one;
  });
  for (Index j = 0; j < problem.shape.n; ++j)
    small += (problem.diagonal[j] < weak) & (problem.diagonal[j] > 0) ? one : Pack{};
  return uneven & (L::sum(small - zeros) > 1 + kFaintByChance * L::sum(entries - zeros));
}

// It starts from the equilibrated problem, which shows whether it is needed.
template <class L>
class NaturalUnits {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NaturalUnits(const Problem<L>& problem)
      : problem_(problem),
        shape_(problem.shape),
        matrices_(problem.job),
        curvature_(shape_.n),
        kept_(shape_.n),
        column_(shape_.n),
        column_count_(shape_.n),
        sums_(shape_.n),
        row_(shape_.p + shape_.rows),
        row_count_(row_.size) {}

  struct Result {
    Mask sound, changed;  // Where a fit leaves few faint entries, and where it is also worth a change.
  };

  // `scaled_by` has the problem's own factors. Better ones go in `first`, if they change some variable against another
  // by more than `worthwhile`.
  JAXIPM_CALLED Result improve(ConstPacks scaled_by, Packs first, Mask wanted, Pack worthwhile) {
    Mask sound = {};
    kept_.fill(1);
    for (int round = 0; round < 2; ++round) {
      const T least = round == 0 ? kNegligible : 0;
      column_.fill(1);
      const Pack entries = count_entries(least), faint = entries - count_above(kFaint, least);
      fit(least, wanted);
      const Pack clear = count_above(kFaint, least);
      const Mask better =
          wanted & (entries - clear <= kFaintLeft * faint) & (least == 0 ? wanted : count_above(kFaint, 0) == clear);
      for (Index j = 0; j < shape_.n; ++j) kept_[j] *= better ? column_[j] : splat<Pack>(1);
      sound |= better;
    }

    const Range change = kept_range();
    const Mask changed = change.widest > worthwhile * change.narrowest;
    for (Index j = 0; j < shape_.n; ++j) kept_[j] *= scaled_by[j];
    const Range whole = kept_range();
    const Pack middle = sqrt(whole.widest) * sqrt(whole.narrowest);
    for (Index j = 0; j < shape_.n; ++j)
      first[j] = changed & (column_count_[j] > 0) ? normaliser(middle / kept_[j]) : first[j];
    return {sound, changed};
  }

 private:
  struct Range {
    Pack narrowest, widest;
  };

  Range kept_range() const {
    Pack widest = {}, narrowest = splat<Pack>(INFINITY);
    for (Index j = 0; j < shape_.n; ++j) {
      const Mask fitted = column_count_[j] > 0;
      widest = fitted ? max(widest, kept_[j]) : widest, narrowest = fitted ? min(narrowest, kept_[j]) : narrowest;
    }
    return {-L::greatest(-narrowest), L::greatest(widest)};
  }

  // Copies the entries that are above `least` in the kept units.
  JAXIPM_CALLED void take_entries(T least) {
    matrices_.copy(problem_.matrices);
    const Pack weight = normaliser(largest<L>(problem_.diagonal, shape_.n));  // So that c's size changes no bit.
    for (Index j = 0; j < shape_.n; ++j) curvature_[j] = sqrt(max(Pack{}, weight * problem_.diagonal[j]));
    rescale(kept_);
    map([=](auto entry) { return abs(entry) > least ? abs(entry) : decltype(entry){}; });
  }

  // The rows are normalised too.
  JAXIPM_CALLED void rescale(ConstPacks column) {
    matrices_.measure_rows(column, row_);
    problem_.cones.pool(row_ + shape_.p);
    for (Index i = 0; i < shape_.p + shape_.m; ++i) row_[i] = normaliser(row_[i]);
    matrices_.scale(column, row_, problem_.present, splat<Pack>(1));
    for (Index j = 0; j < shape_.n; ++j) curvature_[j] *= column[j];
    const Pack gain = normaliser(largest<L>(curvature_, shape_.n));
    for (Index j = 0; j < shape_.n; ++j) curvature_[j] *= gain;
  }

  template <class Function>
  JAXIPM_INLINE void map(Function function) {
    matrices_.map_constraint_entries(function);
    for (Index j = 0; j < shape_.n; ++j) curvature_[j] = function(Pack(curvature_[j]));
  }

  // Of the entries above `least`, those of A and G that are above `size` once `column_` is applied.
  JAXIPM_CALLED Pack count_above(T size, T least) {
    take_entries(least), rescale(column_);
    map([=](auto entry) { return entry > size ? decltype(entry){} + 1 : decltype(entry){}; });
    row_.fill(1);
    sum_columns(Pack{});
    Pack total = {};
    for (Index j = 0; j < shape_.n; ++j) total += sums_[j];
    return L::sum(total);
  }

  Pack count_entries(T least) {
    const Pack total = count_above(0, least);
    for (Index j = 0; j < shape_.n; ++j) column_count_[j] = sums_[j] + curvature_[j];
    curvature_count_ = sum_rows();
    row_count_.copy(row_);
    return total;
  }

  // Leaves the factors in `column_`.
  JAXIPM_CALLED void fit(T least, Mask moving) {
    take_entries(least);
    map([](auto entry) { return sqrt(sqrt(entry)); });
    for (int pass = 0; pass < kFittingPasses && any(moving); ++pass) {
      const Pack curvature = sum_rows();
      for (Index i = 0; i < shape_.p + shape_.m; ++i) row_[i] = row_[i] > 0 ? row_count_[i] / row_[i] : Pack{};
      sum_columns(curvature > 0 ? curvature_count_ / curvature : Pack{});
      Pack change = {};
      for (Index j = 0; j < shape_.n; ++j) {
        const Pack next = moving & (sums_[j] > 0) ? column_count_[j] / sums_[j] : column_[j];
        change = max(change, abs(next / column_[j] - 1));
        column_[j] = next;
      }
      moving &= L::greatest(change) > kFitted;
    }
    for (Index j = 0; j < shape_.n; ++j) column_[j] *= column_[j], column_[j] *= column_[j];
  }

  // With the columns scaled. It fills `row_`, and returns the sum of the objective's row.
  JAXIPM_CALLED Pack sum_rows() {
    matrices_.apply_equality_magnitudes(column_, row_);
    matrices_.apply_inequalities(column_, row_ + shape_.p);
    problem_.cones.add_up(row_ + shape_.p);
    return inner<L>(curvature_, column_, shape_.n);
  }

  // With the rows scaled, and the objective's by `weight`.
  JAXIPM_CALLED void sum_columns(Pack weight) {
    for (Index j = 0; j < shape_.n; ++j) sums_[j] = weight * curvature_[j];
    matrices_.add_transposes(row_, row_ + shape_.p, sums_);
  }

  const Problem<L>& problem_;
  const Shape<L> shape_;
  decltype(Problem<L>::matrices) matrices_;
  Vector<L> curvature_;      // The objective's row.
  Vector<L> kept_, column_;  // The columns' factors so far, and those of this round.
  Vector<L> column_count_, sums_, row_, row_count_;
  Pack curvature_count_;
};

}  // namespace jaxipm::JAXIPM_ISA
