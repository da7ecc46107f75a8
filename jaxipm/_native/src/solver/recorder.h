// The iterates, for `history` and `verbose`. Recording them changes no decision of the solver.
#pragma once

#include "problem/assessment.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Recorder {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  Recorder(const Problem<L>& problem, const Scaling<L>& scaling)
      : point(problem.shape),
        problem_(problem),
        job_(problem.job),
        scaling_(scaling),
        width_(kRecordedFigures + job_.records_points * point.all.size),
        latest_(job_.recorded * width_),
        kept_(latest_.size) {}

  // Where `wanted`, `point` is the scaled iterate after that many `iterations`, and is overwritten.
  JAXIPM_CALLED void add(const Assessment<L>& assessment, Pack step, Count iterations, Mask wanted) {
    scaling_.unscale(problem_, point);
    const Pack figures[kRecordedFigures] = {assessment.gap, assessment.primal_residual, assessment.dual_residual, step};
    for (std::int32_t k = 0; k < job_.recorded && any(wanted); ++k) {
      const Mask here = wanted & (iterations == Count{} + (k + 1));
      if (!any(here)) continue;
      const Packs row = latest_ + k * width_;
      for (Index i = 0; i < width_; ++i)
        row[i] = here ? (i < kRecordedFigures ? figures[i] : point.x[i - kRecordedFigures]) : row[i];
      wanted &= ~here;
    }
  }

  // The latest attempt is the one that the result comes from.
  void keep(Mask where) {
    for (Index i = 0; i < kept_.size; ++i) kept_[i] = where ? latest_[i] : kept_[i];
  }

  // Rows past a member's iterations hold nothing of use.
  JAXIPM_CALLED void store(const Group<L>& group) {
    for (Index k = 0; k < job_.recorded; ++k) {
      const ConstPacks row = kept_ + k * width_;
      for (Index i = 0; i < kRecordedFigures; ++i) group.store_scalar(job_.recorded_figure(k, i), row[i]);
      if (!job_.records_points) continue;
      for (Index i = 0; i < point.all.size; ++i) point.x[i] = row[kRecordedFigures + i];
      problem_.store_point(group, job_.recorded_point(k), point);
    }
  }

  Point<L> point;

 private:
  const Problem<L>& problem_;
  const Job& job_;
  const Scaling<L>& scaling_;
  const Index width_;
  Vector<L> latest_, kept_;
};

}  // namespace jaxipm::JAXIPM_ISA
