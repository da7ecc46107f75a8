// The solve, as in `jaxipm/_solver/pipeline.py` and `loop.py`, but that a dense QP first tries `dense/search.h`.
//
// Every decision is made lane by lane, and a lane that waits for the others is left exactly as it is. So a member's
// result does not depend on its neighbours.
#pragma once

#include <optional>

#include "dense/search.h"
#include "farkas.h"
#include "polish.h"
#include "smoothing.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Solver {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit Solver(const Job& job)
      : job_(job),
        problem_(job),
        scaling_(problem_.shape),
        system_(problem_),
        judge_(problem_, scaling_),
        interior_(problem_, system_, judge_),
        polisher_(problem_, system_, judge_),
        best_(problem_.shape) {
    if (job.warm.x.size > 0) warm_.emplace(problem_.shape);
    if (job.target.size > 0) smoother_.emplace(problem_, judge_, interior_), central_.emplace(problem_.shape);
  }

  void run(const Group<L>& group) {
    problem_.load(group);
    system_.reset();
    const Mask convex = convexify(), valid = scaling_.equilibrate(problem_);
    status_ = valid ? (convex ? constant(kMaxIter) : constant(kNonconvex)) : constant(kInvalidData);
    iterations_ = idle_ = Mask{};
    best_.clear();
    system_.reset();

    if (warm_) {
      problem_.load_point(group, job_.warm, *warm_);
      scaling_.scale(problem_, *warm_);
      problem_.cones.make_complementary(*warm_, Pack{});
      conclude(polisher_.polish(*warm_, warm_->z, best_, has(kMaxIter)), kSolved);
    }
    if constexpr (!L::kSparse) search();
    if (any(has(kMaxIter))) {
      attempt(has(kMaxIter), 1);
      for (int k = 1; k < kAttempts && problem_.cones; ++k) retry(std::pow(kShorter, k));
    }
    if (smoother_) smooth(group);
    store(group);
  }

 private:
  static constexpr int kPatience = 5, kRidges = 4, kAttempts = 3, kLongRun = 50;
  static constexpr T kShorter = 0.8;
  static constexpr T kFirstRidge = 0x1p-24, kRidgeGrowth = 8;
  static constexpr T kShortStep = 1e-6, kOvershoot = 1e-4;
  // The error that prompts a polish, and its fall before another.
  static constexpr T kFirstPolish = 2e-4, kNextPolish = 1e-3;

  static Mask constant(Index value) { return Mask{} + static_cast<Entry<Mask>>(value); }
  Mask has(Status status) const { return status_ == constant(status); }
  void conclude(Mask where, Status status) { status_ = where ? constant(status) : status_; }
  Mask may_step() const { return has(kMaxIter) & (iterations_ < constant(job_.max_iter)); }

  // Enlarges Q's diagonal by the least share that undoes rounding. Returns where Q is then convex.
  Mask convexify() {
    Pack& ridge = problem_.ridge = Pack{};
    if (!problem_.quadratic) return ~Mask{};
    Mask convex = system_.factors.is_convex(ridge);
    for (int k = 0; job_.rounding > 0 && k < kRidges && any(~convex); ++k) {
      ridge = convex ? ridge : max(kRidgeGrowth * ridge, splat<Pack>(kFirstRidge));
      convex = system_.factors.is_convex(ridge);
    }
    for (Index i = 0; i < job_.n; ++i) problem_.matrices.diagonal(i) *= 1 + L::element(ridge);
    return convex;
  }

  void search() {
    if (!Search<L>::suits(job_) || !any(may_step())) return;
    if (!search_) search_.emplace(problem_);
    const Mask found = search_->run(may_step());
    const Mask solved = polisher_.polish(search_->point, search_->point.z, best_, found, search_->sensitivity());
    conclude(solved, kSolved);
    iterations_ = solved ? search_->iterations : iterations_;
  }

  void attempt(Mask running, T pace) {
    interior_.pace = splat<Pack>(pace);
    interior_.start_cold(running);
    if (warm_) interior_.blend(*warm_);
    iterate_and_polish(running);
    take_certificates(running);
  }

  // A cone program that got stuck starts again with shorter steps, and with its cones widened by the data's rounding.
  void retry(T pace) {
    const Mask long_run = job_.rounding > 0 ? has(kMaxIter) & (iterations_ >= kLongRun) : Mask{};
    const Mask stuck = has(kStalled) | long_run;
    if (!any(stuck)) return;
    if (job_.rounding > 0) {
      const Pack* const widening = judge_.widening(best_.point.x);
      for (Index i = 0; i < problem_.shape.rows; ++i) problem_.h[i] += stuck ? widening[i] : Pack{};
    }
    conclude(stuck, kMaxIter);
    iterations_ = stuck ? Mask{} : iterations_, idle_ = Mask{};
    best_.assessment.error = stuck ? splat<Pack>(INFINITY) : best_.assessment.error;
    attempt(stuck, pace);
  }

  // A polish that fails is tried again from closer, and once more from beyond the tolerance.
  void iterate_and_polish(Mask running) {
    const Pack tol = splat<Pack>(job_.tol), last_goal = kOvershoot * tol;
    Pack goal = max(splat<Pack>(kFirstPolish), tol);
    while (any(running)) {
      iterate(running, goal);
      const Pack error = best_.assessment.error;
      const Mask wanted = running & ((error <= tol) | has(kStalled) | may_step());
      conclude(polisher_.polish(best_.point, interior_.indicator, best_, wanted), kSolved);
      goal = error > tol ? max(kNextPolish * error, tol) : last_goal;
      running &= may_step() & (error > last_goal);
    }
    conclude(best_.assessment.error <= tol, kSolved);
  }

  // Judges the iterate, once it has been made a certificate if it nearly was one.
  Assessment<L> assess(Mask wanted) {
    const Assessment<L> assessment = judge_.assess(interior_.point);
    if (problem_.cones || !any(wanted &= assessment.nearly_infeasible)) return assessment;
    if (!purifier_) purifier_.emplace(problem_, system_, judge_);
    purifier_->purify(interior_.point, assessment.margin, wanted);
    return judge_.assess(interior_.point);
  }

  // Steps until each lane has a verdict, or an error below `goal`.
  void iterate(Mask moving, Pack goal) {
    const T tol = job_.tol;
    Mask stepped = {};
    Pack length = {};
    while (true) {
      const Assessment<L> assessment = assess(moving);
      const Mask improved = moving & (assessment.error < best_.assessment.error), finite = is_finite(assessment.error);
      const Mask wasted = ~(length > kShortStep) | (~improved & (assessment.complementarity < tol));
      best_.copy(interior_.point, assessment, improved);
      idle_ = stepped ? (wasted ? idle_ + 1 : Mask{}) : idle_;
      conclude(moving & ((idle_ >= kPatience) | ~finite), kStalled);
      const Pack ray_tolerance = may_step() ? splat<Pack>(kPrecision.certificate) : splat<Pack>(kPrecision.last_ray);
      conclude(moving & finite & (assessment.ray_error <= ray_tolerance), kDualInfeasible);
      conclude(moving & finite & assessment.proves_infeasible, kPrimalInfeasible);
      margin_ = assessment.margin;
      stepped = moving &= may_step() & (assessment.error > goal);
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
    for (Index i = 0; i < out.all.size; ++i)
      out.x[i] = unbounded ? (i < shape.n ? last.x[i] / size : Pack{}) : out.x[i];
    for (Index i = 0; i < shape.p + shape.rows; ++i)
      out.y[i] = infeasible ? last.y[i] / margin_ * scaling_.cost : out.y[i];
    Pack& objective = best_.assessment.objective;
    objective = infeasible ? splat<Pack>(INFINITY) : unbounded ? splat<Pack>(-INFINITY) : objective;
  }

  void smooth(const Group<L>& group) {
    const Pack target = scaling_.cost * group.load_scalar(job_.target);
    const Mask wanted = has(kSolved) & (target > 0);
    if (job_.anchor.x.size == 0) return conclude(wanted & ~smoother_->centre(best_, target, wanted), kStalled);
    central_->point.copy(best_.point);
    smoother_->centre(*central_, target, wanted);
    scaling_.unscale(problem_, central_->point);
    problem_.store_point(group, job_.anchor, central_->point);
  }

  void store(const Group<L>& group) {
    const Mask screened = status_ >= constant(kNonconvex);
    const Pack filler = has(kInvalidData) ? splat<Pack>(NAN) : Pack{};
    Point<L>& point = best_.point;
    scaling_.unscale(problem_, point);
    for (Index i = 0; i < point.all.size; ++i) point.x[i] = screened ? filler : point.x[i];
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
  }

  const Job& job_;
  Problem<L> problem_;
  Scaling<L> scaling_;
  NewtonSystem<L> system_;
  Judge<L> judge_;
  Interior<L> interior_;
  Polisher<L> polisher_;
  std::optional<Smoother<L>> smoother_;
  std::optional<Search<L>> search_;
  std::optional<Purifier<L>> purifier_;
  Record<L> best_;
  std::optional<Record<L>> central_;
  std::optional<Point<L>> warm_;
  Mask status_, iterations_, idle_;
  Pack margin_;
};

}  // namespace jaxipm::JAXIPM_ISA
