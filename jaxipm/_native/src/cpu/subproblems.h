// Copies of a dense job's members that have only some of the rows of G, as a job of their own.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "cpu/runner.h"
#include "storage.h"

namespace jaxipm::JAXIPM_ISA {

using Rows = std::vector<std::int32_t>;

// Calls `body` with one member's entries of an array, in the type that they are stored in.
template <class Body>
JAXIPM_INLINE void with_entries(const Job& job, const Array& array, Index member, Body body) {
  const Index first = job.offset(array, member);
  array.is_double ? body(static_cast<double*>(array.data) + first) : body(static_cast<float*>(array.data) + first);
}

class Subproblems {
 public:
  // Each has room for `capacity` rows. Those that it does not use are absent.
  Subproblems(const Job& whole, Index capacity) : whole_(whole), job_(whole) {
    const Index k = whole.columns;
    const bool is_elastic = whole.slacks > 0 && capacity > 0, is_floored = whole.lower && whole.first_floored == 0;
    job_.m = capacity, job_.slacks = is_elastic * capacity, job_.n = k + job_.slacks;
    job_.lower = is_elastic || is_floored, job_.first_floored = is_elastic * whole.first_floored;
    job_.rank = 1, job_.batch[0] = job_.members = Across::kProblems;
    bounds_ = (is_floored + whole.upper) * k;

    for (const auto array : kCommon)
      job_.*array = (whole.*array).axes ? allocate((whole.*array).size) : shared(whole.*array);
    job_.G = allocate(capacity * k), job_.h = allocate(capacity + bounds_), job_.penalty = allocate(job_.slacks);
    if (capacity == 0) job_.G.axes = 0, job_.warm_started = false;
    job_.out = allocate_point();
    if (whole.task == Job::kSolve) {
      if (job_.warm_started) job_.warm = allocate_point();
      for (const auto array : kFigures) job_.*array = allocate(1);
      for (const auto array : kCounts) job_.*array = allocate(1);
      const Index point = job_.n + job_.p + 2 * job_.out.z.size;
      job_.history = allocate(job_.recorded * (kRecordedFigures + job_.records_points * point));
    } else {
      job_.rhs = allocate_point();
      job_.x = allocate(job_.n), job_.z = allocate(job_.out.z.size), job_.s = allocate(job_.out.z.size);
    }
    runner_ = make_runner(job_, whole.members);
  }
  Subproblems(const Subproblems&) = delete;

  Index lanes() const { return runner_->lanes; }

  void take(Index lane, Index member, const Rows& rows) {
    const Index k = job_.columns, count = rows.size(), m = job_.m;
    for (const auto array : kCommon) {
      if ((job_.*array).axes)
        gather(whole_.*array, member, job_.*array, lane, [&](auto copy) { copy(0, 0, (job_.*array).size); });
    }
    std::fill_n(entries(job_.G, lane) + count * k, (m - count) * k, 0);
    std::fill_n(entries(job_.h, lane) + count, m - count, INFINITY);
    gather(whole_.G, member, job_.G, lane, [&](auto copy) {
      for (Index r = 0; r < count; ++r) copy(r * k, rows[r] * k, k);
    });
    gather(whole_.h, member, job_.h, lane, [&](auto copy) { each_row(rows, 0, 0, copy), copy(m, whole_.m, bounds_); });
    if (job_.slacks > 0) {
      std::fill_n(entries(job_.penalty, lane), m, 0);
      gather(whole_.penalty, member, job_.penalty, lane, [&](auto copy) { each_row(rows, 0, 0, copy); });
    }

    const auto take_part = [&](const Array& from, const Array& to, auto places) {
      std::fill_n(entries(to, lane), to.size, 0);
      gather(from, member, to, lane, places);
    };
    if (whole_.task == Job::kNewton) {
      for_parts(whole_.rhs, job_.rhs, rows, take_part);
      for_parts({whole_.x, {}, whole_.z, whole_.s}, {job_.x, {}, job_.z, job_.s}, rows, take_part);
    } else if (job_.warm_started) {
      for_parts(whole_.warm, job_.warm, rows, take_part);
    }
  }

  void run(Index count) {
    Index lanes[Across::kProblems];
    std::iota(lanes, lanes + Across::kProblems, 0);
    runner_->run(lanes, count);
  }

