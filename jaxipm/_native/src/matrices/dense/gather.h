// A weighted Gram matrix in which most rows have no weight, as at a solution.
#pragma once

#include "matrices/dense/ldl.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Gatherer {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Gatherer(Index rows, Index columns)
      : weighted_(!L::kWarp && columns >= kWorthwhile ? min(rows, kDepth / 2) : 0, columns) {}

  // Adds `M' diag(weights) M` to the primal rows.
  void add(const Ldl<L>& ldl, const Matrix<L>& M, const Element* weights) {
    const auto counts = [](Element weight) { return any(weight - Pack{} != 0); };
    Index counted = weighted_.rows > 0 ? 0 : M.rows;
    while (counted < M.rows && counts(weights[counted])) ++counted;
    if (counted == M.rows) return add_gram(ldl.R, ldl.primal, M, 0, M.rows, weights);
    Element gathered[kDepth / 2];
    for (Index i = 0; i < M.rows;) {
      Index count = 0;
      for (; i < M.rows && count < weighted_.rows; ++i) {
        if (!counts(weights[i])) continue;
        for (Index j = 0, width = M.width; j < width; ++j) weighted_.row(count)[j] = M.row(i)[j];
        gathered[count++] = weights[i];
      }
      add_gram(ldl.R, ldl.primal, weighted_, 0, count, gathered);
    }
  }

 private:
  static constexpr Index kWorthwhile = 16;

  Matrix<L> weighted_;
};

}  // namespace jaxipm::JAXIPM_ISA
