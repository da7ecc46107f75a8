// The sizes of a group's vectors, and its points.
#pragma once

#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

// One kind of bound: for j in [begin, end), row `offset + j` reads `-x[j] <= h` or `x[j] <= h`.
struct Bound {
  Index begin, end, offset;
  Index given;  // Where the caller's rows for all the variables begin.
};

// The lengths of a problem's vectors, in packs.
template <class L>
struct Shape {
  explicit Shape(const Job& job)
      : n(packs<L>(job.n)),
        p(packs<L>(job.p)),
        m(packs<L>(job.m)),
        lower(bound(job.first_floored / L::kElements, job.lower ? n : 0, m, job.m)),
        upper(bound(0, job.upper ? packs<L>(job.n - job.slacks) : 0, lower.offset + lower.end,
                    job.m + job.lower * job.n)),
        rows(upper.offset + upper.end) {}

  // Calls `visit(row, variable, sign)` for each bound, or for those of the `first` variables.
  template <class Visit>
  JAXIPM_INLINE void for_bounds(Visit visit, Index first = INT64_MAX) const {
    const Index floors = min(lower.end, first), ceilings = min(upper.end, first);
    for (Index j = lower.begin, offset = lower.offset; j < floors; ++j) visit(offset + j, j, -1.0);
    for (Index j = 0, offset = upper.offset; j < ceilings; ++j) visit(offset + j, j, 1.0);
  }

  const Index n, p, m;
  const Bound lower, upper;
  const Index rows;  // Those of G, then the bounds.

 private:
  static Bound bound(Index begin, Index end, Index row, Index given) { return {begin, end, row - begin, given}; }
};

// x, y, z and s, end to end. A residual has each equation in the place of the variable of its size.
template <class L>
struct Point {
  JAXIPM_LAYOUT_TYPES(L);
  explicit Point(const Shape<L>& shape)
      : all(shape.n + shape.p + 2 * shape.rows), x(all), y(x + shape.n), z(y + shape.p), s(z + shape.rows) {}

  void copy(const Point& other, Mask where = ~Mask{}) {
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
  Pack *const x, *const y, *const z, *const s;
};

template <class L>
JAXIPM_INLINE typename L::Pack largest(const typename L::Pack* v, Index size) {
  typename L::Pack most = {};
  for (Index i = 0; i < size; ++i) most = max(most, abs(v[i]));
  return L::greatest(most);
}

template <class L>
JAXIPM_INLINE typename L::Pack inner(const typename L::Pack* u, const typename L::Pack* v, Index size) {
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
