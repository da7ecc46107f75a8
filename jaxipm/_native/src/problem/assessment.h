// The test of optimality, as in `jaxipm/_problem/assessment.py`.
#pragma once

#include "problem/certificates.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
struct Assessment {
  JAXIPM_LAYOUT_TYPES(L);
  JAXIPM_CALLED void copy(const Assessment& other, Mask where) {
    for (Pack Assessment::* field :
         {&Assessment::objective, &Assessment::primal_residual, &Assessment::dual_residual, &Assessment::gap,
          &Assessment::error, &Assessment::rank, &Assessment::dual_scale}) {
      this->*field = where ? other.*field : this->*field;
    }
  }

  Pack objective, primal_residual, dual_residual, gap;  // In the user's units.
  Pack error, strict_error;
  Pack rank;  // For choosing among iterates: the error, with less weight on residuals that meet the tolerance.
  Pack infeasibility, complementarity, own_complementarity, dual_scale;
  Pack margin;  // -(b'y + h'z)
  Mask proves_infeasible;
  Pack farkas_error;      // Of duals that nearly do.
  Mask rounded_conflict;  // The duals are huge, and all that they prove is within the data's rounding.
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
    assessment.error = assessment.rank = splat<Pack>(INFINITY);
  }

  JAXIPM_CALLED void copy(const Point<L>& other, const Assessment<L>& its_assessment, Mask where) {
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
        certificates_(problem, scaling),
        image_(problem.shape),
        magnitudes_(problem.shape),
        transposed_(problem.shape.n),
        terms_(problem.shape.n) {}

  // Also leaves the point's first three residuals in `residual`, less what is `forgiven`.
  JAXIPM_CALLED Assessment<L> assess(const Point<L>& point) {
    const Shape<L> shape = problem_.shape;
    const T resolution = kFloat64.resolution;
    const Pack one = splat<Pack>(1);
    const ConstPacks Qx = image_.x;
    problem_.apply(point.x, image_);
    const bool forgiving = problem_.job.rounding > 0 && any(problem_.forgiveness > 0);
    if (forgiving) problem_.apply_magnitudes(point.x, magnitudes_);
    for (Index j = 0; j < shape.n; ++j) transposed_[j] = Pack{};
    problem_.matrices.add_transposes(point.y, point.z, transposed_);

    Pack size = {}, given_size = {}, sum_terms = {}, given_sum_terms = {}, terms = {}, xQx = {}, cx = {}, x_terms = {};
    for (Index j = 0; j < shape.n; ++j) {
      const Pack x = point.x[j], c = problem_.c[j], strongest = max(abs(Qx[j]), abs(transposed_[j]));
      size = max(size, abs(x));
      given_size = max(given_size, abs(x) * scaling_.column[j]);
      sum_terms = max(sum_terms, strongest);
      given_sum_terms = max(given_sum_terms, strongest * scaling_.inverse_column[j]);
      terms = max(terms, abs(x * problem_.diagonal[j]));
      xQx += x * Qx[j];
      cx += x * c;
      x_terms += abs(x) * (abs(Qx[j]) + abs(c));
    }
    size = L::greatest(size), given_size = L::greatest(given_size), xQx = L::sum(xQx), cx = L::sum(cx);
    problem_.add_bound_transposes(point.z, transposed_);

    Pack primal = {}, primal_residual = {}, support = {}, support_terms = {}, sz = {}, blocked = {}, poison = {};
    Pack strict = {}, forgiven_gap = {}, sz_terms = {};
    const ConstPacks sides = problem_.sides(), linear = problem_.cones.linear;
    const Pack reach = max(one, size), given_reach = max(one, given_size);
    const auto assess_row = [&](Index i, Pack right_side, Pack side, Pack linear,
                                Pack difference) __attribute__((always_inline)) {
      const Pack error = abs(difference) / max(abs(side), min(reach, scaling_.row_norm[i] * given_reach));
      residual.y[i] = difference;
      poison += difference;
      strict = max(strict, error);
      if (forgiving) {
        allowance[i] = problem_.forgiveness * linear * (magnitudes_.y[i] + abs(right_side));
        const Mask allowed = abs(difference) <= allowance[i];
        residual.y[i] = allowed ? Pack{} : difference;
        forgiven[i] = allowed ? difference : Pack{};
        forgiven_gap += forgiven[i] * point.y[i];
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
    if (!forgiving) primal = strict;
    support = L::sum(support), support_terms = L::sum(support_terms), sz = L::sum(sz);

    const Pack floor = scaling_.objective_floor, general_duals = largest<L>(point.y, shape.p + shape.m);
    const Pack noise = max(floor, resolution * max(L::greatest(terms), general_duals));
    const Pack dual_scale = max(L::greatest(sum_terms), noise);
    given_sum_terms = L::greatest(given_sum_terms);
    Pack dual = {}, dual_residual = {}, residual_in_gap = {};
    for (Index j = 0; j < shape.n; ++j) {
      const Pack r = residual.x[j] = Qx[j] + problem_.c[j] + transposed_[j];
      const Pack scale = max(min(dual_scale, scaling_.column[j] * given_sum_terms), noise);
      poison += r;
      if (problem_.cones) residual_in_gap += abs(r * point.x[j]);
      dual = max(dual, abs(r) / max(abs(problem_.c[j]), scale));
      dual_residual = max(dual_residual, abs(r) * scaling_.inverse_column[j]);
    }

    Assessment<L> result;
    const Pack objective = T(0.5) * xQx + cx, objective_scale = max(abs(objective), floor),
               to_given = 1 / scaling_.cost;
    const Pack gap = max(abs(xQx + cx + support + L::sum(forgiven_gap)), kResidualInGap * L::sum(residual_in_gap)) /
                     max(objective_scale, resolution * (support_terms + L::sum(x_terms)));
    result.objective = objective * to_given;
    result.primal_residual =
        problem_.cones && problem_.cones.stretched ? largest_as_given() : L::greatest(primal_residual);
    result.dual_residual = L::greatest(dual_residual) * to_given / scaling_.unit;
    result.gap = sz * to_given;
    result.infeasibility = L::greatest(max(primal, dual));
    result.complementarity = abs(sz) / max(objective_scale, resolution * L::sum(sz_terms));
    result.error = max(result.infeasibility, max(gap, result.complementarity));
    result.error = is_finite(L::sum(poison) + gap + sz) ? result.error : splat<Pack>(INFINITY);
    result.dual_scale = dual_scale;
    result.margin = -support;
    result.ray_error = certificates_.ray_error(point, image_, size, given_size, -cx, L::greatest(blocked));
    const Pack duals = any(support < 0) ? largest<L>(point.y, shape.p + shape.rows) : Pack{};
    result.proves_infeasible = certificates_.is_farkas(point, transposed_, -support, support_terms, duals);
    result.farkas_error = certificates_.farkas_error(transposed_, -support, duals, ~result.proves_infeasible);
    const T rounding = problem_.job.rounding;
    result.rounded_conflict =
        (rounding * general_duals > 1) & (abs(support) < kRoundedMargin * rounding * support_terms);
    if (any(result.rounded_conflict))
      result.rounded_conflict &= max(largest<L>(transposed_, shape.n), one) < problem_.rank_tolerance() * general_duals;
    if (rounding > 0)
      result.error = result.proves_infeasible | (result.ray_error == 0) ? max(result.error, one) : result.error;
    size_ = size, result.rank = result.error;
    result.strict_error = max(result.error, L::greatest(strict));
    return result;
  }

  // The componentwise error of the point last assessed: each row's and each column's residual against its own terms.
  // The second result is its complementarity, in the same way.
  JAXIPM_CALLED std::pair<Pack, Pack> componentwise_errors(const Point<L>& point) {
    const Shape<L> shape = problem_.shape;
    const auto [side_floor, cost_floor] = floors();
    problem_.apply_magnitudes(point.x, magnitudes_);
    problem_.matrices.apply_curvature_magnitudes(magnitudes_.x, terms_);
    const Packs products = image_.z, sizes = magnitudes_.z;
    Pack error = {};
    for (Index i = 0; i < shape.p; ++i) {
      error = max(error, abs(residual.y[i]) / max(magnitudes_.y[i] + abs(problem_.b[i]), side_floor));
      image_.y[i] = Pack{};
    }
    for (Index i = 0; i < shape.rows; ++i) {
      sizes[i] = max(sizes[i] + abs(problem_.h[i]), side_floor), products[i] = point.s[i] * point.z[i];
    }
    problem_.cones.pool(sizes, true), problem_.cones.add_up(products);
    Mask open = {};
    for (Index i = 0; i < shape.rows; ++i) {
      error = max(error, abs(residual.z[i]) / sizes[i]);
      open |= (products[i] /= sizes[i]) != 0;
    }

    problem_.transpose_magnitudes(point.y, magnitudes_);
    Pack gradient = {};
    for (Index j = 0; j < shape.n; ++j) {
      terms_[j] += abs(problem_.c[j]) + magnitudes_.x[j];
      error = max(error, abs(residual.x[j]) / max(terms_[j], cost_floor));
      const Pack own = abs(image_.x[j] + problem_.c[j]);
      gradient = max(gradient, own);
      terms_[j] = max(own + magnitudes_.x[j], kFloat64.resolution * terms_[j]);
    }
    if (!any(open)) return {L::greatest(error), Pack{}};
    // Moving the origin changes the terms of Qx + c, and not their sum.
    const Pack floor = max(min(cost_floor, L::greatest(gradient)), kFloat64.resolution * cost_floor);
    problem_.transpose_magnitudes(image_.y, magnitudes_);
    Pack complementarity = {};
    for (Index j = 0; j < shape.n; ++j)
      complementarity = max(complementarity, magnitudes_.x[j] / max(terms_[j], floor));
    return {L::greatest(error), L::greatest(complementarity)};
  }

  // Adds the componentwise errors to the assessment of the point last assessed.
  JAXIPM_CALLED void add_componentwise(const Point<L>& point, Assessment<L>& assessment) {
    const auto [own, complementarity] = componentwise_errors(point);
    const Pack residuals = max(assessment.error, kComponentwiseWeight * own);
    assessment.error = max(residuals, complementarity);
    assessment.rank = max(residuals <= problem_.job.tol ? kMetWeight * residuals : residuals, complementarity);
    assessment.own_complementarity = complementarity;
  }

  // Where the point last assessed, which is complementary, has a componentwise error of at most `limit`.
  JAXIPM_CALLED Mask is_accurate(const Point<L>& point, T limit, Mask wanted) {
    const auto [side_floor, cost_floor] = floors();
    const Mask surely = (largest<L>(residual.x, problem_.shape.n) <= limit * cost_floor) &
                        (largest<L>(residual.y, problem_.shape.p + problem_.shape.rows) <= limit * side_floor);
    return wanted & (any(wanted & ~surely) ? componentwise_errors(point).first <= limit : surely);
  }

  // Puts back into `residual` what was within the rows' allowance.
  void unforgive() {
    for (Index i = 0, size = any(problem_.forgiveness > 0) ? forgiven.size : 0; i < size; ++i)
      residual.y[i] += forgiven[i];
  }

  // `allowance'|y|`, at the point last assessed: what the equalities' allowance may take off the objective.
  Pack forgiven_cost(const Point<L>& point) const {
    Pack cost = {};
    for (Index i = 0, size = any(problem_.forgiveness > 0) ? problem_.shape.p : 0; i < size; ++i)
      cost += allowance[i] * abs(point.y[i]);
    return L::sum(cost);
  }

  // Makes each forgiven equality `a'x - b = softness * y`, as in `jaxipm/_problem/rounding.py`. It changes the residual
  // of the point last assessed to match, and returns the softness, or null if nothing is forgiven.
  JAXIPM_CALLED ConstPacks soften(const Point<L>& point) {
    const Shape<L> shape = problem_.shape;
    if (!any(problem_.forgiveness > 0)) return nullptr;
    const Packs softness = image_.y;
    problem_.transpose_magnitudes(point.y, magnitudes_);
    const Pack floor = kFloat64.exact * (1 + largest<L>(point.y, shape.p));
    for (Index j = 0; j < shape.n; ++j) terms_[j] = 1 / max(magnitudes_.x[j] + abs(problem_.c[j]), floor);
    problem_.matrices.measure_rows(terms_, softness);
    for (Index i = 0; i < shape.p; ++i) {
      softness[i] *= kSoftShare * allowance[i];
      residual.y[i] += forgiven[i] - softness[i] * point.y[i];
    }
    return softness;
  }

  // What to add to h so that each curved cone takes in all that rounding may have moved out of it.
  ConstPacks widening(ConstPacks x) {
    problem_.apply_magnitudes(x, magnitudes_);
    const Cones<L>& cones = problem_.cones;
    const Packs reach = magnitudes_.z;
    for (Index i = 0; i < problem_.shape.rows; ++i) reach[i] += abs(problem_.h[i]);
    cones.pool(reach);
    for (Index i = 0; i < problem_.shape.rows; ++i)
      reach[i] *= kConeWidening * problem_.forgiveness * (1 - cones.linear[i]) * cones.identity[i];
    return reach;
  }

  Point<L> residual;
  Vector<L> allowance, forgiven;  // For the equalities, then the inequalities, as in `jaxipm/_problem/rounding.py`.

 private:
  // The largest residual in the user's own rows, which balancing has mixed.
  Pack largest_as_given() {
    const Index rows = allowance.size;
    for (Index i = 0; i < rows; ++i) magnitudes_.y[i] = (residual.y[i] + forgiven[i]) * scaling_.inverse_row[i];
    problem_.cones.map(kSlackOut, magnitudes_.z);
    return largest<L>(magnitudes_.y, rows);
  }

  // For rows and columns whose terms all vanish at the solution.
  std::pair<Pack, Pack> floors() const {
    const Pack one = splat<Pack>(1), resolution = splat<Pack>(kFloat64.resolution);
    return {min(max(scaling_.least_side, resolution / max(scaling_.unit, one)), max(size_, one)),
            max(scaling_.least_cost, min(resolution, scaling_.objective_floor))};
  }

  const Problem<L>& problem_;
  const Scaling<L>& scaling_;
  Certificates<L> certificates_;
  Point<L> image_;       // Qx, Ax and rows(x).
  Point<L> magnitudes_;  // The terms of those, or of A'y + G'z.
  Vector<L> transposed_, terms_;
  Pack size_;  // Of x.
};

}  // namespace jaxipm::JAXIPM_ISA
