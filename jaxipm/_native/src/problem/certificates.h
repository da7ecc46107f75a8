// Whether a point proves that a problem is infeasible, or unbounded, as in `jaxipm/_problem/certificates.py`.
#pragma once

#include "problem/scaling.h"

namespace jaxipm::JAXIPM_ISA {

constexpr double kSupport = kFarkasSupport * kFloat64.certificate;

template <class L>
class Certificates {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Certificates(const Problem<L>& problem, const Scaling<L>& scaling)
      : problem_(problem), scaling_(scaling), shape_(problem.shape), work_(kRarely, shape_) {}

  // `transposed` is A'y + G'z, `margin` is -(b'y + h'z), `terms` adds up its terms' magnitudes, and `size` is the
  // duals'.
  Mask is_farkas(const Point<L>& point, ConstPacks transposed, Pack margin, Pack terms, Pack size) {
    const T noise = 16 * kEps, rounding = problem_.job.rounding, tolerance = kFloat64.certificate;
    Mask likely = margin > (noise + rounding) * terms;
    if (!any(likely)) return likely;
    // After equilibration no entry is above two, which bounds what can be forgiven.
    const T most_forgiven = 2 * rounding * (problem_.job.p + problem_.job.m + 2);
    const Pack whole = largest<L>(transposed, shape_.n);
    likely &= whole <= (tolerance + most_forgiven) * size;
    if (!any(likely)) return likely;
    Point<L>& magnitudes = work_->magnitudes;
    if (rounding > 0) problem_.transpose_magnitudes(point.y, magnitudes);
    Pack leftover = {}, as_given = {}, forgiven = {};
    for (Index j = 0; j < shape_.n; ++j) {
      const Pack parts = rounding > 0 ? magnitudes.x[j] : Pack{};
      const Pack left = abs(beyond(transposed[j], rounding * min(max(size, parts), kColumnAllowance * parts)));
      forgiven += abs(transposed[j]) - left;
      leftover = max(leftover, left);
      as_given = max(as_given, left * scaling_.inverse_column[j]);
    }
    leftover = L::greatest(leftover);
    likely &= margin > (noise + rounding) * terms + kCertificateReach * problem_.least_size * L::sum(forgiven);
    likely &= (leftover <= tolerance * size) & (leftover * problem_.least_size <= kFloat64.margin * margin) &
              ((L::greatest(as_given) <= tolerance * margin) | (leftover <= noise * size));
    // Large duals that cancel and add no margin are on dependent rows. The rest rests on what rounding left of those.
    if (rounding > 0 && any(likely)) {
      const auto [cancels, conflicts] = without_small(point, margin, kDominantDuals * size);
      likely &= ~cancels | conflicts | (problem_.rank_tolerance() < rounding);
    }
    return for_some_threshold(likely, whole / size, [&](Pack share) {
      const auto [cancels, conflicts] = without_small(point, margin, share * size);
      return cancels & conflicts;
    });
  }

  // The relative size of `transposed`, where the margin is clear enough for `solver/farkas.h` to work on. Elsewhere
  // infinity.
  Pack farkas_error(ConstPacks transposed, Pack margin, Pack size, Mask wanted) const {
    if (!any(wanted &= margin > kFloat64.certificate * size)) return splat<Pack>(INFINITY);
    const Pack leftover = largest<L>(transposed, shape_.n);
    return wanted & (margin > kFarkasClear * leftover * problem_.least_size) ? leftover / size : splat<Pack>(INFINITY);
  }

