// The tests of optimality and of certificates, as in `jaxipm/_problem/assessment.py` and `certificates.py`.
#pragma once

#include "precision.h"
#include "scaling.h"

namespace jaxipm::JAXIPM_ISA {

constexpr double kSupport = 100 * kPrecision.certificate;  // A smaller share of the largest dual is outside a conflict.

template <class L>
struct Assessment {
  JAXIPM_LAYOUT_TYPES(L);
  void copy(const Assessment& other, Mask where) {
    for (Pack Assessment::* field : {&Assessment::objective, &Assessment::primal_residual, &Assessment::dual_residual,
                                     &Assessment::gap, &Assessment::error}) {
      this->*field = where ? other.*field : this->*field;
    }
  }

  Pack objective, primal_residual, dual_residual, gap;  // In the user's units.
  Pack error, strict_error;
  Pack infeasibility, complementarity, dual_scale;
  Pack margin;  // -(b'y + h'z)
  Mask proves_infeasible, nearly_infeasible;
  Pack ray_error;
};

// The best point so far.
template <class L>
struct Record {
  JAXIPM_LAYOUT_TYPES(L);
  explicit Record(const Shape<L>& shape) : point(shape) {}

  void clear() {
    point.all.clear();
    assessment = Assessment<L>();
    assessment.error = splat<Pack>(INFINITY);
  }

  void copy(const Point<L>& other, const Assessment<L>& its_assessment, Mask where) {
    if (!any(where)) return;
    point.copy(other, where);
    assessment.copy(its_assessment, where);
  }

  Point<L> point;
  Assessment<L> assessment;
};

template <class L>
class Judge {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Judge(const Problem<L>& problem, const Scaling<L>& scaling)
      : residual(problem.shape),
        allowance(problem.shape.p + problem.shape.rows),
        forgiven(allowance.size),
        problem_(problem),
        scaling_(scaling),
        image_(problem.shape),
        magnitudes_(problem.shape),
        reaction_(problem.shape.n) {}

