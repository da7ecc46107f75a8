// One member's rows of G, of which only a few are in its working set. Here the lanes of a register are rows.
#pragma once

#include "cpu/subproblems.h"

namespace jaxipm::JAXIPM_ISA {

class AllRows {
 public:
  using L = Along;
  JAXIPM_LAYOUT_TYPES(L);

 protected:
  explicit AllRows(const Job& job)
      : job_(job),
        size_(packs<L>(job.m)),
        floors_(job.m + job.columns),
        h_(size_),
        cost_(size_),
        image_(size_),
        norms_(size_),
        x_(packs<L>(job.columns)),
        weights_(x_.size),
        last_rows_(job.columns + 1) {}

  // As `Problem` does: h is infinite for an absent row, and the cost is zero for any but a soft one.
  void load_sides(const Group<L>& group) {
    const Pack infinity = splat<Pack>(INFINITY);
    group.load(job_.h, 0, job_.m, h_, INFINITY);
    group.load(job_.penalty, 0, job_.slacks, cost_);
    for (Index i = 0; i < size_; ++i) {
      const Pack penalty = job_.slacks > 0 ? cost_[i] : infinity;
      h_[i] = (h_[i] >= kInfinity) | (penalty == 0) ? infinity : h_[i];
      cost_[i] = penalty >= 0 ? ((penalty >= kInfinity) | (h_[i] == infinity) ? Pack{} : penalty) : splat<Pack>(NAN);
    }
  }

  // image = Gx and norms = |G| weights, in one pass over G as it is stored.
  void multiply(Index member, const double* x) {
    constexpr Index kRows = L::kElements;
    const Index k = job_.columns;
    std::copy_n(x, k, elements<L>(x_));
    with_entries(job_, job_.G, member, [&](const auto* G) {
      for (Index i = 0; i < size_; ++i, G += kRows * k) {
        const Index left = (job_.m - i * kRows) * k;
        if (left >= kRows * k + kRows) {
          multiply_rows(G, i);
        } else {
          last_rows_.clear();
          std::copy_n(G, left, elements<L>(last_rows_));
          multiply_rows(elements<L>(last_rows_), i);
        }
      }
    });
  }

  static void store(const Group<L>& group, const Array& array, Index skip, Index length, ConstPacks values) {
    group.store_zeros(array, 0, skip), group.store(array, skip, length, values);
    group.store_zeros(array, skip + length, array.size - skip - length);
  }

  const Job& job_;
  const Index size_, floors_;  // The rows in packs, and where the slacks' bounds begin.
  Vector<L> h_, cost_, image_, norms_, x_, weights_;

 private:
  // A row's last pack runs into the next row, where x and the weights are zero.
  template <class Stored>
  JAXIPM_INLINE void multiply_rows(const Stored* rows, Index i) {
    Pack sums[L::kElements] = {}, norms[L::kElements] = {};
    for (Index j = 0; j < x_.size; ++j) {
      JAXIPM_UNROLL
      for (Index r = 0; r < L::kElements; ++r) {
        typename Simd<Stored, L::kElements * sizeof(Stored)>::Pack stored;
        std::memcpy(&stored, rows + r * job_.columns + j * L::kElements, sizeof(stored));
        const Pack entries = __builtin_convertvector(stored, Pack);
        sums[r] += entries * x_[j], norms[r] += abs(entries) * weights_[j];
      }
    }
    image_[i] = add_each(sums), norms_[i] = add_each(norms);
  }

  Vector<L> last_rows_;
};

// For a solve. A row is far if it holds with room to spare, so that its dual is zero.
class FarRows : AllRows {
 public:
  explicit FarRows(const Job& job) : AllRows(job), keys_(reinterpret_cast<Mask*>(Arena::allocate(size_))) {}

  static constexpr Index kInvalid = -1;

  // How many of the rows outside the working set are not far from x, or else that the data are invalid.
  Index test(Index member, const Rows& working, const double* x) {
    const Index k = job_.columns;
    load_sides(Group<L>(job_, &member, 1));
    double reach = 0;  // So that `reach * norms_` bounds the terms of Gx.
    with_entries(job_, job_.Q, member, [&](const auto* Q) {
      for (Index j = 0; j < k; ++j) {
        const double root = Q[j * k + j] > 0 ? std::sqrt(double{Q[j * k + j]}) : 1;
        elements<L>(weights_)[j] = 1 / root, reach = max(reach, root * std::abs(x[j]));
      }
    });
    multiply(member, x);
    Pack poison = {}, close = {};
    for (Index i = 0; i < size_; ++i) {
      const Pack slack = h_[i] - image_[i];
      poison += 0 * (min(slack, splat<Pack>(kInfinity)) + norms_[i] + cost_[i]);
      image_[i] = slack;
      close += is_close(slack, norms_[i], h_[i], reach) ? splat<Pack>(1) : Pack{};
    }
    double outside = L::add_up(close);
    for (const Index i : working)
      outside -= is_close(elements<L>(image_)[i], elements<L>(norms_)[i], elements<L>(h_)[i], reach);
    return L::add_up(poison) != 0 ? kInvalid : Index(outside);
  }

