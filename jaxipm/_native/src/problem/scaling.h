// Equilibration by powers of two, as in `jaxipm/_problem/scaling.py`.
#pragma once

#include "problem/natural_units.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Scaling {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Scaling(const Problem<L>& problem)
      : first(problem.shape.n),
        column(first.size),
        inverse_column(first.size),
        row(problem.shape.p + problem.shape.rows),
        inverse_row(row.size),
        row_norm(row.size),
        curvature_norm(first.size),
        shape_(problem.shape),
        norms_(shape_.n),
        empty_(shape_.m),
        natural_(kRarely, problem) {}

  // Loads and scales a group, and returns where its data are valid. `prepare` is called on the matrices as given.
  // Those that the batch shares are kept from the last group, unless other rows are now absent. Every factor is a power
  // of two, so that gives the same bits as loading them again.
  template <class Prepare>
  Mask load(Problem<L>& problem, const Group<L>& group, Prepare prepare) {
    problem.load_vectors(group);
    if (may_keep_ && !any(mark_present(problem))) {
      for (Index i = 0; i < row.size; ++i) row[i] *= unit;
      return scale_objective_and_sides(problem, true);
    }
    problem.load_matrices(group);
    prepare();
    first.fill(1);
    Mask valid = equilibrate(problem, false);
    // Even where the vectors are invalid, since the next member may keep this.
    faint = problem.job.keeps_units ? Mask{} : has_faint_entries(problem);
    if (any(propose_natural_units(faint, splat<Pack>(1)).changed)) {
      problem.load(group);
      prepare();
      valid = equilibrate(problem, true);
      faint &= has_faint_entries(problem);
    }
    return valid;
  }

  // It puts them in `first`.
  typename NaturalUnits<L>::Result propose_natural_units(Mask wanted, Pack worthwhile) {
    if (!any(wanted)) return {wanted, wanted};
    return natural_->improve(column, first, wanted, worthwhile);
  }

  // Scales a problem that has been loaded again, after a change to `first` or to its cones.
  void rescale(Problem<L>& problem) { equilibrate(problem, true), may_keep_ = false; }

  JAXIPM_CALLED void scale(const Problem<L>& problem, Point<L>& point) const {
    problem.cones.map_point(kSlackIn, point.s), problem.cones.map_point(kDualIn, point.z);
    for (Index j = 0; j < shape_.n; ++j) point.x[j] *= inverse_column[j] / unit;
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) point.y[i] *= cost * inverse_row[i];
    for (Index i = 0; i < shape_.rows; ++i) {
      point.z[i] = problem.present[i] > 0 ? point.z[i] : Pack{};
      point.s[i] = problem.present[i] > 0 ? point.s[i] * row[shape_.p + i] : splat<Pack>(1);
    }
  }

  // Leaves zeros in the absent rows.
  JAXIPM_CALLED void unscale(const Problem<L>& problem, Point<L>& point) const {
    const Pack inverse_cost = 1 / cost;
    for (Index j = 0; j < shape_.n; ++j) point.x[j] *= unit * column[j];
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) point.y[i] *= row[i] * inverse_cost;
    for (Index i = 0; i < shape_.rows; ++i) {
      point.z[i] *= problem.present[i];
      point.s[i] *= problem.present[i] * inverse_row[shape_.p + i];
    }
    problem.cones.map(kSlackOut, point.s), problem.cones.map(kDualOut, point.z);
  }

  // All but its last part.
  void scale_residual(const Problem<L>& problem, Point<L>& residual) const {
    problem.cones.map(kSlackIn, residual.z);
    for (Index j = 0; j < shape_.n; ++j) residual.x[j] *= cost * unit * column[j];
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) residual.y[i] *= row[i];
  }

  // What turns the scaled variables' squares into the user's, for the ties of the first `count`. A `sharp` one is even.
  void measure_metric(Index count, Mask sharp, Packs metric) const {
    Element widest = {};
    {
      const Meeting meeting;
      for (Index j = 0; j < count; ++j) widest = max(widest, elements<L>(column)[j]);
    }
    for (Index j = 0; j < shape_.n; ++j) {
      const Pack share = column[j] / widest;
      metric[j] = sharp ? splat<Pack>(kSharpMetric) : max(share * share, splat<Pack>(kLeastMetric));
    }
  }

  Vector<L> first;  // The columns' factors that Ruiz's iteration starts from.
  Vector<L> column, inverse_column;
  Vector<L> row, inverse_row, row_norm;  // For the equalities, then the inequalities.
  Vector<L> curvature_norm;              // Of the rows of the scaled Q.
  Pack cost, unit;
  Pack least_side, least_cost;  // The smallest magnitudes that the scaled data hold, other than zero.
  Pack objective_floor;         // The least value against which the gap is measured.
  Mask faint;                   // Where the scaled matrices still have faint entries.
  Index version = 0;            // It changes with the matrices, but not with the objective's factor alone.

 private:
  static constexpr T kReversible =
      1e100;  // A factor up to this can be undone: it makes nothing underflow that matters.

  // Scales the loaded problem in place, and returns where its data are valid.
  JAXIPM_CALLED Mask equilibrate(Problem<L>& problem, bool from_first) {
    const Index n = shape_.n, p = shape_.p, general = p + shape_.m;
    column.fill(1);
    measure_rows(problem);
    for (Index i = 0; i < shape_.m; ++i) empty_[i] = row[p + i] == 0 ? splat<Pack>(1) : Pack{};
    mark_present(problem);
    for (Index i = 0; i < general; ++i) row_norm[i] = row[i] = normaliser(row[i]);
    if (from_first) column.copy(first), normalise_rows(problem);
    Q_norm_ = balance_columns(problem);
    for (Index j = 0; j < n; ++j) inverse_column[j] = 1 / column[j];
    for (Index i = 0; i < general; ++i) row_norm[i] = row[i] / row_norm[i];
    shape_.for_bounds([&](Index i, Index j, T) { row_norm[p + i] = row[p + i] = inverse_column[j]; });
    ++version, may_keep_ = problem.shares_matrices, gain_ = splat<Pack>(1);
    return scale_objective_and_sides(problem, false);
  }

  // Returns where that changed.
  Mask mark_present(Problem<L>& problem) {
    Mask changed = {};
    unbounded_ = Pack{};
    for (Index i = 0; i < shape_.rows; ++i) {
      const Mask open = problem.h[i] == splat<Pack>(INFINITY);
      const Mask padding = i < shape_.m ? (empty_[i] > 0) & (problem.h[i] == 0) : Mask{};
      const Pack present = open | padding ? 1 - problem.cones.linear[i] : splat<Pack>(1);
      changed |= present != problem.present[i];
      problem.present[i] = present;
      unbounded_ += open ? present : Pack{};
    }
    return changed;
  }

  // Finds the factors that follow from the vectors, and applies all of them. `kept` matrices have had theirs.
  JAXIPM_CALLED Mask scale_objective_and_sides(Problem<L>& problem, bool kept) {
    const Index n = shape_.n, p = shape_.p;
    const Cones<L>& cones = problem.cones;
    for (Index j = 0; j < n; ++j) problem.c[j] *= column[j];
    for (Index i = 0; i < p; ++i) problem.b[i] *= row[i];
    for (Index i = 0; i < shape_.rows; ++i)
      problem.h[i] = problem.present[i] > 0 ? min(problem.h[i] * row[p + i], splat<Pack>(kLargestSide)) : Pack{};
    const Pack c_norm = cost_norm(problem, Q_norm_);
    const Pack extent = max(largest<L>(problem.b, p), largest<L>(problem.h, shape_.rows));
    Pack zoom = max(splat<Pack>(1), normaliser(max(extent, Q_norm_ > 0 ? c_norm / Q_norm_ : Pack{})));
    const Pack least = max(largest<L>(problem.b, p), cones.outside(problem.h));
    zoom *= min(splat<Pack>(1), normaliser(least / kLargestViolation));
    const Pack gain = normaliser(max(Q_norm_, c_norm * zoom));
    unit = 1 / zoom;
    cost = gain * zoom * zoom;

    const Pack change = gain / std::exchange(gain_, gain);
    if (!kept) poison_ = problem.matrices.scale(column, row, problem.present, gain);
    if (kept && any(change != 1)) problem.matrices.scale_curvature(change);
    if (may_keep_) may_keep_ = !any((min(gain, zoom) < 1 / kReversible) | (max(gain, zoom) > kReversible));
    Pack poison = poison_, degree = {};
    L::for_each(0, problem.job.quadratic ? problem.job.n : 0,
                [&](Index j) { elements<L>(problem.diagonal)[j] = problem.matrices.diagonal(j); });
    for (Index j = 0; j < n; ++j) curvature_norm[j] *= change;
    for (Index j = 0; j < n; ++j) poison += 0 * (problem.c[j] *= gain * zoom);
    for (Index i = 0; i < p; ++i) poison += 0 * (problem.b[i] *= zoom);
    for (Index i = 0; i < shape_.rows; ++i) {
      poison += 0 * (problem.h[i] = problem.h[i] * zoom + (1 - problem.present[i]));
      degree += problem.present[i] * cones.linear[i];
    }
    for (Index i = 0; i < shape_.p + shape_.rows; ++i) inverse_row[i] = 1 / (row[i] *= zoom);
    problem.degree = L::sum(degree) + cones.degree;
    problem.least_size = max(splat<Pack>(1), least * zoom);
    problem.measure_sides();
    problem.measure_penalties();
    measure_floors(problem, Q_norm_ > 0 ? c_norm * zoom / Q_norm_ : Pack{});
    return L::sum(poison + unbounded_) == 0;
  }

  // `length` is about the distance to the objective's own minimum, or zero.
  void measure_floors(const Problem<L>& problem, Pack length) {
    const auto lower = [](Pack least, Pack value) { return value > 0 ? min(least, value) : least; };
    Pack side = lower(splat<Pack>(INFINITY), length), weakest = splat<Pack>(1);
    for (Index i = 0; i < shape_.p; ++i) side = lower(side, abs(problem.b[i]));
    for (Index i = 0; i < shape_.rows; ++i) side = lower(side, abs(problem.h[i]) * problem.present[i]);
    for (Index j = 0; j < shape_.n; ++j) weakest = lower(weakest, max(abs(problem.c[j]), problem.diagonal[j]));
    least_side = -L::greatest(-side), least_cost = -L::greatest(-weakest);
    const Pack one = splat<Pack>(1);
    objective_floor = min(max(cost, kFloat64.resolution * min(least_cost / kSmallCost, one)), one);
  }

  // The size of c, without an elastic problem's penalties unless they are all of the objective. Scaling by a large
  // penalty would push the other costs below every tolerance.
  Pack cost_norm(const Problem<L>& problem, Pack Q_norm) const {
    const Job& job = problem.job;
    if (job.slacks == 0) return largest<L>(problem.c, shape_.n);
    const Meeting meeting;
    Element own = {};
    for (Index j = 0; j < job.n - job.slacks; ++j) {
      const Element c = elements<L>(problem.c)[j];
      own = max(own, max(c, -c));
    }
    const Pack rest = own - Pack{}, whole = largest<L>(problem.c, shape_.n);
    return max(rest, Q_norm) > 0 ? max(rest, whole / kFloat64.largest_penalty) : whole;
  }

  JAXIPM_CALLED void measure_rows(const Problem<L>& problem) {
    problem.matrices.measure_rows(column, row);
    problem.cones.pool(row + shape_.p);
  }

  void normalise_rows(const Problem<L>& problem) {
    measure_rows(problem);
    for (Index i = 0; i < shape_.p + shape_.m; ++i) row[i] = normaliser(row[i]);
  }

  // Ruiz's iteration. Returns the norm of Q with its rows and columns scaled.
  Pack balance_columns(const Problem<L>& problem) {
    Pack curvature = {};
    for (int pass = 0;; ++pass) {
      norms_.clear();
      problem.matrices.measure_curvature(column, norms_);
      Pack Q_norm = {};
      for (Index j = 0; j < shape_.n; ++j) Q_norm = max(Q_norm, curvature_norm[j] = norms_[j] * column[j]);
      Q_norm = L::greatest(Q_norm);
      if (pass == 0) curvature = normaliser(Q_norm);
      if (pass == kRuizPasses) return Q_norm;
      for (Index j = 0; j < shape_.n; ++j) norms_[j] *= curvature;
      problem.matrices.measure_columns(row, norms_);
      Mask changed = {};
      for (Index j = 0; j < shape_.n; ++j) {
        norms_[j] *= column[j];
        changed |= (norms_[j] > 0) & (norms_[j] < kRuizBalanced);
      }
      if (!any(changed)) return Q_norm;
      for (Index j = 0; j < shape_.n; ++j)
        column[j] *= norms_[j] < kRuizBalanced ? normaliser(sqrt(norms_[j])) : splat<Pack>(1);
      normalise_rows(problem);
    }
  }

  const Shape<L> shape_;
  Vector<L> norms_;
  Vector<L> empty_;          // One for each row of G that is zero.
  Pack Q_norm_, gain_;       // The norm of Q, but for the objective's factor; and that factor.
  Pack poison_, unbounded_;  // Zero unless a matrix is not finite, or a curved cone's row is absent.
  bool may_keep_ = false;
  OnDemand<NaturalUnits<L>> natural_;
};

}  // namespace jaxipm::JAXIPM_ISA
