// The sizes of a group's vectors, and its points.
#pragma once

#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

// One kind of bound: for j in [begin, end), row `offset + j` reads `-x[j] <= h` or `x[j] <= h`.
struct Bound {
  Index begin, end, offset;
  Index given;  // Where the caller's rows for all the variables begin.
};

constexpr Bound bound_at(Index row, Index begin, Index end, Index given) { return {begin, end, row - begin, given}; }

// The lengths of a problem's vectors, in packs.
template <class L>
struct Shape {
#ifdef JAXIPM_SIZES
  explicit Shape(const Sizes&) {}
  static constexpr Sizes given = kSizes;
#else
  explicit Shape(const Sizes& given) : given(given) {}
  const Sizes& given;
#endif

  // Calls `visit(row, variable, sign)` for each bound, or for those of the `first` variables.
  template <class Visit>
  JAXIPM_INLINE void for_bounds(Visit visit, Index first = INT64_MAX) const {
    const Index floors = min(lower.end, first), ceilings = min(upper.end, first);
    for (Index j = lower.begin, offset = lower.offset; j < floors; ++j) visit(offset + j, j, -1.0);
    for (Index j = 0, offset = upper.offset; j < ceilings; ++j) visit(offset + j, j, 1.0);
  }

  JAXIPM_SIZE Index n = packs<L>(given.n), p = packs<L>(given.p), m = packs<L>(given.m);
  JAXIPM_SIZE Bound lower = bound_at(m, given.first_floored / L::kElements, given.lower ? n : 0, given.m);
  JAXIPM_SIZE Bound upper = bound_at(lower.offset + lower.end, 0, given.upper ? packs<L>(given.n - given.slacks) : 0,
                                     given.m + given.lower * given.n);
  JAXIPM_SIZE Index rows = upper.offset + upper.end;  // Those of G, then the bounds.
  JAXIPM_SIZE Index point = n + p + 2 * rows;
  // A dense matrix's columns, in entries and in packs, and the slacks that follow them among the variables.
  JAXIPM_SIZE Index k = given.columns, width = packs<L>(k), slacks = given.n - k;
};

// x, y, z and s, end to end. A residual has each equation in the place of the variable of its size.
template <class L>
struct Point {
  JAXIPM_LAYOUT_TYPES(L);
  explicit Point(const Shape<L>& shape) : all(shape.point), x(all), y(x + shape.n), z(y + shape.p), s(z + shape.rows) {}

  JAXIPM_CALLED void copy(const Point& other, Mask where = ~Mask{}) {
    for (Index i = 0, size = all.size; i < size; ++i) x[i] = where ? other.x[i] : x[i];
  }

  Mask is_finite() const {
    Mask broken = {};
    for (Index i = 0, size = all.size; i < size; ++i) broken |= ~JAXIPM_ISA::is_finite(x[i]);
    return L::sum(broken ? splat<Pack>(1) : Pack{}) == 0;
  }

  void spoil(Mask where) {
    for (Index i = 0, size = all.size; i < size; ++i) x[i] = where ? splat<Pack>(NAN) : x[i];
  }

  Vector<L> all;
  const Packs x, y, z, s;
};

template <class L>
JAXIPM_INLINE typename L::Pack largest(typename L::ConstPacks v, Index size) {
  typename L::Pack most = {};
  for (Index i = 0; i < size; ++i) most = max(most, abs(v[i]));
  return L::greatest(most);
}

template <class L>
JAXIPM_INLINE typename L::Pack inner(typename L::ConstPacks u, typename L::ConstPacks v, Index size) {
  typename L::Pack even = {}, odd = {};  // One sum would wait on itself.
  for (Index i = 0; i + 1 < size; i += 2) even += u[i] * v[i], odd += u[i + 1] * v[i + 1];
  if (size % 2) even += u[size - 1] * v[size - 1];
  return L::sum(even + odd);
}

// Fixed numbers between -1 and 1, with no pattern that a problem is likely to share.
inline double irregular(Index i) {
  const std::uint64_t mixed = (i + 1) * 0x9E3779B97F4A7C15u;
  return static_cast<std::int64_t>((mixed ^ mixed >> 29) * 0xBF58476D1CE4E5B9u) * 0x1p-63;
}

}  // namespace jaxipm::JAXIPM_ISA
