// The second-order cone, as in `jaxipm/_cones/second_order.py`, and the interface that every curved cone has.
//
// Pointers are to the cone's own rows. Here every frame is orthogonal, so that slacks and duals rotate alike.
#pragma once

#include "cones/interface.h"

namespace jaxipm::JAXIPM_ISA {

constexpr double kMostStretch = 0x1p200;

// The power of two near `factor`, or one where the rows' `ratio` is not worth removing.
template <class E>
E stretch_by(E factor, E ratio) {
  return ratio > kWorthBalancing ? 1 / normaliser(clip(factor, E{} + 1 / kMostStretch, E{} + kMostStretch)) : E{} + 1;
}

template <class E>
class SecondOrder {
 public:
  static constexpr bool kSymmetric = true;
  // `memory` has six entries a row, and holds the frame's rotation from one call to the next.
  SecondOrder(const Cone& cone, E* memory)
      : k_(cone.size),
        padded_(cone.kind == Cone::kPadded),
        mirror_(memory),
        scaled_(memory + k_),
        size_(memory[2 * k_]) {}

  Index degree() const { return 1; }

  void identity(E* out) const {
    for (Index i = 0; i < k_; ++i) out[i] = E{} + (i == 0 ? 1.0 : 0.0);
  }

  E outside(const E* v) const { return tail_length(v) - v[0]; }

  // Moves `s` at least `clearance` inside, and makes `z` central with it.
  void centre(E* s, E* z, E clearance, E target) const {
    const E length = tail_length(s), high = max(s[0] + length, clearance), low = max(s[0] - length, clearance);
    compose(s, length, target / high, target / low, z);
    compose(s, length, high, low, s);
  }

  // To the complementary pair with the same `s - z`.
  void split(E* s, E* z, E negligible) const {
    for (Index i = 0; i < k_; ++i) s[i] -= z[i];
    const E length = tail_length(s), high = s[0] + length, low = s[0] - length;
    compose(s, length, -high > negligible ? -high : E{}, -low > negligible ? -low : E{}, z);
    compose(s, length, max(high, E{}), max(low, E{}), s);
  }

  // A boost multiplies s[0] + s[p] by k and divides s[0] - s[p] by k, where p is the tail's first row or its last.
  // `stretch[p]` holds k. This multiplies it by what balances `s`, whose entries count as zero below their `reach`.
  // A side that is small only because its `terms` cancel is left so.
  Imbalance<E> balance(const E* s, const E* reach, const E* terms, E* stretch) const {
    const Index first = 1 + padded_, last = k_ - 1;
    const auto by_last = (stretch[last] != 1) | ((stretch[first] == 1) & (abs(s[last]) > abs(s[first])));
    E rest = {};
    for (Index i = first; i <= last; ++i) {
      const E square = max(s[i] * s[i], reach[i] * reach[i]);
      rest += i == last ? (by_last ? E{} : square) : i == first ? (by_last ? square : E{}) : square;
    }
    const E pivot = by_last ? s[last] : s[first], moved = by_last ? reach[last] : reach[first];
    const E u = max(s[0] + pivot, E{}), v = max(s[0] - pivot, E{});
    const E u_reach = abs(reach[0] + moved), v_reach = abs(reach[0] - moved);
    // Raises s[0] + s[p] and s[0] - s[p] towards their `reach`, until their product covers the other rows' squares.
    const E share =
        min(min(min(E{} + 1, rest / (u_reach * v)), rest / (v_reach * u)), sqrt(rest / (u_reach * v_reach)));
    const E u_size = max(u, share * u_reach), v_size = max(v, share * v_reach), most = max(u_size, v_size);
    const E along = by_last ? terms[last] : terms[first];
    const E high = clip(abs(terms[0] + along), u_size, most), low = clip(abs(terms[0] - along), v_size, most);
    const E ratio = (min(high, low) > 0) & (rest > 0) ? max(high / low, low / high) : E{} + 1;
    const E k = first == last ? E{} + 1 : stretch_by(sqrt(low / high), ratio);
    stretch[first] *= by_last ? E{} + 1 : k, stretch[last] *= by_last ? k : E{} + 1;
    return {max(high * k, low / k), k == 1 ? E{} + 1 : ratio};
  }

  template <class P>
  void map(const E* stretch, Direction direction, P* v, Index stride = 1) const {
    for (const Index p : {Index{1} + padded_, k_ - 1}) boost(stretch[p], direction, v[0], v[p * stride]);
  }