  // Also leaves the point's first three residuals in `residual`, less what is `forgiven`.
  Assessment<L> assess(const Point<L>& point) {
    const Shape<L> shape = problem_.shape;
    const T resolution = kPrecision.resolution;
    const Pack one = splat<Pack>(1), *const Qx = image_.x;
    problem_.apply(point.x, image_);
    const T rounding = problem_.job.rounding;
    if (rounding > 0) problem_.apply_magnitudes(point.x, magnitudes_);
    for (Index j = 0; j < shape.n; ++j) reaction_[j] = Pack{};
    problem_.matrices.add_reaction(point.y, point.z, reaction_);

    Pack size = {}, given_size = {}, force = {}, given_force = {}, terms = {}, xQx = {}, cx = {}, x_terms = {};
    for (Index j = 0; j < shape.n; ++j) {
      const Pack x = point.x[j], c = problem_.c[j], strongest = max(abs(Qx[j]), abs(reaction_[j]));
      size = max(size, abs(x));
      given_size = max(given_size, abs(x) * scaling_.column[j]);
      force = max(force, strongest);
      given_force = max(given_force, strongest * scaling_.inverse_column[j]);
      terms = max(terms, abs(x * problem_.diagonal[j]));
      xQx += x * Qx[j];
      cx += x * c;
      x_terms += abs(x) * (abs(Qx[j]) + abs(c));
    }
    size = L::greatest(size), given_size = L::greatest(given_size), xQx = L::sum(xQx), cx = L::sum(cx);
    problem_.add_bound_reaction(point.z, reaction_);

    Pack primal = {}, primal_residual = {}, support = {}, support_terms = {}, sz = {}, blocked = {}, poison = {};
    Pack strict = {}, forgiven_work = {}, sz_terms = {};
    const Pack *const sides = problem_.sides(), *const linear = problem_.cones.linear;
    const Pack reach = max(one, size), given_reach = max(one, given_size);
    const auto assess_row = [&](Index i, Pack right_side, Pack side, Pack linear,
                                Pack difference) __attribute__((always_inline)) {
      const Pack error = abs(difference) / max(abs(side), min(reach, scaling_.row_norm[i] * given_reach));
      residual.y[i] = difference;
      poison += difference;
      strict = max(strict, error);
      if (rounding > 0) {
        allowance[i] = rounding * linear * (magnitudes_.y[i] + abs(right_side));
        const Mask allowed = abs(difference) <= allowance[i];
        residual.y[i] = allowed ? Pack{} : difference;
        forgiven[i] = allowed ? difference : Pack{};
        forgiven_work += forgiven[i] * point.y[i];
        primal = max(primal, allowed ? Pack{} : error);
      }
      primal_residual = max(primal_residual, abs(difference) * scaling_.inverse_row[i]);
      support += right_side * point.y[i];
      support_terms += abs(right_side * point.y[i]);
    };
    for (Index i = 0; i < shape.p; ++i) {
      assess_row(i, problem_.b[i], problem_.b[i], one, image_.y[i] - problem_.b[i]);
      blocked = max(blocked, abs(image_.y[i]));
    }
    for (Index i = 0; i < shape.rows; ++i) {
      assess_row(shape.p + i, problem_.h[i], sides[i], linear[i],
                 (image_.z[i] + point.s[i] - problem_.h[i]) * problem_.present[i]);
      if (problem_.cones) {  // A ray's image is no further from a cone than from its slack.
        image_.z[i] = linear[i] > 0 ? image_.z[i] : abs(image_.z[i] + point.s[i]);
        sz_terms += abs(point.s[i] * point.z[i]);
      }
      blocked = max(blocked, image_.z[i]);
      sz += point.s[i] * point.z[i];
    }
    if (rounding > 0) problem_.cones.pool(magnitudes_.z);
    if (rounding == 0) primal = strict;
    support = L::sum(support), support_terms = L::sum(support_terms), sz = L::sum(sz);

    const Pack floor = min(max(scaling_.cost, resolution * scaling_.faintness), one);
    const Pack noise = max(floor, resolution * max(L::greatest(terms), largest<L>(point.y, shape.p + shape.m)));
    const Pack dual_scale = max(L::greatest(force), noise);
    given_force = L::greatest(given_force);
    Pack dual = {}, dual_residual = {}, work = {};
    for (Index j = 0; j < shape.n; ++j) {
      const Pack r = residual.x[j] = Qx[j] + problem_.c[j] + reaction_[j];
      const Pack scale = max(min(dual_scale, scaling_.column[j] * given_force), noise);
      poison += r;
      if (problem_.cones) work += abs(r * point.x[j]);
      dual = max(dual, abs(r) / max(abs(problem_.c[j]), scale));
      dual_residual = max(dual_residual, abs(r) * scaling_.inverse_column[j]);
    }

    Assessment<L> result;
    const Pack objective = T(0.5) * xQx + cx, objective_scale = max(abs(objective), floor),
               to_given = 1 / scaling_.cost;
    const Pack gap = max(abs(xQx + cx + support + L::sum(forgiven_work)), kUncancelled * L::sum(work)) /
                     max(objective_scale, resolution * (support_terms + L::sum(x_terms)));
    result.objective = objective * to_given;
    result.primal_residual = L::greatest(primal_residual);
    result.dual_residual = L::greatest(dual_residual) * to_given / scaling_.unit;
    result.gap = sz * to_given;
    result.infeasibility = L::greatest(max(primal, dual));
    result.complementarity = abs(sz) / max(objective_scale, resolution * L::sum(sz_terms));
    result.error = max(result.infeasibility, max(gap, result.complementarity));
    result.error = is_finite(L::sum(poison) + gap + sz) ? result.error : splat<Pack>(INFINITY);
    result.dual_scale = dual_scale;
    result.margin = -support;
    result.ray_error = ray_error(point, size, given_size, -cx, L::greatest(blocked));
    const Pack duals = any(support < 0) ? largest<L>(point.y, shape.p + shape.rows) : Pack{};
    result.proves_infeasible = is_farkas(point, -support, support_terms, duals);
    result.nearly_infeasible = ~result.proves_infeasible & is_nearly_farkas(-support, duals);
    if (rounding > 0)
      result.error = result.proves_infeasible | (result.ray_error == 0) ? max(result.error, one) : result.error;
    result.strict_error = max(result.error, L::greatest(strict));
    return result;
  }

  // Puts what was forgiven back into `residual`.
  void unforgive() {
    for (Index i = 0; problem_.job.rounding > 0 && i < forgiven.size; ++i) residual.y[i] += forgiven[i];
  }

  // What to add to h so that each curved cone takes in all that rounding may have moved out of it.
  const Pack* widening(const Pack* x) {
    problem_.apply_magnitudes(x, magnitudes_);
    const Cones<L>& cones = problem_.cones;
    Pack* const reach = magnitudes_.z;
    for (Index i = 0; i < problem_.shape.rows; ++i) reach[i] += abs(problem_.h[i]);
    cones.pool(reach);
    for (Index i = 0; i < problem_.shape.rows; ++i)
      reach[i] *= 2 * problem_.job.rounding * (1 - cones.linear[i]) * cones.identity[i];
    return reach;
  }

  Point<L> residual;
  Vector<L> allowance, forgiven;  // For the equalities, then the inequalities, as in `jaxipm/_problem/rounding.py`.

