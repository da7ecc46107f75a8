// Units that suit a point, as in `jaxipm/_problem/units.py`: each variable is of order one, and each cone balanced.
#pragma once

#include "problem/newton_units.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Units {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Units(Problem<L>& problem, Scaling<L>& scaling)
      : problem_(problem),
        scaling_(scaling),
        shape_(problem.shape),
        x_(shape_.n),
        proposed_(shape_.n),
        sizes_(shape_.rows),
        next_stretch_(problem.cones.stretch.size),
        work_(shape_),
        newton_(problem, scaling) {
    reset();
  }

  // The ratios that new units would remove: among the variables, within any cone, and within a symmetric cone.
  struct Gain {
    Pack columns, cones, symmetric;
  };

  void reset() {
    problem_.cones.stretch.fill(1);
    problem_.cones.stretched = false;
  }

  // For where the present units may be to blame: natural ones if the matrices show them, and else, if it `may_grow`,
  // the Newton units of a scaled point. Returns where `adopt` will then change them.
  Mask refit(const Point<L>& point, Mask wanted, Mask may_grow, Pack worthwhile, ConstPacks shares = nullptr) {
    // Beside faint entries a fit may only seem sound. But with rounded data, needless growth hides dependent rows.
    const Mask trusted = problem_.job.rounding > 0 ? wanted : wanted & ~scaling_.faint;
    const auto [sound, changed] = scaling_.propose_natural_units(trusted, worthwhile);
    may_grow &= wanted & ~(problem_.cones ? changed : sound);  // The matrices do not show a cone's curvature.
    return any(may_grow) ? changed | newton_.propose(point, shares, may_grow, worthwhile) : changed;
  }

  // Plans the units for a scaled point, which may be an `exact` solution. `adopt` must follow.
  JAXIPM_CALLED Gain propose(const Point<L>& point, Mask exact) {
    const Pack size = largest<L>(point.x, shape_.n), side = min(scaling_.least_side, max(size, splat<Pack>(1)));
    const Pack least = max(min(side, size), kLeastVariable * side);  // A smaller variable may as well be zero.
    const Pack others =
        size > max(kLeastVariable * side, splat<Pack>(kFloat64.exact)) ? min(size, splat<Pack>(1)) : splat<Pack>(1);
    const Pack duals = max(splat<Pack>(1), largest<L>(point.z, shape_.m));
    const Pack floor = exact ? max(least, others / duals) : least;
    Pack widest = {}, narrowest = splat<Pack>(INFINITY);
    work_.all.clear();
    L::for_each(0, problem_.job.n, [&](Index j) {
      const T probe = irregular(j);
      elements<L>(work_.x)[j] = L::element(floor) * (probe + (probe < 0 ? -1 : 1)) / 2;
    });
    for (Index j = 0; j < shape_.n; ++j) {
      const Pack own = max(abs(point.x[j]), floor);
      const Pack to_given = scaling_.unit * scaling_.column[j];
      widest = max(widest, own), narrowest = work_.x[j] != 0 ? min(narrowest, own) : narrowest;
      x_[j] = to_given * point.x[j], proposed_[j] = to_given * own;
    }
    const Gain gain = {L::greatest(widest) / -L::greatest(-narrowest), splat<Pack>(1), splat<Pack>(1)};
    if (!problem_.cones) return gain;
    next_stretch_.copy(problem_.cones.stretch);
    problem_.apply_rows(work_.x, sizes_);
    for (Index j = 0; j < shape_.n; ++j)
      work_.x[j] *= kCancelledSide * min(abs(point.x[j]), problem_.least_size) / floor;
    problem_.apply_rows(work_.x, work_.z);
    const auto [cones, symmetric] = problem_.cones.balance(point.s, sizes_, work_.z, least / floor);
    for (Index i = 0; i < next_stretch_.size; ++i)
      next_stretch_[i] = std::exchange(problem_.cones.stretch[i], next_stretch_[i]);
    return {gain.columns, cones, symmetric};
  }

  // The error that the test of optimality may have missed at the point of the last proposal. A symmetric cone's rows
  // were all measured against its largest, so they are measured again once balanced. The error is infinite if
  // unbalanced cones make the whole objective tiny.
  Pack hidden_error(const Point<L>& point, const Gain& gain) {
    Pack terms = {};
    for (Index j = 0; j < shape_.n; ++j) {
      const Pack x = abs(point.x[j]);
      terms += x * (abs(problem_.c[j]) + problem_.diagonal[j] * x);
    }
    terms = L::sum(terms);
    const Pack usual = scaling_.least_cost * largest<L>(point.x, shape_.n);
    const Mask small = (terms > 0) & (terms < min(kSmallObjective * usual, scaling_.objective_floor));
    problem_.apply_rows(point.x, work_.z);
    for (Index i = 0; i < shape_.rows; ++i) work_.z[i] += point.s[i] - problem_.h[i];
    const Pack balanced = problem_.cones.symmetric_error(work_.z, next_stretch_, sizes_);
    const Pack in_rows = gain.symmetric > 1 ? max(balanced, 16 * kEps * gain.symmetric) : Pack{};
    return (gain.cones > 1) & small ? splat<Pack>(INFINITY) : in_rows;
  }

  // Loads and scales the problem again, in the proposed units where they are `wanted`, and elsewhere as before.
  // `prepare` is called on the loaded data.
  template <class Prepare>
  void adopt(const Group<L>& group, Mask wanted, Prepare prepare) {
    Cones<L>& cones = problem_.cones;
    problem_.load(group);
    prepare();
    if (cones) {
      for (Index i = 0; i < next_stretch_.size; ++i) cones.stretch[i] = wanted ? next_stretch_[i] : cones.stretch[i];
      cones.stretched = true;
      problem_.matrices.stretch(cones), cones.map(kSlackIn, problem_.h);
      shrink_to_cones();
    }
    for (Index j = 0; j < shape_.n; ++j) scaling_.first[j] = wanted ? 1 / normaliser(proposed_[j]) : scaling_.first[j];
    scaling_.rescale(problem_);
  }

  ConstPacks given_x() const { return x_; }

 private:
  // A cone may hold a variable far below the floor, as t >= x^3 does t. So this limits each column's factor, until none
  // of its terms exceeds its cone's size.
  void shrink_to_cones() {
    const Cones<L>& cones = problem_.cones;
    problem_.apply_magnitudes(x_, work_);
    for (Index i = 0; i < shape_.rows; ++i)
      work_.z[i] = max(work_.z[i] + abs(problem_.h[i]), sizes_[i] * scaling_.inverse_row[shape_.p + i]);
    cones.pool(work_.z);
    for (Index i = 0; i < shape_.rows; ++i)
      work_.z[i] = (cones.linear[i] == 0) & (work_.z[i] > 0) ? 1 / work_.z[i] : Pack{};
    for (Index j = 0; j < shape_.n + shape_.p; ++j) work_.x[j] = Pack{};
    problem_.matrices.measure_columns(work_.y, work_.x);
    for (Index j = 0; j < shape_.n; ++j) proposed_[j] = min(proposed_[j], 1 / work_.x[j]);
  }

  Problem<L>& problem_;
  Scaling<L>& scaling_;
  const Shape<L> shape_;
  Vector<L> x_, proposed_;  // In the user's units: the point, and the columns' factors.
  Vector<L> sizes_, next_stretch_;
  Point<L> work_;
  NewtonUnits<L> newton_;
};

}  // namespace jaxipm::JAXIPM_ISA
