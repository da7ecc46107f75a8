// The factorisation L D L', without pivoting, of a sparse quasi-definite matrix: left-looking, with a dense tail.
#pragma once

#include "matrices/dense/ldl.h"
#include "matrices/shape.h"
#include "matrices/sparse/pattern.h"

namespace jaxipm::JAXIPM_ISA {

// Vectors hold x, y and the z of G's rows, as a `Point` does.
template <class L>
class SparseLdl {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit SparseLdl(const Job& job)
      : pattern_(*job.pattern),
        size_(pattern_.order.size()),
        sparse_(pattern_.sparse),
        tail_(pattern_.tail_primal, pattern_.tail_dual),
        entries_(packs<L>(pattern_.factor.index.size()) + kTall),
        pivots_(packs<L>(size_)),
        inverse_pivots_(pivots_.size),
        work_(kBlock * pivots_.size),
        weights_(packs<L>(kBlock * Pattern::kLargestBundle)),
        terms_(packs<L>(size_ - sparse_)),
        tail_rhs_(tail_.R.width),
        tail_solution_(tail_.R.width),
        panel_(size_ - sparse_ < kLeastPanel ? 0 : kDepth, tail_.R.columns),
        panel_weights_(packs<L>(panel_.rows)),
        place_(size_),
        entry_place_(pattern_.factor.index.size()) {
    const Shape<L> shape(job);
    const Index y = shape.n * L::kElements - job.n, z = y + shape.p * L::kElements - job.p;
    for (Index k = 0; k < size_; ++k) {
      const Index unknown = pattern_.order[k];
      place_[k] = unknown + (unknown < job.n ? 0 : unknown < job.n + job.p ? y : z);
    }
    for (size_t k = 0; k < entry_place_.size(); ++k) entry_place_[k] = place_[pattern_.factor.index[k]];
  }

  // Factors the matrix with these `values` off its `diagonal`, which is positive for x and negative for the rest. Each
  // pivot grows by the fraction `gain` of its terms. Returns where every pivot had its sign.
  Mask factor(const Element* values, ConstPacks diagonal, Element gain) {
    assemble_tail(values, diagonal);
    Element worst = Element{} + 1;
    for (Index j = 0; j < sparse_; ++j) {
      if (j % kBlock == 0) {
        for (Index b = pattern_.first_bundle[j / kBlock]; b < pattern_.first_bundle[j / kBlock + 1]; ++b)
          subtract_bundle(b, j);
      }
      const T sign = pattern_.order[j] < pattern_.n ? 1 : -1;
      const Element given = elements<L>(diagonal)[place_[j]];
      const Element pivot = pattern_.is_leaf[j] ? copy_leaf(j, values, given + sign * gain * magnitude(given))
                                                : eliminate(j, values, given, sign * gain);
      worst = sign * pivot > 0 ? worst : Element{};
      update_tail(j, pivot);
    }
    flush_panel();
    return (worst - Pack{} > 0) & factor_tail(gain);
  }

  // In place.
  void solve(Packs v) {
    Element* const out = elements<L>(v);
    const Element *const entries = elements<L>(entries_), *const inverse_pivots = elements<L>(inverse_pivots_);
    const std::int32_t *const start = pattern_.factor.start.data(), *const row = entry_place_.data();
    const std::int32_t* const place = place_.data();
    for (Index j = 0, k = 0, last = sparse_; j < last; ++j) {
      const Element known = out[place[j]];
      for (const Index end = start[j + 1]; k < end; ++k) out[row[k]] -= entries[k] * known;
    }
    if (sparse_ < size_) {
      tail_rhs_.clear();
      for (Index k = sparse_; k < size_; ++k) elements<L>(tail_rhs_)[tail_column(k)] = out[place[k]];
      tail_.solve(tail_rhs_, tail_solution_);
      for (Index k = sparse_; k < size_; ++k) out[place[k]] = elements<L>(tail_solution_)[tail_column(k)];
    }
    for (Index j = sparse_, k = start[j]; j-- > 0;) {
      Element total = out[place[j]] * inverse_pivots[j];
      for (const Index first = start[j]; k > first;) --k, total -= entries[k] * out[row[k]];
      out[place[j]] = total;
    }
  }

 private:
  static constexpr Index kLeastPanel = 16, kBlock = Pattern::kBlock;
  static constexpr Index kTall = L::kElements > 1 ? 2 : kTileColumns;  // In packs, a tile of a bundle's product.