  // `map`, for a point of the cone. Where s[0] - |s[p]| is lost in rounding, the other rows still give it.
  void map_point(const E* stretch, Direction direction, E* v) const {
    for (const Index p : {Index{1} + padded_, k_ - 1}) {
      E rest = {};
      for (Index i = 1; i < k_; ++i) rest += i == p ? E{} : v[i] * v[i];
      const E high = v[0] + abs(v[p]), given = v[0] - abs(v[p]), on_boundary = high > 0 ? rest / high : E{};
      const E low = abs(given - on_boundary) <= 16 * kEps * high ? on_boundary : given;
      scale_sum_and_difference(stretch[p], direction, v[p] > 0 ? high : low, v[p] > 0 ? low : high, v[0], v[p]);
    }
  }

  template <class P>
  static void boost(E k, Direction direction, P& head, P& pivot) {
    scale_sum_and_difference(k, direction, head + pivot, head - pivot, head, pivot);
  }

  // Moves a point of the cone on to the face where its entries up to `least` are zero.
  void drop_small(E* v, E least, bool) const {
    E largest = {};
    for (Index i = 1; i < k_; ++i) largest = max(largest, abs(v[i]));
    const auto on_axis = v[0] - largest <= least, nothing = v[0] <= least;
    for (Index i = 1; i < k_; ++i) {
      const E along = abs(v[i]) == largest ? (v[i] > 0 ? v[0] : -v[0]) : E{};
      v[i] = nothing ? E{} : on_axis ? along : beyond(v[i], least);
    }
    v[0] = nothing ? E{} : v[0];
  }

  // The eigenvectors and eigenvalues of Nesterov and Todd's scaling.
  void frame_inside(const E* s, const E* z, Frame<E> frame) const {
    const E s_size = root_determinant(s), z_size = root_determinant(z), per_s = 1 / s_size, per_z = 1 / z_size;
    const E cosine = max((s[0] * z[0] + tail_dot(s, z)) * per_s * per_z, E{} + 1), share = 1 / sqrt(2 + 2 * cosine);
    for (Index i = 1; i < k_; ++i) mirror_[i] = share * (s[i] * per_s - z[i] * per_z);
    const E length = set_mirror(), high = sqrt(1 + length * length) + length;
    const E first = mirror_[1] < 0 ? high : 1 / high, gain = sqrt(s_size * per_z);
    size_ = sqrt(cosine * s_size * z_size);
    for (Index i = 0; i < k_; ++i) scaled_[i] = z[i], frame.s[i] = size_ * gain, frame.z[i] = size_ / gain;
    frame.s[0] *= first, frame.z[1] *= first, frame.s[1] /= first, frame.z[0] /= first;
    rotate(scaled_);
    for (Index i = 0; i < k_; ++i) frame.products[i] = frame.s[i] * scaled_[i], scaled_[i] = frame.products[i] / size_;
    // The inverse swaps the first two coordinates, and negates the rest.
    const E inverse = size_ * per_s * per_z;
    for (Index i = 0; i < k_; ++i) frame.centre[i] = i < 2 ? inverse * scaled_[1 - i] : -inverse * scaled_[i];
    mix(scaled_);
  }

  void frame_at_solution(const E* s, const E* z, Frame<E> frame) const {
    const E per_s = s[0] > 0 ? 1 / s[0] : E{}, per_z = z[0] > 0 ? 1 / z[0] : E{};
    for (Index i = 1; i < k_; ++i) mirror_[i] = z[i] * per_z - s[i] * per_s;
    set_mirror();
    spectrum(s, frame.s), spectrum(z, frame.z);
    for (Index i = 0; i < k_; ++i) frame.s[i] = frame.s[i] + frame.z[i] > 0 ? frame.s[i] : E{} + 1;
  }

  template <class P>
  JAXIPM_INLINE void rotate(P* v, Index stride = 1) const {
    reflect(v, stride);
    mix(v, stride);
  }

  void rotate_back(E* v) const {
    mix(v);
    reflect(v, 1);
    if (padded_) v[1] = E{};
  }

  // The second-order term of a step, in the frame. It overwrites both, and is left in `ds`.
  void pair(const E*, E* ds, E* dz, Frame<E> frame) const {
    rotate(ds), rotate(dz);
    for (Index i = 0; i < k_; ++i) ds[i] *= frame.z[i], dz[i] *= frame.s[i];
    mix(ds), mix(dz);
    const E head = ds[0] * dz[0] + tail_dot(ds, dz), *const v = scaled_;
    for (Index i = 1; i < k_; ++i) ds[i] = ds[0] * dz[i] + dz[0] * ds[i];
    // Divide by the scaled point.
    const E quotient = (v[0] * head - tail_dot(v, ds)) / (v[0] * v[0] - tail_dot(v, v)), inverse = 1 / (v[0] * size_);
    for (Index i = 1; i < k_; ++i) ds[i] = (ds[i] - quotient * v[i]) * inverse;
    ds[0] = quotient / size_;
    mix(ds);
  }

