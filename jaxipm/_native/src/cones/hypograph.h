// What exponential and power cones share, as in `jaxipm/_cones/hypograph.py`. `cones/second_order.h` describes the
// interface.
#pragma once

#include "cones/second_order.h"
#include "cones/triples.h"

namespace jaxipm::JAXIPM_ISA {

template <class E, class Shape>
class Hypograph {
 public:
  using V = Triple<E>;
  static constexpr bool kSymmetric = false;
  Hypograph(const Cone& cone, E* memory)
      : shape_(cone.alpha), basis_(*reinterpret_cast<Square<E>*>(memory)), inverse_root_((&basis_)[1]) {}

  Index degree() const { return 3; }
  void identity(E* out) const { put(shape_.centre(), out); }
  E outside(const E* v) const { return shape_.outside(get(v)); }

  void centre(E* s, E* z, E clearance, E target) const {
    const E size = max(get(s).size(), clearance);
    put(size * shape_.centre(), s), put(target / size * shape_.centre(), z);
  }

  void split(E* s, E* z, E negligible) const {
    const V point = get(s) - get(z), zero = {};
    const auto inside = contains(point);
    const auto polar = shape_.dual_depth(-point) > 0;
    const auto flat = shape_.is_over_face(point);
    V slack = choose(inside, point, choose(polar, zero, shape_.onto_face(point))), dual = slack - point;
    if (const auto curved = (inside | polar | flat) == 0; any(curved)) {
      const Pair<E> rays = shape_.rays(shape_.angle(point.unit()), side_of(point));
      const V along = rays.s.normalised(), against = rays.z.normalised();
      slack = choose(curved, max(dot(point, along), E{}) * along, slack);
      dual = choose(curved, max(-dot(point, against), E{}) * against, dual);
    }
    put(slack, s), put(choose(dual.size() <= negligible, zero, dual), z);
  }

  Imbalance<E> balance(const E* s, const E* reach, const E*, E* stretch) const {
    const auto [u, v] = shape_.sizes(get(s).magnitudes(), get(reach).magnitudes());
    const E ratio = min(u, v) > 0 ? max(u / v, v / u) : E{} + 1, k = stretch_by(u / v, ratio);
    stretch[0] *= k;
    return {max(u, k * v), k == 1 ? E{} + 1 : ratio};
  }

  // The map multiplies the row v by `stretch[0]`, and changes t to match.
  template <class P>
  void map(const E* stretch, Direction direction, P* v, Index stride = 1) const {
    const E k = direction == kSlackIn || direction == kDualOut ? stretch[0] : 1 / stretch[0];
    shape_.match(log(k), direction >= kDualIn, v[Shape::kT * stride], v[Shape::kU * stride]);
    v[Shape::kV * stride] *= k;
  }

  void map_point(const E* stretch, Direction direction, E* v) const { map(stretch, direction, v); }

  void drop_small(E* v, E least, bool dual) const {
    const V point = get(v);
    put(shape_.face({beyond(point.t, least), beyond(point.u, least), beyond(point.v, least)}, dual), v);
  }

  void frame_inside(const E* slack, const E* dual, Frame<E> frame) const {
    const V s = get(slack), z = get(dual);
    const E mu = max(dot(s, z), kEps * dot(s.magnitudes(), z.magnitudes())) / 3, size = sqrt(mu);
    const Square<E> root = hessian_root(s, nullptr);
    const V whitened = root.times(s);
    const Square<E> scaling =
        secant_scaling(whitened, 1 / mu * inverse_root_.transposed_times(z), mu * root.times(shape_.shadow(z)));
    for (int i = 0; i < 3; ++i) basis_.rows[i] = root.transposed_times(scaling.rows[i]);
    const V lengths = basis_.orthonormalise(), gain = {1 / lengths.t, 1 / lengths.u, 1 / lengths.v};
    put(gain, frame.s), put(size * size * lengths, frame.z);
    put(gain * basis_.times(z), frame.products),
        put(gain * basis_.times(root.transposed_times(whitened)), frame.centre);
  }

  void frame_at_solution(const E* slack, const E* dual, Frame<E> frame) const {
    const V s = get(slack), z = get(dual), along = s.unit().normalised(), against = z.unit().normalised();
    const V across = cross(along, against).normalised();
    const Pair<E> turns = shape_.turns(s, z);
    const E slack_turn = abs(dot(across, turns.s)), dual_turn = abs(dot(across, turns.z)), one = E{} + 1, zero = {};
    const auto both = (s.size() > 0) & (z.size() > 0);
    const Square<E> rays = {{along, against, across}},
                    plain = {{{one, zero, zero}, {zero, one, zero}, {zero, zero, one}}};
    for (int i = 0; i < 3; ++i) basis_.rows[i] = choose(both, rays.rows[i], plain.rows[i]);
    const E alone = z.size() > 0 ? zero : one;
    V share =
        choose(both, V{one, zero, dual_turn > 0 ? slack_turn / (slack_turn + dual_turn) : one}, V{alone, alone, alone});
    V rest = choose(both, V{zero, one, dual_turn > 0 ? dual_turn / (slack_turn + dual_turn) : zero},
                    V{one, one, one} - share);
    if (auto inside = (dot(s, z) > 64 * kEps * dot(s.magnitudes(), z.magnitudes())) & contains(s); any(inside)) {
      Square<E> root = hessian_root(s, &z);
      const V lengths = root.orthonormalise(), weight = lengths * lengths;
      const V its_share = {1 / (1 + weight.t), 1 / (1 + weight.u), 1 / (1 + weight.v)};
      inside &= is_finite(dot(weight, weight)) & (weight.t * weight.u * weight.v > 0);
      for (int i = 0; i < 3; ++i) basis_.rows[i] = choose(inside, root.rows[i], basis_.rows[i]);
      share = choose(inside, its_share, share), rest = choose(inside, weight * its_share, rest);
    }
    put(share, frame.s), put(rest, frame.z);
  }

