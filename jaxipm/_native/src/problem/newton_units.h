// Units in which the Newton matrix at a point is well conditioned, as in `jaxipm/_problem/newton_units.py`.
#pragma once

#include "problem/scaling.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class NewtonUnits {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  NewtonUnits(const Problem<L>& problem, Scaling<L>& scaling)
      : problem_(problem),
        scaling_(scaling),
        shape_(problem.shape),
        growth_(shape_.n),
        softness_(shape_.rows),
        sums_(shape_) {}

  // For a scaled point, and any `shares` of its rows. Returns where they are a `worthwhile` change, and there puts them
  // in `scaling.first`.
  JAXIPM_CALLED Mask propose(const Point<L>& point, ConstPacks shares, Mask wanted, Pack worthwhile) {
    const Pack one = splat<Pack>(1), inverse_strongest = 1 / measure_softness(point);
    Pack least = one, most = one;
    growth_.fill(1);
    Mask moving = wanted;
    for (int pass = 0; pass < kGrowingPasses && any(moving); ++pass) {
      sum_columns(shares);
      const Pack limit = kMostGrowth * least;
      Pack change = {};
      least = splat<Pack>(INFINITY), most = one;
      for (Index j = 0; j < shape_.n; ++j) {
        const Pack own = factor(kRowShare * sums_.x[j], inverse_strongest * problem_.diagonal[j]);
        const Pack next = moving ? min(max(own, one), limit) : growth_[j];
        change = max(change, abs(next / growth_[j] - 1));
        least = own > 0 ? min(least, next) : least, most = max(most, next), growth_[j] = next;
      }
      least = -L::greatest(-least), moving &= L::greatest(change) > kFitted;
    }
    wanted &= L::greatest(most) > worthwhile * least;
    for (Index j = 0; j < shape_.n; ++j)
      scaling_.first[j] = wanted ? scaling_.column[j] / normaliser(max(growth_[j] / least, one)) : scaling_.first[j];
    return wanted;
  }

 private:
  // The root of f (others + diagonal f) = 1, or zero if there is none.
  static Pack factor(Pack others, Pack diagonal) {
    const Pack sum = others + sqrt(others * others + 4 * max(Pack{}, diagonal));
    return sum > 0 ? 2 / sum : Pack{};
  }

  // Finds each row's s / z, relative to the strongest curvature, which it returns.
  Pack measure_softness(const Point<L>& point) {
    const Packs s = softness_, z = sums_.z;
    for (Index i = 0; i < shape_.rows; ++i) s[i] = abs(point.s[i]), z[i] = point.z[i] * problem_.present[i];
    problem_.cones.pool(s), problem_.cones.pool(z);
    Pack strongest = {};
    for (Index i = 0; i < shape_.rows; ++i)
      strongest = (problem_.cones.linear[i] == 0) & (s[i] > 0) ? max(strongest, z[i] / s[i]) : strongest;
    strongest = max(L::greatest(strongest), largest<L>(problem_.diagonal, shape_.n));
    strongest = strongest > 0 ? strongest : splat<Pack>(1);
    for (Index i = 0; i < shape_.rows; ++i) s[i] = z[i] > 0 ? strongest * s[i] / z[i] : splat<Pack>(INFINITY);
    return strongest;
  }

  // Into `sums_.x`, with the rows scaled to suit `growth_`.
  JAXIPM_CALLED void sum_columns(ConstPacks shares) {
    problem_.apply_magnitudes(growth_, sums_);
    for (Index i = 0; i < shape_.p; ++i) sums_.y[i] = factor(sums_.y[i], Pack{});
    for (Index i = 0; i < shape_.rows; ++i)
      sums_.z[i] = factor(sums_.z[i], softness_[i]) * (2 - problem_.cones.linear[i]);
    for (Index i = 0; shares && i < shape_.p + shape_.rows; ++i) sums_.y[i] *= shares[i];
    problem_.transpose_magnitudes(sums_.y, sums_);
  }

  const Problem<L>& problem_;
  Scaling<L>& scaling_;
  const Shape<L> shape_;
  Vector<L> growth_, softness_;
  Point<L> sums_;
};

}  // namespace jaxipm::JAXIPM_ISA