  // The reciprocal of the longest step that stays in the cone, or `least` if that is more.
  E inverse_step(const E* s, const E* z, const E* ds, const E* dz, E least) const {
    return max(least, max(inverse_step(s, ds), inverse_step(z, dz)));
  }

  // The unit vector that the rotation turns onto the second row. For a padded cone it is also the mirror's tail.
  E axis(Index i) const { return mirror_[i]; }

  template <class P>
  static JAXIPM_INLINE void mix(P* v, Index stride = 1) {
    const P sum = M_SQRT1_2 * (v[0] + v[stride]);
    v[stride] = M_SQRT1_2 * (v[0] - v[stride]), v[0] = sum;
  }

 private:
  template <class P>
  static void scale_sum_and_difference(E k, Direction direction, P sum, P difference, P& head, P& pivot) {
    const E factor = direction == kSlackIn || direction == kDualOut ? k : 1 / k;
    sum *= 0.5 * factor, difference *= 0.5 / factor;
    head = k == 1 ? head : sum + difference, pivot = k == 1 ? pivot : sum - difference;
  }

  E tail_dot(const E* u, const E* v) const {
    E total = {};
    for (Index i = 1; i < k_; ++i) total += u[i] * v[i];
    return total;
  }
  E tail_length(const E* v) const { return sqrt(tail_dot(v, v)); }

  E root_determinant(const E* v) const {
    const E length = tail_length(v);
    return sqrt((v[0] + length) * max(v[0] - length, kEps * v[0]));
  }

  // The vector with the eigenvectors of `like`, whose tail has this `length`, and with these eigenvalues.
  void compose(const E* like, E length, E high, E low, E* out) const {
    const E share = length > 0 ? 0.5 * (high - low) / length : E{};
    for (Index i = 1; i < k_; ++i) out[i] = share * like[i];
    out[0] = 0.5 * (high + low);
  }

  // Turns the tail in `mirror_` into the normal of the reflection that takes it to the second row. Returns its length.
  E set_mirror() const {
    const E length = tail_length(mirror_), inverse = length > 0 ? 1 / length : E{};
    for (Index i = 1; i < k_; ++i) mirror_[i] *= inverse;
    mirror_[k_ - 1] = length > 0 ? mirror_[k_ - 1] : E{} + 1;
    const E scale = 1 / sqrt(1 + abs(mirror_[1]));
    mirror_[1] += mirror_[1] < 0 ? E{} - 1 : E{} + 1;
    for (Index i = 1; i < k_; ++i) mirror_[i] *= scale;
    return length;
  }

  template <class P>
  JAXIPM_INLINE void reflect(P* v, Index stride) const {
    P along = {};
    for (Index i = 1; i < k_; ++i) along += mirror_[i] * v[i * stride];
    for (Index i = 1; i < k_; ++i) v[i * stride] -= mirror_[i] * along;
  }

  void spectrum(const E* v, E* out) const {
    const E along = v[1] - mirror_[1] * tail_dot(mirror_, v), rounding = 4 * M_SQRT2 * kEps * (v[0] + abs(along));
    out[0] = v[0] + along > rounding ? v[0] + along : E{}, out[1] = v[0] - along > rounding ? v[0] - along : E{};
    for (Index i = 2; i < k_; ++i) out[i] = 0.5 * (out[0] + out[1]);
  }

  // After the hyperbolic rotation that takes `v` to the identity, this is minus the step's least eigenvalue.
  E inverse_step(const E* v, const E* step) const {
    const E inverse = 1 / root_determinant(v), head = (v[0] * step[0] - tail_dot(v, step)) * inverse;
    const E share = (head + step[0]) / (v[0] * inverse + 1) * inverse;
    E square = {};
    for (Index i = 1; i < k_; ++i) square += (step[i] - share * v[i]) * (step[i] - share * v[i]);
    return (sqrt(square) - head) * inverse;
  }

  const Index k_;
  const bool padded_;
  E *const mirror_, *const scaled_;
  E& size_;  // Of the scaled point.
};

}  // namespace jaxipm::JAXIPM_ISA