  template <class P>
  JAXIPM_INLINE void rotate(P* v, Index stride = 1) const {
    const P t = v[Shape::kT * stride], u = v[Shape::kU * stride], w = v[Shape::kV * stride];
    const auto row = [&](int i) { return basis_.rows[i].t * t + basis_.rows[i].u * u + basis_.rows[i].v * w; };
    v[Shape::kT * stride] = row(0), v[Shape::kU * stride] = row(1), v[Shape::kV * stride] = row(2);
  }

  void rotate_back(E* v) const { put(basis_.transposed_times(get(v)), v); }

  // Dahl and Andersen's correction: minus half the barrier's third derivative.
  void pair(const E* slack, E* ds, E* dz, Frame<E> frame) const {
    const V s = get(slack), a = get(ds), b = inverse_root_.times(inverse_root_.transposed_times(get(dz)));
    const Height<E> height = shape_.height(s.u, s.v);
    const V per = {E{}, 1 / s.u, 1 / s.v}, ra = per * a, rb = per * b, q = {E{}, per.u, -per.v};
    const E qa = ra.u - ra.v, qb = rb.u - rb.v;
    const V third = height.bend * (per * V{E{}, ra.u * qb + rb.u * qa - shape_.alpha * qa * qb,
                                           -ra.v * qb - rb.v * qa - (1 - shape_.alpha) * qa * qb});
    V total = per * V{E{}, shape_.of_u * ra.u * rb.u, shape_.of_v * ra.v * rb.v};
    for (int k = 0; k <= Shape::kTwoSided; ++k) {
      const double side = 1 - 2 * k;
      const E inverse = 1 / room(height.value, side * s.t);
      const V normal = inverse * V{E{} - side, height.by_u * per.u, (height.value - height.by_u) * per.v};
      const E na = dot(normal, a), nb = dot(normal, b), bend = 0.5 * height.bend * inverse;
      total = total + (na * nb + bend * qa * qb) * normal + bend * (na * qb + nb * qa) * q + 0.5 * inverse * third;
    }
    put(get(frame.s) * basis_.times(total), ds);
  }

  // It backtracks, in steps that are fine near a whole step.
  E inverse_step(const E* s, const E* z, const E* ds, const E* dz, E least) const {
    least = max(least, E{} + 0.94);
    for (;;) {
      const E length = 1 / least;
      const auto fits = contains(get(s) + length * get(ds)) & (shape_.dual_depth(get(z) + length * get(dz)) > 0);
      const auto blocked = (fits == 0) & (least < 1e10);
      if (!any(blocked)) return least;
      least = blocked ? (least < 0.985 ? E{} + 0.989 : 1.002 + max(1.4 * (least - 1), E{})) : least;
    }
  }

 private:
  static V get(const E* v) { return {v[Shape::kT], v[Shape::kU], v[Shape::kV]}; }
  static void put(V value, E* v) { v[Shape::kT] = value.t, v[Shape::kU] = value.u, v[Shape::kV] = value.v; }
  static E side_of(V s) { return Shape::kTwoSided ? (s.t < 0 ? E{} - 1 : E{} + 1) : E{} + 1; }
  static E room(E height, E t) { return max(height - t, kEps * (abs(height) + abs(t))); }

  auto contains(V s) const { return (s.u > 0) & (s.v > 0) & (shape_.height(s.u, s.v).value > side_of(s) * s.t); }

  // Also sets its inverse.
  Square<E> hessian_root(V s, const V* z) const {
    const auto [height, by_u, bend] = shape_.height(s.u, s.v);
    const E side = side_of(s), near = 1 / room(height, side * s.t), mu = z ? dot(s, *z) / 3 : E{} + 1;
    const E far = Shape::kTwoSided ? 1 / (height + side * s.t) : E{}, far_dual = mu * far;
    const E near_dual = z ? max(far_dual - side * z->t, 1e-3 * mu * near) : near;
    const E near_weight = near_dual * near, far_weight = far_dual * far, total = near_weight + far_weight;
    const E lean = Shape::kTwoSided ? side * (near_weight - far_weight) / total : side;
    const E left = Shape::kTwoSided ? 4 * near_weight * far_weight / total : E{};
    const E first = left * by_u * by_u + (near_dual + far_dual) * bend + mu * shape_.of_u;
    const E mixed = (left * by_u * height + mu * shape_.of_u) / first;
    const V sizes = {sqrt(total), sqrt(first),
                     sqrt(left * height * height + mu * (shape_.of_u + shape_.of_v) - mixed * mixed * first)};
    const V per = {1 / sizes.t, 1 / sizes.u, 1 / sizes.v}, ratio = {E{}, per.u, -mixed * per.v},
            common = {E{}, E{}, per.v};
    inverse_root_ = {
        {V{per.t, E{}, E{}} + lean * (by_u * ratio + height * common), s.u * (ratio + common), s.v * common}};
    const E per_u = 1 / s.u, per_v = 1 / s.v;
    return {{sizes.t * V{E{} + 1, -lean * by_u * per_u, -lean * (height - by_u) * per_v},
             sizes.u * V{E{}, per_u, (mixed - 1) * per_v}, V{E{}, E{}, sizes.v * per_v}}};
  }

  const Shape shape_;
  Square<E>&basis_, &inverse_root_;
};

}  // namespace jaxipm::JAXIPM_ISA