  static JAXIPM_INLINE Element magnitude(Element value) { return max(value, -value); }

  JAXIPM_INLINE Index tail_column(Index step) const {
    const Index k = step - sparse_;
    return L::kElements == 1 || k < tail_.dual.top ? k : k - tail_.dual.top + tail_.dual.column;
  }

  // A column that no earlier one changes, as most are in a very sparse matrix.
  JAXIPM_INLINE Element copy_leaf(Index j, const Element* values, Element pivot) {
    const Element inverse = elements<L>(inverse_pivots_)[j] = 1 / (elements<L>(pivots_)[j] = pivot);
    Element* const column = elements<L>(entries_) + pattern_.factor.start[j];
    const Index first = pattern_.lower.start[j], count = pattern_.lower.start[j + 1] - first;
    const std::int32_t* const source = pattern_.source.data() + first;
    for (Index k = 0; k < count; ++k) column[k] = values[source[k]] * inverse;
    return pivot;
  }

  // Where column j is summed, by step. It is zero until its block begins, and again once the column is done.
  JAXIPM_INLINE Element* work_of(Index j) { return elements<L>(work_) + j % kBlock * size_; }

  // The bundle's part of L D L', in those columns of the block at `first` that it reaches.
  void subtract_bundle(Index bundle, Index first) {
    const Index begin = pattern_.bundles.start[bundle], count = pattern_.bundles.start[bundle + 1] - begin;
    const std::int32_t* const column = &pattern_.bundles.index[begin];
    const std::int32_t* const position = &pattern_.bundle_position[begin];
    const std::int32_t* const row = &pattern_.factor.index[position[0]];
    const Index length = pattern_.factor.start[column[0] + 1] - position[0];
    const Element* const entries = elements<L>(entries_);
    Element* const weights = elements<L>(weights_);
    Index reached = 0;
    for (; reached < length && row[reached] < min(first + kBlock, sparse_); ++reached) {
      Element terms = {};
      for (Index k = 0; k < count; ++k) {
        const Element entry = entries[position[k] + reached];
        terms += magnitude(entry * (weights[k * kBlock + reached] = entry * elements<L>(pivots_)[column[k]]));
      }
      bundled_terms_[row[reached] - first] += terms;
    }
    // Sums past `reached` or `length` are of other entries, and are dropped.
    for (Index top = 0; top < length; top += kTall * L::kElements) {
      Pack sums[kBlock][kTall] = {}, tile[kBlock][kTall];
      for (Index k = 0; k < count; ++k) {
        JAXIPM_UNROLL
        for (Index i = 0; i < kTall; ++i) {
          Pack part;
          std::memcpy(&part, entries + position[k] + top + i * L::kElements, sizeof(part));
          JAXIPM_UNROLL
          for (Index c = 0; c < kBlock; ++c) sums[c][i] += weights[k * kBlock + c] * part;
        }
      }
      JAXIPM_UNROLL
      for (Index c = 0; c < kBlock * kTall; ++c) tile[c / kTall][c % kTall] = sums[c / kTall][c % kTall];
      const Index bottom = min(length, top + kTall * L::kElements);
      for (Index c = 0; c < reached; ++c) {
        Element* const work = work_of(row[c]);
        for (Index r = max(top, c); r < bottom; ++r) work[row[r]] -= elements<L>(tile[c])[r - top];
      }
    }
  }

  // Computes column j from the earlier ones, and returns its pivot.
  JAXIPM_INLINE Element eliminate(Index j, const Element* values, Element pivot, Element gain) {
    Element *const work = work_of(j), *const entries = elements<L>(entries_);
    const std::int32_t *const start = pattern_.factor.start.data(), *const row = pattern_.factor.index.data();
    const Compressed &lower = pattern_.lower, &users = pattern_.users;
    for (Index k = lower.start[j]; k < lower.start[j + 1]; ++k) work[lower.index[k]] += values[pattern_.source[k]];
    Element terms = magnitude(pivot) + std::exchange(bundled_terms_[j % kBlock], Element{});
    pivot += std::exchange(work[j], Element{});
    for (Index u = users.start[j], last = users.start[j + 1]; u < last; ++u) {
      const Index column = users.index[u], first = pattern_.position[u];
      const Element weight = entries[first] * elements<L>(pivots_)[column], term = weight * entries[first];
      pivot -= term;
      terms += magnitude(term);
      for (Index k = first + 1, end = start[column + 1]; k < end; ++k) work[row[k]] -= weight * entries[k];
    }
    elements<L>(pivots_)[j] = pivot += gain * terms;
    const Element inverse = elements<L>(inverse_pivots_)[j] = 1 / pivot;
    for (Index k = start[j], end = start[j + 1]; k < end; ++k) {
      entries[k] = work[row[k]] * inverse;
      work[row[k]] = Element{};
    }
    return pivot;
  }

