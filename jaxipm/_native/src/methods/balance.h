// A correction to the primal weight, for sparse factors.
//
// Their order is chosen for fill, so a shift may be a pivot. Its reciprocal then swamps what it is added to, and a
// small primal shift acts as a large dual one, or the reverse. An exact step shrinks both residuals by one known
// factor, so whichever falls short of that shows which side is regularised too much.
#pragma once

#include "matrices/shape.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Balance {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  void reset(Mask where = ~Mask{}) {
    factor = where ? splat<Pack>(1) : factor, primal_ = where ? splat<Pack>(NAN) : primal_;
  }

  // Takes the residuals that the last step left.
  void observe(const Shape<L>& shape, const Point<L>& point, const Point<L>& residual, Pack dual_scale, Mask where) {
    const Pack primal = largest<L>(residual.y, shape.p + shape.rows), dual = largest<L>(residual.x, shape.n);
    const Pack size = 1 + largest<L>(point.x, shape.n), slight = kSlight * max(primal / size, dual / dual_scale);
    const auto lag = [](Pack found, Pack expected, Pack floor) { return (found + floor) / (expected + floor); };
    const Pack ratio = lag(primal, primal_, slight * size) / lag(dual, dual_, slight * dual_scale);
    const Pack moved = factor * clip(ratio * ratio, kMostChange);
    factor = where & is_finite(ratio) ? clip(moved, kMostFactor) : factor;
    primal_ = where ? primal : primal_, dual_ = where ? dual : dual_;
  }

  void expect(Pack shrinkage, Mask where) {
    primal_ = where ? shrinkage * primal_ : primal_, dual_ = where ? shrinkage * dual_ : dual_;
  }

  Pack factor = {};

 private:
  static constexpr T kSlight = 1e-2, kMostChange = 10, kMostFactor = 1e4;

  static Pack clip(Pack value, T most) { return min(max(value, splat<Pack>(1 / most)), splat<Pack>(most)); }

  Pack primal_ = {}, dual_ = {};
};

}  // namespace jaxipm::JAXIPM_ISA
