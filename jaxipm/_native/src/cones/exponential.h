// The exponential cone's shape, as in `jaxipm/_cones/exponential.py`.
#pragma once

#include "cones/triples.h"

namespace jaxipm::JAXIPM_ISA {

template <class E>
struct Exponential {
  using V = Triple<E>;
  static constexpr int kT = 0, kU = 1, kV = 2;
  static constexpr bool kTwoSided = false;
  static constexpr double alpha = 1, of_u = 1, of_v = 1;  // The bend is u^alpha v^(1 - alpha), times a constant.

  explicit Exponential(double) {}

  V centre() const { return {E{} - 0.8278383990656786, E{} + 0.8051020015847954, E{} + 1.290927709856958}; }

  Height<E> height(E u, E v) const {
    const E value = u * log(v / u);
    return {value, value - u, u};
  }

  E outside(V s) const { return max(max(-s.u, -s.v), (s.t + s.u - s.v) / 3); }

  // Of the rows u and v. If u is not zero then v >= u exp(t / u) is not zero either, so it keeps its own size.
  std::pair<E, E> sizes(V s, V reach) const { return {max(s.u, reach.u), s.u >= reach.u ? s.v : max(s.v, reach.v)}; }

  template <class P>
  void match(E log_k, bool transposed, P& t, P& u) const {
    transposed ? u += log_k* t : t += log_k * u;
  }

  // The nearest face that holds a point some of whose entries have been made zero.
  V face(V p, bool dual) const {
    if (dual) return choose(p.t * p.v == 0, V{E{}, max(p.u, E{}), p.v}, p);
    return choose(p.u * p.v == 0, V{min(p.t, E{}), E{}, p.v}, p);
  }

  E dual_depth(V z) const {
    const E inverse = -1 / z.t;
    return (z.t < 0) & (z.v > 0) ? 1 + z.u * inverse + log(z.v * inverse) : E{} - 1;
  }

  V shadow(V z) const {
    const E depth = max(dual_depth(z), E{} + kEps);
    E omega = max(0.5 * depth, depth - log1p(depth));
    for (int k = 0; k < 3; ++k) omega += (depth - omega - log1p(omega)) * (1 + omega) / (2 + omega);
    const E u = -1 / (z.t * omega), v = (1 + 1 / omega) / z.v;
    return {height(u, v).value + 1 / z.t, u, v};
  }

  auto is_over_face(V point) const { return (point.t <= 0) & (point.u <= 0); }
  V onto_face(V point) const { return {point.t, E{}, max(point.v, E{})}; }

  E angle(V p) const {
    const E reach = E{} + kExponentialReach, farthest = E{} + kExponentialFarthest;
    const auto mismatch = [&](E a) -> Tangent<E> {
      const E up = exp(clip(a, -reach, reach)), down = 1 / up;
      return {((a - 1) * p.t + p.u) * up - (p.t - a * p.u) * down - (a * (a - 1) + 1) * p.v,
              (a * p.t + p.u) * up + (p.t - (a - 1) * p.u) * down - (2 * a - 1) * p.v};
    };
    const E low = clip(p.t > 0 ? 1 - p.u / p.t : -farthest, -farthest, farthest);
    const E high = clip(p.u > 0 ? p.t / p.u : farthest, -farthest, farthest);
    return low > reach ? low : high < -reach ? high : find_root(mismatch, low, high, kExponentialReach);
  }

  Pair<E> rays(E angle, E) const {
    const E small = exp(-abs(angle)), up = angle < 0 ? small : E{} + 1, down = angle < 0 ? E{} + 1 : small;
    return {{angle * down, down, up}, {-up, (angle - 1) * up, down}};
  }

  Pair<E> turns(V s, V z) const { return {{s.u, E{}, s.v}, {E{}, -z.t, -z.v}}; }
};

}  // namespace jaxipm::JAXIPM_ISA