  bool is_solved(Index lane) const { return static_cast<std::int32_t*>(job_.status.data)[lane] == kSolved; }
  const double* x(Index lane) const { return entries(job_.out.x, lane); }
  const double* z(Index lane) const { return entries(job_.out.z, lane); }

  // Writes a result in its places among the member's. The other rows' are left as they are.
  void give_back(Index lane, Index member, const Rows& rows) const {
    const auto give = [&](const Array& to, const Array& from, auto places) {
      const double* const source = entries(from, lane);
      with_entries(whole_, to, member, [&](auto* out) {
        places([&](Index own, Index place, Index length) {
          for (Index j = 0; j < length; ++j) out[place + j] = source[own + j];
        });
      });
    };
    for_parts(whole_.out, job_.out, rows, give);
    if (whole_.task != Job::kSolve) return;
    for (const auto array : kFigures) give(whole_.*array, job_.*array, [](auto copy) { copy(0, 0, 1); });
    for (const auto array : kCounts) {
      static_cast<std::int32_t*>((whole_.*array).data)[member] = static_cast<std::int32_t*>((job_.*array).data)[lane];
    }
    if (!job_.recorded) return;
    with_entries(whole_, whole_.history, member, [&](auto* out) { std::fill_n(out, whole_.history.size, 0); });
    for (Index k = 0; k < job_.recorded; ++k) {
      give(whole_.recorded_figure(k, 0), job_.recorded_figure(k, 0), [](auto copy) { copy(0, 0, kRecordedFigures); });
      if (job_.records_points) for_parts(whole_.recorded_point(k), job_.recorded_point(k), rows, give);
    }
  }

 private:
  static constexpr Array Job::* kCommon[] = {&Job::Q, &Job::c, &Job::A, &Job::b};
  static constexpr Array Job::* kFigures[] = {&Job::objective, &Job::primal_residual, &Job::dual_residual, &Job::gap};
  static constexpr Array Job::* kCounts[] = {&Job::status, &Job::iterations, &Job::ambiguous};

  static Array allocate(Index size) { return {Arena::allocate(size), size, 1, true, true}; }  // A pack for each entry.
  static Array shared(Array array) { return array.complete = false, array; }
  static double* entries(const Array& array, Index lane) {
    return static_cast<double*>(array.data) + lane * array.size;
  }

  PointArrays allocate_point() const {
    const Index rows = job_.m + (job_.lower + job_.upper) * job_.n;
    return {allocate(job_.n), allocate(job_.p), allocate(rows), allocate(rows)};
  }

  // `places(copy)` calls `copy(place in the subproblem, place in the member, length)` for each stretch of entries.
  template <class Places>
  JAXIPM_INLINE void gather(const Array& from, Index member, const Array& to, Index lane, Places places) const {
    double* const out = entries(to, lane);
    with_entries(whole_, from, member, [&](const auto* source) {
      places([&](Index own, Index place, Index length) {
        for (Index j = 0; j < length; ++j) out[own + j] = source[place + j];
      });
    });
  }

  template <class Copy>
  static JAXIPM_INLINE void each_row(const Rows& rows, Index own, Index place, Copy copy) {
    for (const Index row : rows) copy(own++, place + row, 1);
  }

  // Calls `visit(the member's array, the subproblem's, their places)` for each part of a point, which may lack y.
  template <class Visit>
  void for_parts(const PointArrays& whole, const PointArrays& own, const Rows& rows, Visit visit) const {
    const auto variables = [&](auto copy, Index own, Index place) {
      copy(own, place, job_.columns);
      if (job_.slacks > 0) each_row(rows, own + job_.columns, place + job_.columns, copy);
    };
    const auto inequalities = [&](auto copy) {
      each_row(rows, 0, 0, copy);
      if (job_.lower) variables(copy, job_.m, whole_.m);
      if (job_.upper) copy(job_.m + job_.lower * job_.n, whole_.m + whole_.lower * whole_.n, job_.columns);
    };
    visit(whole.x, own.x, [&](auto copy) { variables(copy, 0, 0); });
    if (own.y.data) visit(whole.y, own.y, [&](auto copy) { copy(0, 0, job_.p); });
    visit(whole.z, own.z, inequalities), visit(whole.s, own.s, inequalities);
  }

  const Job& whole_;
  Job job_;
  Index bounds_;  // How many follow the rows of G in h.
  std::unique_ptr<Runner> runner_;
};

}  // namespace jaxipm::JAXIPM_ISA