 private:
  static constexpr T kReach = 10, kBorrowing = 30, kStoppedRay = 1e-4, kClear = 10, kUncancelled = 1e-3;

  // Whether it is worth the work of `farkas.h`.
  Mask is_nearly_farkas(Pack margin, Pack size) const {
    const Mask likely = margin > kPrecision.certificate * size;
    if (!any(likely)) return likely;
    const Pack leftover = largest<L>(reaction_, problem_.shape.n);
    return likely & (leftover <= kSupport * size) & (margin > kClear * leftover * problem_.forced_size);
  }

  Mask is_farkas(const Point<L>& point, Pack margin, Pack terms, Pack size) {
    const Shape<L> shape = problem_.shape;
    const T noise = 16 * kEps, rounding = problem_.job.rounding, tolerance = kPrecision.certificate;
    Mask likely = margin > (noise + rounding) * terms;
    if (!any(likely)) return likely;
    // After equilibration no entry is above two, which bounds what can be forgiven.
    const T most_forgiven = 2 * rounding * (problem_.job.p + problem_.job.m + 2);
    likely &= largest<L>(reaction_, shape.n) <= (tolerance + most_forgiven) * size;
    if (!any(likely)) return likely;
    if (rounding > 0) problem_.react_magnitudes(point.y, magnitudes_);
    Pack leftover = {}, as_given = {}, forgiven = {};
    for (Index j = 0; j < shape.n; ++j) {
      const Pack parts = magnitudes_.x[j];
      const Pack left = abs(beyond(reaction_[j], rounding * min(max(size, parts), kBorrowing * parts)));
      forgiven += abs(reaction_[j]) - left;
      leftover = max(leftover, left);
      as_given = max(as_given, left * scaling_.inverse_column[j]);
    }
    leftover = L::greatest(leftover);
    likely &= margin > (noise + rounding) * terms + kReach * problem_.forced_size * L::sum(forgiven);
    return likely & (leftover <= tolerance * size) & (leftover * problem_.forced_size <= kPrecision.margin * margin) &
           ((L::greatest(as_given) <= tolerance * margin) | (leftover <= noise * size));
  }

  Pack ray_error(const Point<L>& point, Pack size, Pack given_size, Pack descent, Pack blocked) const {
    const Shape<L> shape = problem_.shape;
    const T rounding = problem_.job.rounding;
    const T loosest = rounding > 0 ? kStoppedRay + 2 * rounding * problem_.job.n : kPrecision.last_ray;
    const Mask likely = (descent > 0) & (blocked <= loosest * size);
    if (!any(likely)) return splat<Pack>(INFINITY);
    const Pack *const Qx = image_.x, Q_norm = largest<L>(problem_.diagonal, shape.n);
    Pack leftover = {}, as_given = {}, terms = {}, excess = {}, curvature = {}, own_curvature = {}, length = {};
    for (Index i = 0; i < shape.p + shape.rows; ++i) {
      const Pack left = beyond(i < shape.p ? abs(image_.y[i]) : image_.y[i], rounding * magnitudes_.y[i]);
      leftover = max(leftover, left);
      as_given = max(as_given, left / scaling_.row_norm[i]);
    }
    for (Index j = 0; j < shape.n; ++j) {
      const Pack direction = point.x[j] / size;
      terms += abs(problem_.c[j] * point.x[j]);
      excess = max(excess, abs(Qx[j]) - kPrecision.flat * scaling_.curvature_norm[j] * size);
      curvature += direction * (Qx[j] / size);
      own_curvature += direction * direction * problem_.diagonal[j];
      length += direction * direction;
    }
    leftover = L::greatest(leftover), curvature = L::sum(curvature);
    Pack error = max(leftover / size, L::greatest(as_given) / given_size);
    const Mask descends = likely & (descent > (16 * kEps + rounding) * L::sum(terms)) &
                          (max(leftover, largest<L>(Qx, shape.n)) <= kPrecision.margin * descent);
    Mask flat = (L::greatest(excess) == 0) & (curvature <= 4 * kEps * Q_norm * L::sum(length));
    if (rounding > 0) {
      const Mask only_rounding = curvature <= (rounding + 2 * problem_.ridge) * L::sum(own_curvature);
      flat |= only_rounding;
      error = only_rounding & (curvature * size * size > descent / 100) & (error <= kStoppedRay) ? Pack{} : error;
    }
    return descends & flat ? error : splat<Pack>(INFINITY);
  }

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  Point<L> image_;       // Qx, Ax and rows(x).
  Point<L> magnitudes_;  // The terms of those, or of the reaction.
  Vector<L> reaction_;
};

}  // namespace jaxipm::JAXIPM_ISA
