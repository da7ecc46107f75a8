// The regularised Newton system, over factors that are dense or sparse.
#pragma once

#include "dense_factors.h"
#include "sparse_factors.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
using Factors = std::conditional_t<L::kSparse, SparseFactors<L>, DenseFactors<L>>;

template <class L>
class NewtonSystem {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit NewtonSystem(const Problem<L>& problem)
      : shape_(problem.shape), shifts_(shape_), factors(problem, shifts_) {}

  // `s` and `z` must stay as they are while the factors are in use. The regularisation grows until the factors exist.
  // `extra(i)` adds to that of the equalities, and then the inequalities.
  template <class Extra>
  void factor(const Pack* s, const Pack* z, const Regularisation& regularisation, Pack primal_weight, Extra extra,
              Mask wanted, double first_shift_factor = 1, Pack balance = splat<Pack>(1)) {
    shifts_.s = s, shifts_.z = z;
    shifts_.factor = splat<Pack>(first_shift_factor);
    shifts_.augmentation = regularisation.augmentation * primal_weight;
    for (int attempt = 1;; ++attempt) {
      const Pack equality = shifts_.factor * regularisation.equality / (balance * primal_weight);
      const Pack inequality = shifts_.factor * regularisation.inequality / primal_weight;
      shifts_.primal = shifts_.factor * regularisation.primal * balance * primal_weight;
      for (Index i = 0; i < shape_.p; ++i) shifts_.equality[i] = equality + extra(i);
      for (Index i = 0; i < shape_.rows; ++i) {
        const Pack shift = inequality + extra(shape_.p + i), inverse = 1 / (s[i] + shift * z[i]);
        shifts_.inequality[i] = shift, shifts_.inverse_pivot[i] = inverse, shifts_.weights[i] = z[i] * inverse;
      }
      for (Index j = 0; j < shape_.n; ++j) shifts_.diagonal[j] = shifts_.primal;
      shape_.for_bounds([&](Index i, Index j, T) { shifts_.diagonal[j] += shifts_.weights[i]; });
      const Mask failed = wanted & ~factors.factor();
      if (attempt == kAttempts || !any(failed)) return;
      shifts_.factor = failed ? 30 * shifts_.factor : shifts_.factor;
    }
  }

  // For a step from inside the cone.
  void factor_interior(const Point<L>& point, const Point<L>& residual, const Pack* allowance, Pack balance,
                       Mask wanted) {
    const Pack duals = 1 + largest<L>(point.y, shape_.p + shape_.rows),
               ratio = duals / (1 + largest<L>(point.x, shape_.n));
    const Pack needed = Factors<L>::kInterior.inequality * duals / largest<L>(residual.y, shape_.p + shape_.rows);
    const Pack primal_weight = max(sqrt(ratio), min(ratio, needed));
    const Pack share = 1 / duals;
    factor(
        point.s, point.z, Factors<L>::kInterior, primal_weight, [=](Index i) { return share * allowance[i]; }, wanted,
        1, balance);
  }

 private:
  static constexpr int kAttempts = 6;

  const Shape<L> shape_;
  Shifts<L> shifts_;

 public:
  Factors<L> factors;
};

}  // namespace jaxipm::JAXIPM_ISA
