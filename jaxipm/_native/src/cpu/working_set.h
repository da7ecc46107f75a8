// Constraint generation, for dense QPs with many more rows than variables.
//
// A member is solved with no rows of G, and then with those that are nearest to its last x, until all the others hold.
// That solves the whole problem, with duals of zero for those. Any other outcome is left to a solve with every row.
// Members wait for a group to fill, but a member's path depends on its own data alone.
#pragma once

#include "cpu/far_rows.h"

namespace jaxipm::JAXIPM_ISA {

class WorkingSets {
 public:
  // Smoothing gives every row a dual.
  static bool suit(const Job& job) {
    const bool is_plain = job.task != Job::kJudge && !job.pattern && job.cones.empty() && !job.smoothed;
    return is_plain && job.quadratic && job.p < job.columns && job.m + job.slacks >= kLeastGain * capacity(job);
  }

  explicit WorkingSets(const Job& job)
      : job_(job),
        with_some_(kRarely, job_, capacity_),
        with_none_(kRarely, job_, kNone),
        far_(kRarely, job_),
        inactive_(kRarely, job_) {}

  void add(Index member) {
    Candidate candidate = {member};
    candidate.rows.reserve(capacity_);
    if (job_.task == Job::kNewton) {
      inactive_->find_others(member, candidate.rows);
      Index(candidate.rows.size()) <= capacity_ ? waiting_.push_back(std::move(candidate)) : take_whole(member);
    } else if (!job_.warm_started || !start_warm(candidate)) {
      starting_.push_back(std::move(candidate));
    }
    advance(false);
  }

  void finish() {
    advance(true);
    if (!refused_.empty()) whole_->run(refused_.data(), refused_.size());
  }

 private:
  // Of the whole problem's rows, slacks' bounds included, over a subproblem's rows of G.
  static constexpr Index kLeastGain = 6;
  // Many violated rows take about six rounds of pivots that cost 5 n^2 each, against one round at n (4 n + m).
  static constexpr Index kRowsWorthRounds = 48;
  static constexpr Index kLeastRoom = 4, kMostRounds = 8, kNone = 0;

  // As many rows as can hold x in place, and some more to choose those from.
  static Index capacity(const Job& job) { return job.columns - job.p + 16; }

  struct Candidate {
    Index member, round = 0;
    Rows rows = {};
  };

  bool start_warm(Candidate& candidate) {
    std::vector<double> x(job_.columns);
    with_entries(job_, job_.warm.x, candidate.member,
                 [&](const auto* given) { std::copy_n(given, x.size(), x.begin()); });
    if (far_->test(candidate.member, {}, x.data()) == FarRows::kInvalid) return false;
    with_entries(job_, job_.warm.z, candidate.member, [&](const auto* z) {
      for (Index i = 0; i < job_.m; ++i) {
        if (z[i] > 0) candidate.rows.push_back(i);
      }
    });
    if (Index(candidate.rows.size()) > capacity_) candidate.rows.clear();  // An interior point.
    far_->choose(candidate.rows, capacity_);
    waiting_.push_back(std::move(candidate));
    return true;
  }

  // Runs each group that is full, or at the `end` each that is left.
  void advance(bool end) {
    while (!starting_.empty() && (end || Index(starting_.size()) >= with_none_->lanes())) run(*with_none_, starting_);
    while (!waiting_.empty() && (end || Index(waiting_.size()) >= with_some_->lanes())) run(*with_some_, waiting_);
  }

  void run(Subproblems& subproblems, std::vector<Candidate>& queue) {
    const Index count = min<Index>(queue.size(), subproblems.lanes());
    for (Index lane = 0; lane < count; ++lane) subproblems.take(lane, queue[lane].member, queue[lane].rows);
    subproblems.run(count);
    for (Index lane = 0; lane < count; ++lane) settle(subproblems, lane, std::move(queue[lane]));
    queue.erase(queue.begin(), queue.begin() + count);
  }

  void settle(const Subproblems& subproblems, Index lane, Candidate candidate) {
    auto& [member, round, rows] = candidate;
    if (job_.task == Job::kNewton) {
      inactive_->store(member, subproblems.x(lane));
      return subproblems.give_back(lane, member, rows);
    }
    const Index close = subproblems.is_solved(lane) ? far_->test(member, rows, subproblems.x(lane)) : FarRows::kInvalid;
    if (close == 0) {
      far_->store(member);
      return subproblems.give_back(lane, member, rows);
    }
    // The rows with a dual stay, so the objective rises with each round.
    Index active = 0;
    for (size_t r = 0; r < rows.size(); ++r) {
      if (subproblems.z(lane)[r] > 0) rows[active++] = rows[r];
    }
    rows.resize(active);
    const bool is_crowded =
        active + kLeastRoom > capacity_ || (2 * close > capacity_ && job_.m < kRowsWorthRounds * job_.columns);
    if (close == FarRows::kInvalid || is_crowded || ++round > kMostRounds) return take_whole(member);
    far_->choose(rows, capacity_);
    waiting_.push_back(std::move(candidate));
  }

  void take_whole(Index member) {
    if (!whole_) whole_ = make_runner(job_, job_.members);
    refused_.push_back(member);
    if (Index(refused_.size()) == whole_->lanes) whole_->run(refused_.data(), refused_.size()), refused_.clear();
  }

  const Job& job_;
  const Index capacity_ = capacity(job_);
  OnDemand<Subproblems> with_some_, with_none_;
  OnDemand<FarRows> far_;
  OnDemand<InactiveRows> inactive_;
  std::unique_ptr<Runner> whole_;
  std::vector<Candidate> starting_, waiting_;
  std::vector<Index> refused_;
};

}  // namespace jaxipm::JAXIPM_ISA