  // After a test: the `count` rows that are most violated or nearest, among which are all that are `kept`.
  void choose(Rows& kept, Index count) {
    const Pack infinity = splat<Pack>(INFINITY);
    for (Index i = 0; i < size_; ++i)
      norms_[i] = (norms_[i] == 0) & (image_[i] >= 0) ? infinity : image_[i] / norms_[i];
    for (const Index i : kept) elements<L>(norms_)[i] = -INFINITY;
    // Integer keys have the distances' order, and end in the row's number so that none are equal.
    Mask numbers = {};
    for (Index r = 0; r < L::kElements; ++r) numbers[r] = r;
    for (Index i = 0; i < size_; ++i, numbers += L::kElements) {
      const Mask bits = (Mask)norms_[i], ordered = bits < 0 ? bits ^ INT64_MAX : bits;
      keys_[i] = (ordered & ~std::int64_t{UINT32_MAX}) | numbers;
    }
    const std::int64_t limit = bisect(count);
    kept.resize(count + 1);
    for (Index i = 0, found = 0; i < job_.m; ++i)
      kept[found] = i, found += keys_[i / L::kElements][i % L::kElements] < limit;
    kept.pop_back();
  }

  // After a test: writes every row's result as if it were far.
  void store(Index member) {
    const Group<L> group(job_, &member, 1);
    for (Index i = 0; i < size_; ++i) image_[i] = h_[i] < INFINITY ? image_[i] : Pack{};
    group.store_zeros(job_.out.x, 0, job_.n);
    AllRows::store(group, job_.out.z, job_.slacks > 0 ? floors_ : 0, job_.slacks, cost_);
    AllRows::store(group, job_.out.s, 0, job_.m, image_);
  }

 private:
  // Of a row's terms. It is well above float32's rounding, so that the solver sees any row that may share a dual.
  static constexpr T kRoom = 1e-5;

  template <class P>
  static JAXIPM_INLINE auto is_close(P slack, P norm, P h, T reach) -> decltype((h < h) & (h < h)) {
    return (slack <= kRoom * (reach * norm + max(h, -h))) & (h < INFINITY) & ((norm > 0) | (slack < 0));
  }

  // A number that exactly `count` keys are below. This has none of the branches that make sorting slow.
  std::int64_t bisect(Index count) const {
    std::int64_t limit = 0;
    for (std::int64_t step = std::int64_t{1} << 62;; step /= 2) {
      Mask below = {};
      for (Index i = 0; i < size_; ++i) below -= keys_[i] < limit;
      const Index found = fold(below, [](auto a, auto b) { return a + b; });
      if (found == count || step == 0) return limit;
      limit += found < count ? step : -step;
    }
  }

  Mask* const keys_;
};

// For the Newton system at a solution. A row with no dual, and no right side for its complementarity, keeps a dual of
// zero. So it does not move x, and its slack follows from `G dx`.
class InactiveRows : AllRows {
 public:
  explicit InactiveRows(const Job& job) : AllRows(job), part_(size_), marks_(size_) {}

  // The others. A row with a right side that is not finite is among them, so that the solver sees that.
  void find_others(Index member, Rows& rows) {
    const Group<L> group(job_, &member, 1);
    const auto mark = [&](const Array& array, Index skip, T weight) {
      group.load(array, skip, job_.m, part_);
      for (Index i = 0; i < size_; ++i) marks_[i] += weight * abs(part_[i]);
    };
    marks_.clear();
    mark(job_.z, 0, 1), mark(job_.rhs.s, 0, 1), mark(job_.rhs.z, 0, 0);
    if (job_.slacks > 0) {
      mark(job_.s, floors_, 1), mark(job_.rhs.s, floors_, 1), mark(job_.rhs.z, floors_, 1);
      mark(job_.rhs.x, job_.columns, 0);
    }
    for (Index i = 0; i < job_.m; ++i) {
      if (elements<L>(marks_)[i] != 0) rows.push_back(i);
    }
  }

  // Writes every row's step as if it were inactive.
  void store(Index member, const double* dx) {
    const Group<L> group(job_, &member, 1);
    load_sides(group);
    multiply(member, dx);
    group.load(job_.rhs.z, 0, job_.m, part_);
    for (Index i = 0; i < size_; ++i) part_[i] = h_[i] < INFINITY ? part_[i] - image_[i] : Pack{};
    AllRows::store(group, job_.out.s, 0, job_.m, part_);
    group.load(job_.rhs.x, job_.columns, job_.slacks, part_);
    for (Index i = 0; i < size_; ++i) part_[i] = cost_[i] > 0 ? -part_[i] : Pack{};
    AllRows::store(group, job_.out.z, job_.slacks > 0 ? floors_ : 0, job_.slacks, part_);
    group.store_zeros(job_.out.x, 0, job_.n);
  }

 private:
  Vector<L> part_, marks_;
};

}  // namespace jaxipm::JAXIPM_ISA
