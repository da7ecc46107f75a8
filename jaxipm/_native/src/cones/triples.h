// Linear algebra for cones of three rows, as in `jaxipm/_cones/triples.py`.
#pragma once

#include "cones/interface.h"

namespace jaxipm::JAXIPM_ISA {

template <class E>
struct Triple {
  E t, u, v;
  friend Triple operator+(Triple a, Triple b) { return {a.t + b.t, a.u + b.u, a.v + b.v}; }
  friend Triple operator-(Triple a, Triple b) { return {a.t - b.t, a.u - b.u, a.v - b.v}; }
  friend Triple operator*(Triple a, Triple b) { return {a.t * b.t, a.u * b.u, a.v * b.v}; }
  friend Triple operator*(E k, Triple a) { return {k * a.t, k * a.u, k * a.v}; }
  Triple operator-() const { return {-t, -u, -v}; }
  friend E dot(Triple a, Triple b) { return a.t * b.t + a.u * b.u + a.v * b.v; }
  friend Triple cross(Triple a, Triple b) {
    return {a.u * b.v - a.v * b.u, a.v * b.t - a.t * b.v, a.t * b.u - a.u * b.t};
  }

  Triple magnitudes() const { return {abs(t), abs(u), abs(v)}; }
  E size() const { return max(abs(t), max(abs(u), abs(v))); }
  Triple unit() const { return (size() > 0 ? 1 / size() : E{}) * *this; }
  Triple normalised() const {
    const E square = dot(*this, *this);
    return (square > 0 ? 1 / sqrt(square) : E{}) * *this;
  }
};

template <class M, class E>
JAXIPM_INLINE Triple<E> choose(M where, Triple<E> a, Triple<E> b) {
  return {where ? a.t : b.t, where ? a.u : b.u, where ? a.v : b.v};
}

template <class E>
struct Square {
  Triple<E> rows[3];
  Triple<E> times(Triple<E> v) const { return {dot(rows[0], v), dot(rows[1], v), dot(rows[2], v)}; }
  Triple<E> transposed_times(Triple<E> v) const { return v.t * rows[0] + v.u * rows[1] + v.v * rows[2]; }

  // Makes the rows orthonormal by Jacobi's rotations. Returns the lengths with which they keep their Gram matrix.
  Triple<E> orthonormalise() {
    for (int k = 0, idle = 0; k < 18 && idle < 3; ++k) {
      Triple<E>&a = rows[k % 3], &b = rows[(k + 1) % 3];
      const E overlap = dot(a, b), aa = dot(a, a), bb = dot(b, b), spread = 0.5 * (bb - aa);
      const auto askew = overlap * overlap > 16 * kEps * kEps * aa * bb;
      idle = any(askew) ? 0 : idle + 1;
      if (idle > 0) continue;
      const E root = sqrt(spread * spread + overlap * overlap);
      const E slope = askew ? overlap / (spread + (spread < 0 ? -root : root)) : E{},
              cosine = 1 / sqrt(1 + slope * slope);
      const Triple<E> turned = cosine * (a - slope * b);
      b = cosine * (b + slope * a), a = turned;
    }
    E lengths[3];
    for (int i = 0; i < 3; ++i) rows[i] = 1 / (lengths[i] = sqrt(dot(rows[i], rows[i]))) * rows[i];
    return {lengths[0], lengths[1], lengths[2]};
  }
};

template <class E>
Square<E> secant_scaling(Triple<E> s, Triple<E> z, Triple<E> shadow) {
  const E inverse = 1 / dot(s, z);
  Triple<E> ds = s - shadow, dz = z - s;
  const auto conjugate = [&] { ds = ds - dot(ds, z) * inverse * s, dz = dz - dot(dz, s) * inverse * z; };
  conjugate();
  const auto distinct = dot(ds, dz) > 5e-7;
  const Triple<E> any_other = {-s.v, E{}, s.t};
  ds = choose(distinct, ds, any_other), dz = choose(distinct, dz, any_other);
  conjugate();
  return {{sqrt(inverse) * z, 1 / sqrt(dot(ds, dz)) * dz, cross(s, ds).normalised()}};
}

template <class E>
struct Tangent {
  E value, slope;
};

template <class E, class Function>
JAXIPM_INLINE E find_root(Function function, E low, E high, double reach) {
  const auto inside = [&] { return clip(0.5 * (max(low, E{} - reach) + min(high, E{} + reach)), low, high); };
  for (int k = 0; k < kBisections; ++k) {
    const E middle = inside();
    const auto above = function(middle).value > 0;
    low = above ? low : middle, high = above ? middle : high;
  }
  E x = inside();
  for (int k = 0; k < kRootSteps; ++k) {
    const Tangent<E> at = function(x);
    x = clip(at.slope > 0 ? x - at.value / at.slope : x, low, high);
  }
  return x;
}

template <class E>
struct Height {
  E value, by_u, bend;
};

template <class E>
struct Pair {
  Triple<E> s, z;
};

}  // namespace jaxipm::JAXIPM_ISA
