// The power cone's shape, as in `jaxipm/_cones/power.py`.
#pragma once

#include "cones/triples.h"

namespace jaxipm::JAXIPM_ISA {

template <class E>
struct Power {
  using V = Triple<E>;
  static constexpr int kT = 2, kU = 0, kV = 1;
  static constexpr bool kTwoSided = true;
  const double alpha, beta, of_u, of_v;

  explicit Power(double alpha) : alpha(alpha), beta(1 - alpha), of_u(beta), of_v(alpha) {}

  V centre() const { return {E{}, E{} + std::sqrt(1 + alpha), E{} + std::sqrt(1 + beta)}; }

  Height<E> height(E u, E v) const {
    const E value = v * exp(alpha * log(u / v));
    return {value, alpha * value, alpha * beta * value};
  }

  E outside(V s) const { return max(max(-s.u, -s.v), 0.5 * (abs(s.t) - alpha * s.u - beta * s.v)); }

  // Of the rows u and v, each raised to the least fraction of its `reach` for which the height covers t.
  std::pair<E, E> sizes(V s, V reach) const {
    const E t = log(max(s.t, reach.t)), u = alpha * log(s.u), v = beta * log(s.v);
    const E far_u = alpha * log(reach.u), far_v = beta * log(reach.v);
    const E share = exp(min(min(min(E{}, (t - far_u - v) / alpha), (t - u - far_v) / beta), t - far_u - far_v));
    return {max(s.u, share * reach.u), max(s.v, share * reach.v)};
  }

  template <class P>
  void match(E log_k, bool, P& t, P&) const {
    t *= exp(beta * log_k);
  }

  V face(V p, bool) const { return {p.u * p.v == 0 ? E{} : p.t, p.u, p.v}; }

  E dual_depth(V z) const {
    return (z.u > 0) & (z.v > 0) ? 1 - abs(z.t) / height(z.u * (1 / alpha), z.v * (1 / beta)).value : E{} - 1;
  }

  V shadow(V z) const {
    const double a = alpha, b = beta;
    const E depth = max(dual_depth(z), E{} + kEps), used = (1 - depth) * (1 - depth), free = depth * (2 - depth);
    E room = free / (2 + 2 * used);
    for (int k = 0; k < 4; ++k) {
      const E excess = expm1(2 * a * log1p(room * (b / a)) + 2 * b * log1p(room * (a / b)));
      const E slope = 2 * a * b * (1 + room) / ((a + room * b) * (b + room * a));
      room -= (used * excess - free + 2 * room) / (used * (1 + excess) * slope + 2);
    }
    const E u = (a / room + b) / z.u, v = (b / room + a) / z.v, top = height(u, v).value;
    return {-z.t * room * top * top, u, v};
  }

  auto is_over_face(V point) const { return (point.t == 0) & (point.u <= 0) & (point.v <= 0); }
  V onto_face(V) const { return {E{}, E{}, E{}}; }

  E angle(V point) const {
    const E size = log(max(abs(point.t), E{} + kEps * kEps));
    const double log_alpha = std::log(alpha), log_beta = std::log(beta);
    Tangent<E> u, v;
    const auto mismatch = [&](E logit) -> Tangent<E> {
      const E small = exp(-abs(logit)), slack = size - max(logit, E{}) - log(1 + small);
      const E slack_slope = (logit > 0 ? E{} - 1 : -small) / (1 + small);
      const E product = 2 * slack + logit, product_slope = 2 * slack_slope + 1, both = exp(product);
      const auto log_root = [&](E given, double weight, double log_weight) -> Tangent<E> {
        const E root = sqrt(0.25 * given * given + weight * both + 0x1p-1022), sum = 0.5 * abs(given) + root;
        const E larger = log(sum), slope = 0.5 * weight * both * product_slope / (root * sum);
        return {given > 0 ? larger : log_weight + product - larger, given > 0 ? slope : product_slope - slope};
      };
      u = log_root(point.u, alpha, log_alpha), v = log_root(point.v, beta, log_beta);
      return {alpha * u.value + beta * v.value - slack, alpha * u.slope + beta * v.slope - slack_slope};
    };
    mismatch(find_root(mismatch, E{} - kPowerFarthest, E{} + kPowerFarthest, kPowerReach));
    return u.value - v.value;
  }

  Pair<E> rays(E angle, E side) const {
    const E u = beta * angle, v = -alpha * angle, top = max(u, v), bottom = min(u, v);
    return {{side * exp(-top), exp(u - top), exp(v - top)},
            {-side * exp(bottom), alpha * exp(bottom - u), beta * exp(bottom - v)}};
  }

  Pair<E> turns(V s, V z) const { return {{E{}, beta * s.u, -alpha * s.v}, {E{}, -beta * z.u, alpha * z.v}}; }
};

}  // namespace jaxipm::JAXIPM_ISA
