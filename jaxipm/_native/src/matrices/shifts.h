// The diagonal of a regularised Newton system: all that changes from one factorisation to the next.
#pragma once

#include "matrices/shape.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
struct Shifts {
  JAXIPM_LAYOUT_TYPES(L);
  explicit Shifts(const Shape<L>& shape)
      : equality(shape.p + shape.rows),
        inequality(equality + shape.p),
        inverse_pivot(shape.rows),
        weights(shape.rows),
        diagonal(shape.n) {}

  // The step in row i's dual, if x did not move.
  JAXIPM_INLINE Pack dual_step(Index i, Pack room, Pack target) const {
    return (target - z[i] * room) * inverse_pivot[i];
  }
  JAXIPM_INLINE Pack slack_step(Index i, Pack room, Pack target) const {
    return (s[i] * room + inequality[i] * target) * inverse_pivot[i];
  }

  ConstPacks s = nullptr, z = nullptr;
  Pack primal, augmentation;
  Pack factor;  // By which the shifts have been enlarged.
  Vector<L> equality;
  const Packs inequality;
  Vector<L> inverse_pivot, weights;  // 1 / (s + inequality * z), and z times that.
  Vector<L> diagonal;                // The primal shift, plus the weights of each variable's bounds.
};

}  // namespace jaxipm::JAXIPM_ISA
