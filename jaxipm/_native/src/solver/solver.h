// The solve: scale, pivot or step, polish, smooth, and try again where that may help. A dense QP first tries the pivots
// of `methods/search.h`.
//
// Every decision is made lane by lane, and a lane that waits for the others is left exactly as it is. So a member's
// result does not depend on its neighbours.
#pragma once

#include "methods/search.h"
#include "problem/units.h"
#include "solver/duals.h"
#include "solver/farkas.h"
#include "solver/polish.h"
#include "solver/recorder.h"
#include "solver/smoothing.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Solver {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Solver(const Job& job)
      : job_(job),
        problem_(job),
        scaling_(problem_),
        search_(Search<L>::suits(job) ? kUsually : kNever, problem_),
        system_(problem_),
        judge_(problem_, scaling_),
        interior_(problem_, system_, judge_),
        refiner_(problem_, system_),
        polisher_(problem_, refiner_, judge_),
        best_(problem_.shape),
        warm_(job.warm_started ? kUsually : kNever, problem_.shape),
        smoother_(job.smoothed ? kUsually : kNever, problem_, judge_, interior_),
        central_(job.anchored ? kUsually : kNever, problem_.shape),
        duals_(kRarely, problem_, system_, refiner_),
        purifier_(kRarely, problem_, system_, judge_),
        units_(kRarely, problem_, scaling_),
        kept_(kRarely, problem_.shape),
        recorder_(job.recorded ? kUsually : kNever, problem_, scaling_) {}

  void run(const Group<L>& group) {
    if (units_.was_used()) units_->reset(), judge_.allowance.clear(), judge_.forgiven.clear();
    system_.careful = false, problem_.forgiveness = Pack{}, interior_.step_scale = splat<Pack>(1);
    objective_ = objective_margin_ = splat<Pack>(NAN), widened_ = Mask{}, may_refit_ = ~Mask{}, attempts_ = constant(1);
    const Mask valid = scaling_.load(problem_, group, [&] { system_.reset(), convex_ = convexify(); });
    status_ = valid ? (convex_ ? constant(kMaxIter) : constant(kNonconvex)) : constant(kInvalidData);
    attempt(group);
    Retry retry = diagnose(group, valid & convex_);
    unscale();
    if (job_.recorded) recorder_->keep(~Mask{});
    if (any(retry.wanted)) try_again(group, retry);
    store(group);
  }

 private:
  static constexpr int kDualChoices = 4;
  static constexpr T kRoughFarkas =
      1e-3;  // The relative residual from which duals may be projected onto a certificate.

  // What to change for another attempt.
  struct Retry {
    Mask wanted = {}, rescale = {}, forgive = {}, widen = {};
    Mask refit = {};      // Nothing changes but the variables' units, which come from the matrices.
    Mask to_polish = {};  // It counts only if it is polished, since the last one was a solution already.
  };

  // From one attempt to the next.
  struct Kept {
    explicit Kept(const Shape<L>& shape) : best(shape), anchor(shape), widening(shape.rows) {}
    Record<L> best;
    Point<L> anchor;
    Vector<L> widening;
  };

  struct NoSearch {
    explicit NoSearch(const Problem<L>&) {}
  };

  static Count constant(std::int32_t value) { return Count{} + value; }
  Mask has(Status status) const { return status_ == constant(status); }
  void conclude(Mask where, Status status) { status_ = where ? constant(status) : status_; }
  Mask may_step() const { return has(kMaxIter) & (iterations_ < constant(job_.max_iter)); }

  // Enlarges Q's diagonal by the least fraction that undoes rounding. Returns where Q is then convex.
  JAXIPM_CALLED Mask convexify() {
    Pack& ridge = problem_.ridge = Pack{};
    if (!problem_.job.quadratic) return ~Mask{};
    Mask convex = system_.factors.is_convex(ridge);
    for (int k = 0; job_.rounding > 0 && k < kRidges && any(~convex); ++k) {
      ridge = convex ? ridge : max(kRidgeGrowth * ridge, splat<Pack>(kFirstRidge));
      convex = system_.factors.is_convex(ridge);
    }
    L::for_each(0, job_.n, [&](Index i) { problem_.matrices.diagonal(i) *= 1 + L::element(ridge); });
    return convex;
  }

  // Solves the lanes whose status is `kMaxIter`, from the start.
  JAXIPM_CALLED void attempt(const Group<L>& group) {
    const Mask running = has(kMaxIter);
    iterations_ = Count{}, conflict_ = unpolished_ = ambiguous_ = Mask{};
    best_.clear();
    system_.reset();
    if (job_.warm_started) {
      problem_.load_point(group, job_.warm, *warm_);
      scaling_.scale(problem_, *warm_);
      problem_.cones.weigh(*warm_), problem_.cones.make_complementary(*warm_, Pack{});
      conclude(polisher_.polish(*warm_, warm_->z, best_, running), kSolved);
    }
    if constexpr (!L::kSparse) search();
    if (const Mask left = has(kMaxIter); any(left)) {
      interior_.start_cold(left);
      if (job_.warm_started) interior_.blend(*warm_);
      iterate_and_polish(left);
      take_certificates(left);
    }
    if (problem_.cones) choose_duals(running & has(kSolved));
  }

  // The polish may undo part of a choice where rows are only nearly dependent, so it is made again.
  void choose_duals(Mask wanted) {
    for (int k = 0; k < kDualChoices && any(wanted); ++k) {
      const Mask moved = duals_->maximise_curvature(best_.point, wanted, unpolished_);
      ambiguous_ = wanted ? (any(moved) ? moved & duals_->are_valid(best_.point) : moved) : ambiguous_;
      wanted = polisher_.polish(duals_->point, duals_->point.z, best_, moved, {}, kFloat64.tol);
      unpolished_ &= ~wanted;
    }
  }

  void search() {
    if (!Search<L>::suits(job_) || !any(may_step())) return;
    const Mask found = search_->run(may_step(), scaling_.version, [&](Mask where) {
      if (!job_.recorded) return;
      search_->show(recorder_->point);
      recorder_->add(judge_.assess(recorder_->point), splat<Pack>(1), search_->iterations, where);
    });
    const Mask solved = polisher_.polish(search_->point, search_->point.z, best_, found, search_->sensitivity());
    conclude(solved, kSolved);
    iterations_ = solved ? search_->iterations : iterations_;
  }

  // Smooths the attempt's result, and decides where and how to try again.
  JAXIPM_CALLED Retry diagnose(const Group<L>& group, Mask tried) {
    const Mask failed = tried & (has(kStalled) | (has(kMaxIter) & (iterations_ >= kLongRun)));
    const Mask unpolished = tried & has(kSolved) & unpolished_;
    Retry next;
    Mask unbalanced = {}, large = {}, rounded = {};
    if (any(failed) || problem_.cones) {
      const auto [rescale, for_cones] = find_better_units(tried, failed);
      next.rescale = rescale, unbalanced = for_cones;
    }
    if (job_.smoothed) smooth(group, tried);
    if (job_.rounding > 0) {
      const Mask strict = tried & (problem_.forgiveness == 0) & (status_ <= constant(kStalled));
      large = strict & ~unbalanced & has_large_duals();
      rounded = (strict & conflict_) | (any(large) ? duals_->come_from_rounding(smoothed_point(), large) : large);
      next.rescale &= unbalanced | ~rounded;
      next.forgive = rounded | (strict & failed & ((attempts_ > constant(1)) | ~next.rescale));
    }
    if (problem_.cones) next.widen = failed & ~unbalanced & (interior_.step_scale > kLeastStepScale);
    next.wanted = (attempts_ < constant(kAttempts + extra_attempts())) & (next.rescale | next.forgive | next.widen);
    const Mask early = attempts_ <= constant(extra_attempts()), repeated = early & failed;
    next.wanted |= repeated, next.rescale &= ~repeated, next.widen &= ~early;
    const Mask rough = ((failed | unpolished) & ~rounded) | unbalanced;
    refit_first(next, (rough | large | rounded) & ~repeated, rough);
    may_refit_ = (may_refit_ & repeated) | next.forgive;  // Only a forgiven point may show the active rows.
    return next;
  }

  // Any other change might only make up for poor units, in which rounding cannot be told from a small singular value.
  void refit_first(Retry& next, Mask wanted, Mask may_grow) {
    if (job_.keeps_units || !any(wanted &= may_refit_)) return;
    next.refit = units_->refit(best_.point, wanted, may_grow, splat<Pack>(kWorthChanging));
    next.to_polish = next.refit & has(kSolved) & unpolished_ & ~next.wanted;
    next.wanted |= next.refit, next.rescale &= ~next.refit, next.forgive &= ~next.refit, next.widen &= ~next.refit;
  }

  Mask is_first_attempt() const { return attempts_ <= constant(1 + extra_attempts()); }

  // A failure is first tried again with nothing changed but the factors, if there are more accurate ones.
  int extra_attempts() const { return system_.can_be_careful(); }

  // Returns where other units may help, and where that is because a cone is unbalanced. Withdraws any solution that an
  // unbalanced cone may have let through.
  std::pair<Mask, Mask> find_better_units(Mask tried, Mask failed) {
    // If the solution is far away, the best point may be the start. The last iterate then shows its units better.
    const Mask far = failed & ~conflict_ & ~(best_.assessment.error <= std::sqrt(job_.tol));
    if (problem_.cones) interior_.point.copy(best_.point, ~(far & interior_.point.is_finite()));
    const auto gain = units_->propose(problem_.cones ? interior_.point : best_.point, has(kSolved) & ~unpolished_);
    const Mask uneven = is_first_attempt() & (gain.columns > kUnevenSizes), solved = tried & has(kSolved);
    Mask unbalanced = gain.cones > 1;
    const Pack hidden = problem_.cones && any(unbalanced) ? units_->hidden_error(best_.point, gain) : Pack{};
    const Mask withdrawn = solved & (hidden > kHiddenError * job_.tol);
    // In an unbalanced cone, independent rows may look dependent, and so the duals ambiguous.
    unbalanced &= failed | withdrawn |
                  (solved & (unpolished_ | ambiguous_ | (gain.symmetric * best_.assessment.error > job_.tol)));
    conclude(withdrawn, kStalled);
    if (problem_.cones) compare_objectives(tried, hidden);
    return {unbalanced | (failed & uneven), unbalanced};
  }

  // If the optimum is not attained, each change of units lets x run further, until any violation is small beside it. So
  // a solution must have the objective of the first attempt that came near one.
  void compare_objectives(Mask tried, Pack hidden) {
    const T near = std::sqrt(job_.tol);
    const Pack objective = best_.assessment.objective;
    conclude(tried & has(kSolved) & ~widened_ & (abs(objective - objective_) > objective_margin_), kStalled);
    const Mask first = tried & ~is_finite(objective_) & (best_.assessment.error <= near) & (hidden <= near);
    objective_ = first ? objective : objective_;
    const Pack size = max(abs(objective), scaling_.objective_floor / scaling_.cost);
    objective_margin_ = first ? kObjectiveAgreement * near * size : objective_margin_;
  }

  const Point<L>& smoothed_point() { return job_.anchored ? central_->point : best_.point; }

  // The first sign holds at rest too, and the second in any units.
  Mask has_large_duals() {
    const Point<L>& point = smoothed_point();
    const Pack size = max(largest<L>(point.y, problem_.shape.p), problem_.largest_dual(point.z));
    Pack support = {}, terms = {};
    for (Index i = 0; i < problem_.shape.p; ++i) support += abs(problem_.b[i] * point.y[i]);
    for (Index j = 0; j < problem_.shape.n; ++j)
      terms += abs(point.x[j]) * (abs(problem_.c[j]) + problem_.diagonal[j] * abs(point.x[j]));
    return (size > kLargeDuals * max(largest<L>(problem_.c, problem_.shape.n), best_.assessment.dual_scale)) |
           (L::sum(support) > kLargeSupport * max(L::sum(terms), scaling_.objective_floor));
  }

  // The first attempt's result stands, unless a later one has a verdict.
  JAXIPM_CALLED void try_again(const Group<L>& group, Retry retry) {
    Count status = status_, iterations = iterations_;
    Mask ambiguous = ambiguous_;
    const auto keep = [&](Mask where) {
      kept_->best.copy(best_.point, best_.assessment, where);
      if (job_.anchored) kept_->anchor.copy(central_->point, where);
      if (job_.recorded) recorder_->keep(where);
      status = where ? status_ : status, iterations = where ? iterations_ : iterations;
      ambiguous = where ? ambiguous_ : ambiguous;
    };
    keep(~Mask{});
    system_.careful = true;
    while (any(retry.wanted)) {
      attempts_ = retry.refit ? attempts_ : attempts_ + 1;
      units_->adopt(group, retry.rescale, [&] { convexify(); });
      problem_.forgiveness = retry.forgive ? splat<Pack>(job_.rounding) : problem_.forgiveness;
      interior_.step_scale *= retry.widen ? splat<Pack>(kShorterSteps) : splat<Pack>(1);
      widened_ = retry.widen & (problem_.forgiveness > 0);
      if (problem_.cones && any(widened_)) widen(widened_);
      status_ = retry.wanted ? constant(kMaxIter) : constant(kInvalidData);
      attempt(group);
      const Mask tried = retry.wanted & ~(retry.to_polish & (unpolished_ | ~has(kSolved)));
      retry = diagnose(group, tried);
      if (problem_.cones && any(widened_)) report_as_given(widened_ & has(kSolved));
      unscale();
      keep(tried & ~has(kStalled) & ~has(kMaxIter));
    }
    best_.copy(kept_->best.point, kept_->best.assessment, ~Mask{});
    if (job_.anchored) central_->point.copy(kept_->anchor);
    status_ = status, iterations_ = iterations, ambiguous_ = ambiguous;
  }

  void widen(Mask where) {
    const Packs x = interior_.point.x;
    for (Index j = 0; j < problem_.shape.n; ++j)
      x[j] = units_->given_x()[j] * scaling_.inverse_column[j] / scaling_.unit;
    const ConstPacks widening = judge_.widening(x);
    for (Index i = 0; i < problem_.shape.rows; ++i) problem_.h[i] += kept_->widening[i] = where ? widening[i] : Pack{};
  }

  void report_as_given(Mask where) {
    for (Index i = 0; i < problem_.shape.rows; ++i) problem_.h[i] -= kept_->widening[i];
    best_.assessment.copy(judge_.assess(best_.point), where);
  }

  // A polish that fails is tried again from closer, until the steps gain no more. The first is prompted by the
  // normwise error, which is cheaper. From then on the iterates are judged componentwise too.
  void iterate_and_polish(Mask running) {
    const Pack tol = splat<Pack>(job_.tol), last_goal = kLastGoal * tol;
    Pack goal = max(splat<Pack>(kFirstPolish), tol), polished = splat<Pack>(INFINITY);
    idle_ = Count{}, margin_ = Pack{};
    for (bool first = true; any(running); first = false) {
      iterate(running, goal, !first);
      const Mask near = (best_.assessment.error <= tol) | has(kStalled) | may_step();
      const Mask exact = polisher_.polish(best_.point, interior_.indicator, best_,
                                          running & near & (best_.assessment.rank < polished));
      conclude(exact, kSolved);
      unpolished_ = running ? ~exact : unpolished_;
      conflict_ |= polisher_.disagreeing & (problem_.forgiveness == 0);
      conclude(conflict_ & running & has(kMaxIter), kStalled);
      if (const Mask left = running & (has(kMaxIter) | has(kStalled)); first && any(left)) {
        Assessment<L> assessment = judge_.assess(best_.point);
        judge_.add_componentwise(best_.point, assessment);
        best_.assessment.copy(assessment, left);
      }
      polished = best_.assessment.rank;
      goal = max(kNextPolish * polished, last_goal);
      running &= may_step() & (polished > last_goal);
    }
    conclude(best_.assessment.error <= tol, kSolved);
    if (!problem_.cones) polisher_.snap(best_, unpolished_ & has(kSolved));
  }

  // Judges the iterate, once it has been made a certificate if it nearly was one.
  Assessment<L> assess(Mask wanted) {
    const Assessment<L> assessment = judge_.assess(interior_.point);
    // Duals that are far from a certificate usually get closer by themselves, so they are projected only if their
    // margin has stopped growing.
    const Mask slow = assessment.margin < 2 * margin_;
    wanted &= assessment.farkas_error <= (slow ? splat<Pack>(kRoughFarkas) : splat<Pack>(kSupport));
    if (problem_.cones || !any(wanted)) return assessment;
    purifier_->purify(interior_.point, assessment.margin, wanted);
    return judge_.assess(interior_.point);
  }

  // Steps until each lane has a verdict, or an error below `goal`.
  JAXIPM_CALLED void iterate(Mask moving, Pack goal, bool componentwise) {
    const T tol = job_.tol;
    Mask stepped = {};
    Pack length = {}, last_gap = splat<Pack>(INFINITY);
    while (true) {
      Assessment<L> assessment = assess(moving);
      if (job_.recorded)
        recorder_->point.copy(interior_.point), recorder_->add(assessment, length, iterations_, stepped);
      Mask closed = assessment.complementarity < tol;
      if (componentwise) {
        judge_.add_componentwise(interior_.point, assessment);
        closed &= (assessment.own_complementarity < kLastGoal * tol) |
                  (assessment.gap > T(0.5) * std::exchange(last_gap, assessment.gap));
      }
      const Mask improved = moving & (assessment.rank < best_.assessment.rank), finite = is_finite(assessment.error);
      const Mask wasted = ~(length > kShortStep) | (~improved & closed);
      best_.copy(interior_.point, assessment, improved);
      idle_ = stepped ? (wasted ? idle_ + 1 : Count{}) : idle_;
      const Count patience = best_.assessment.error <= tol ? constant(kLastPatience) : constant(kPatience);
      conflict_ |= moving & assessment.rounded_conflict & (problem_.forgiveness == 0);
      conclude(moving & ((idle_ >= patience) | ~finite | conflict_), kStalled);
      const Pack ray_tolerance = may_step() ? splat<Pack>(kFloat64.certificate) : splat<Pack>(kFloat64.last_ray);
      conclude(moving & finite & (assessment.ray_error <= ray_tolerance), kDualInfeasible);
      conclude(moving & finite & assessment.proves_infeasible, kPrimalInfeasible);
      margin_ = moving ? assessment.margin : margin_;
      stepped = moving &= may_step() & (assessment.rank > goal);
      if (!any(moving)) return;
      length = interior_.predict_and_correct(assessment.dual_scale, moving);
      iterations_ = moving ? iterations_ + 1 : iterations_;
    }
  }

  // Normalises each certificate so that, in the user's units, b'y + h'z = -1 or the ray's largest entry is one.
  void take_certificates(Mask where) {
    const Mask infeasible = where & has(kPrimalInfeasible), unbounded = where & has(kDualInfeasible);
    if (!any(infeasible | unbounded)) return;
    const Shape<L> shape = problem_.shape;
    const Point<L>&last = interior_.point, &out = best_.point;
    Pack size = {};
    for (Index j = 0; j < shape.n; ++j) size = max(size, abs(last.x[j]) * scaling_.column[j]);
    size = L::greatest(size) * scaling_.unit;
    for (Index i = 0; i < shape.point; ++i) out.x[i] = unbounded ? (i < shape.n ? last.x[i] / size : Pack{}) : out.x[i];
    for (Index i = 0; i < shape.p + shape.rows; ++i)
      out.y[i] = infeasible ? last.y[i] / margin_ * scaling_.cost : out.y[i];
    Pack& objective = best_.assessment.objective;
    objective = infeasible ? splat<Pack>(INFINITY) : unbounded ? splat<Pack>(-INFINITY) : objective;
  }

  void smooth(const Group<L>& group, Mask tried) {
    const Pack target = scaling_.cost * group.load_scalar(job_.target);
    const Mask wanted = tried & has(kSolved) & (target > 0);
    if (job_.anchored) central_->point.copy(best_.point);
    const Mask failed = wanted & ~smoother_->centre(job_.anchored ? *central_ : best_, target, wanted);
    conflict_ |= failed;
    if (!job_.anchored) conclude(failed, kStalled);
  }

  void unscale() {
    scaling_.unscale(problem_, best_.point);
    if (job_.anchored) scaling_.unscale(problem_, central_->point);
  }

  void store(const Group<L>& group) {
    const Mask screened = status_ >= constant(kNonconvex);
    const Pack filler = has(kInvalidData) ? splat<Pack>(NAN) : Pack{};
    Point<L>& point = best_.point;
    for (Index i = 0; i < problem_.shape.point; ++i) point.x[i] = screened ? filler : point.x[i];
    if (job_.anchored) problem_.store_point(group, job_.anchor, central_->point);
    problem_.store_point(group, job_.out, point);
    const auto store_figure = [&](const Array& array, Pack value) {
      group.store_scalar(array, screened ? filler : value);
    };
    store_figure(job_.objective, best_.assessment.objective);
    store_figure(job_.primal_residual, best_.assessment.primal_residual);
    store_figure(job_.dual_residual, best_.assessment.dual_residual);
    store_figure(job_.gap, best_.assessment.gap);
    group.store_count(job_.status, status_);
    group.store_count(job_.iterations, iterations_);
    group.store_count(job_.ambiguous, ambiguous_ ? constant(1) : constant(0));
    if (job_.recorded) recorder_->store(group);
  }

  const Job& job_;
  Problem<L> problem_;
  Scaling<L> scaling_;
  OnDemand<std::conditional_t<L::kSparse, NoSearch, Search<L>>> search_;
  NewtonSystem<L> system_;
  Judge<L> judge_;
  Interior<L> interior_;
  Refiner<L> refiner_;
  Polisher<L> polisher_;
  Record<L> best_;
  OnDemand<Point<L>> warm_;
  OnDemand<Smoother<L>> smoother_;
  OnDemand<Record<L>> central_;
  OnDemand<Duals<L>> duals_;
  OnDemand<Purifier<L>> purifier_;
  OnDemand<Units<L>> units_;
  OnDemand<Kept> kept_;
  OnDemand<Recorder<L>> recorder_;
  Count status_, iterations_, idle_;
  Count attempts_;  // A refit does not count.
  Mask convex_, conflict_, unpolished_, widened_, may_refit_;
  Mask ambiguous_;  // Where other valid duals would give another derivative.
  Pack margin_, objective_, objective_margin_;
};

}  // namespace jaxipm::JAXIPM_ISA