  void assemble_tail(const Element* values, ConstPacks diagonal) {
    const Compressed& lower = pattern_.lower;
    for (Index j = sparse_; j < size_; ++j) {
      const Packs row = tail_.R.row(j - sparse_);
      for (Index k = tail_column(j) / L::kElements; k < tail_.R.width; ++k) row[k] = Pack{};
      elements<L>(row)[tail_column(j)] = elements<L>(diagonal)[place_[j]];
      elements<L>(terms_)[j - sparse_] = magnitude(elements<L>(diagonal)[place_[j]]);
      for (Index k = lower.start[j]; k < lower.start[j + 1]; ++k) {
        elements<L>(row)[tail_column(lower.index[k])] = values[pattern_.source[k]];
      }
    }
  }

  JAXIPM_INLINE void update_tail(Index j, Element pivot) {
    const Element* const entries = elements<L>(entries_);
    const std::int32_t* const row = pattern_.factor.index.data();
    const Index end = pattern_.factor.start[j + 1], first = pattern_.in_tail[j];
    if (panel_.rows > 0 && 2 * (end - first) > size_ - sparse_) return add_to_panel(first, end, pivot);
    const Index duals = sparse_ + tail_.dual.top, shift = tail_column(duals) - duals;
    Index middle = L::kElements == 1 ? end : first;  // Where padding shifts the columns.
    while (middle < end && row[middle] < duals) ++middle;
    for (Index a = first; a < end; ++a) {
      const Element weight = entries[a] * pivot;
      Element* const out = elements<L>(tail_.R.row(row[a] - sparse_));
      elements<L>(terms_)[row[a] - sparse_] += magnitude(weight * entries[a]);
      for (Index b = a; b < middle; ++b) out[row[b] - sparse_] -= weight * entries[b];
      for (Index b = max(a, middle); b < end; ++b) out[row[b] + shift] -= weight * entries[b];
    }
  }

  // Columns that meet most of the tail are gathered, and update it together at the dense rate.
  void add_to_panel(Index first, Index end, Element pivot) {
    const Element* const entries = elements<L>(entries_);
    const std::int32_t* const row = pattern_.factor.index.data();
    std::memset(panel_.row(gathered_), 0, panel_.width * sizeof(Pack));
    for (Index a = first; a < end; ++a) {
      panel_.at(gathered_, tail_column(row[a])) = entries[a];
      elements<L>(terms_)[row[a] - sparse_] += magnitude(pivot * entries[a] * entries[a]);
    }
    elements<L>(panel_weights_)[gathered_] = -pivot;
    if (++gathered_ == panel_.rows) flush_panel();
  }

  void flush_panel() {
    for (const Band& band : {tail_.primal, tail_.dual})
      add_gram(tail_.R, band, panel_, 0, gathered_, elements<L>(panel_weights_));
    gathered_ = 0;
  }

  Mask factor_tail(Element gain) {
    const Element* const terms = elements<L>(terms_);
    for (Index k = 0; k < tail_.primal.bottom; ++k) tail_.R.at(k, k) += gain * terms[k];
    const Mask factored = tail_.eliminate(tail_.primal, 1);
    tail_.update_dual();
    for (Index k = tail_.dual.top; k < tail_.dual.bottom; ++k) {
      Element& entry = tail_.R.at(k, tail_column(sparse_ + k));
      entry -= gain * max(terms[k], magnitude(entry));
    }
    return factored & tail_.eliminate(tail_.dual, -1);
  }

  const Pattern& pattern_;
  const Index size_, sparse_;
  Ldl<L> tail_;
  Vector<L> entries_, pivots_, inverse_pivots_, work_, weights_;
  Element bundled_terms_[kBlock] = {};  // Of the block's pivots.
  Vector<L> terms_;                     // Of the tail's diagonal.
  Vector<L> tail_rhs_, tail_solution_;
  Matrix<L> panel_;
  Vector<L> panel_weights_;
  Index gathered_ = 0;
  Indices place_, entry_place_;  // In a vector, of each step's unknown and of each entry's row.
};

}  // namespace jaxipm::JAXIPM_ISA