  // `image` holds Qx, Ax, and by how much each row blocks x. The most of those last two is `blocked`.
  Pack ray_error(const Point<L>& point, const Point<L>& image, Pack size, Pack given_size, Pack descent, Pack blocked) {
    const T rounding = problem_.job.rounding;
    const T loosest = rounding > 0 ? kStoppedRay + 2 * rounding * problem_.job.n : kFloat64.last_ray;
    const Mask likely = (descent > 0) & (blocked <= loosest * size);
    if (!any(likely)) return splat<Pack>(INFINITY);
    const ConstPacks Qx = image.x;
    const Pack Q_norm = largest<L>(problem_.diagonal, shape_.n), Qx_norm = largest<L>(Qx, shape_.n);
    if (!any(likely & (Qx_norm <= kFloat64.margin * descent))) return splat<Pack>(INFINITY);
    Point<L>& magnitudes = work_->magnitudes;
    if (rounding > 0) problem_.apply_magnitudes(point.x, magnitudes), problem_.cones.pool(magnitudes.z);
    Pack leftover = {}, as_given = {}, terms = {}, excess = {}, curvature = {}, own_curvature = {}, length = {};
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) {
      const Pack left =
          beyond(i < shape_.p ? abs(image.y[i]) : image.y[i], rounding > 0 ? rounding * magnitudes.y[i] : Pack{});
      leftover = max(leftover, left);
      as_given = max(as_given, left / scaling_.row_norm[i]);
    }
    for (Index j = 0; j < shape_.n; ++j) {
      const Pack direction = point.x[j] / size;
      terms += abs(problem_.c[j] * point.x[j]);
      excess = max(excess, abs(Qx[j]) - kFloat64.flat * scaling_.curvature_norm[j] * size);
      curvature += direction * (Qx[j] / size);
      own_curvature += direction * direction * problem_.diagonal[j];
      length += direction * direction;
    }
    leftover = L::greatest(leftover), curvature = L::sum(curvature);
    Pack error = max(leftover / size, L::greatest(as_given) / given_size);
    Mask descends = likely & (descent > (16 * kEps + rounding) * L::sum(terms)) &
                    (max(leftover, Qx_norm) <= kFloat64.margin * descent);
    Mask flat = (L::greatest(excess) == 0) & (curvature <= 4 * kEps * Q_norm * L::sum(length));
    if (rounding > 0) {
      const Mask only_rounding = curvature <= (rounding + 2 * problem_.ridge) * L::sum(own_curvature);
      flat |= only_rounding;
      error = only_rounding & (curvature * size * size > descent / 100) & (error <= kStoppedRay) ? Pack{} : error;
    }
    descends = for_some_threshold(descends & flat, max(blocked, splat<Pack>(1)) / size,
                                  [&](Pack share) { return descends_without_small(point, descent, share * size); });
    return descends ? error : splat<Pack>(INFINITY);
  }

 private:
  struct Work {
    explicit Work(const Shape<L>& shape) : kept(shape), image(shape), magnitudes(shape) {}
    Point<L> kept, image, magnitudes;
  };

  // Where `holds(share)` for some share of the largest entry that is well between the relative `error` and one.
  template <class Test>
  static Mask for_some_threshold(Mask wanted, Pack error, Test holds) {
    Mask found = {};
    for (const T exponent : kDropExponents) {
      if (any(wanted & ~found)) found |= wanted & holds(exp(exponent * log(max(error, splat<Pack>(kEps)))));
    }
    return found;
  }

  // A problem whose solution is merely far away has duals that seem to prove it infeasible, but only by their smallest
  // entries. So those are dropped, and each column must then cancel beside its own terms. Returns where they do, and
  // where most of the margin is left.
  JAXIPM_CALLED std::pair<Mask, Mask> without_small(const Point<L>& point, Pack margin, Pack least) {
    auto& [kept, image, magnitudes] = *work_;
    kept.copy(point);
    for (Index i = 0; i < shape_.p; ++i) kept.y[i] = beyond(kept.y[i], least);
    problem_.cones.drop_small(kept.z, least, true);
    image.all.clear();
    problem_.matrices.add_transposes(kept.y, kept.z, image.x);
    problem_.add_bound_transposes(kept.z, image.x);
    problem_.transpose_magnitudes(kept.y, magnitudes);
    Pack excess = {};
    for (Index j = 0; j < shape_.n; ++j) excess = max(excess, abs(image.x[j]) - kCancelled * magnitudes.x[j]);
    const Pack left = -inner<L>(problem_.b, kept.y, shape_.p) - inner<L>(problem_.h, kept.z, shape_.rows);
    return {L::greatest(excess) == 0, 2 * left > margin};
  }

  // The same for a ray, whose slack shows that its image lies in the cones.
  JAXIPM_CALLED Mask descends_without_small(const Point<L>& point, Pack descent, Pack least) {
    auto& [kept, image, magnitudes] = *work_;
    kept.copy(point);
    for (Index j = 0; j < shape_.n; ++j) kept.x[j] = beyond(kept.x[j], least);
    problem_.cones.drop_small(kept.s, least, false);
    problem_.apply(kept.x, image);
    problem_.apply_magnitudes(kept.x, magnitudes);
    Pack excess = {};
    for (Index i = 0; i < shape_.p; ++i) excess = max(excess, abs(image.y[i]) - kCancelled * magnitudes.y[i]);
    for (Index i = 0; i < shape_.rows; ++i) {
      const Pack blocked = problem_.cones.linear[i] > 0 ? image.z[i] : abs(image.z[i] + kept.s[i]);
      excess = max(excess, blocked - kCancelled * magnitudes.z[i]);
    }
    const Pack left = -inner<L>(problem_.c, kept.x, shape_.n);
    problem_.matrices.apply_curvature_magnitudes(magnitudes.x, kept.x);
    for (Index j = 0; j < shape_.n; ++j) excess = max(excess, abs(image.x[j]) - kCancelled * kept.x[j]);
    return (L::greatest(excess) == 0) & (2 * left > descent);
  }

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  const Shape<L> shape_;
  OnDemand<Work> work_;
};

}  // namespace jaxipm::JAXIPM_ISA
