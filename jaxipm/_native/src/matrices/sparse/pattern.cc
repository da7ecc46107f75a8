// The symbolic factorisation, by the row subtrees of the elimination tree (Liu, 1990).
#include "matrices/sparse/pattern.h"

#include <algorithm>
#include <deque>
#include <mutex>
#include <numeric>
#include <stdexcept>
#include <string>
#include <utility>

#include "matrices/sparse/ordering.h"

namespace jaxipm {
namespace {

constexpr double kTailSpeed = 3;  // Of the dense code, against indexed updates.
constexpr Index kLeastTail = 12, kLeastBundle = 3;
constexpr Index kRememberedEntries = Index{1} << 24, kRememberedPatterns = 32;

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("jaxipm: the kernel got a bad sparsity pattern: ") + what);
}

struct Entries {
  void add(Index i, Index j) { major.push_back(i), minor.push_back(j); }
  Indices major, minor;
};

// Groups the entries by `major`, in their own order. `place` receives where each went.
Compressed group(const Entries& entries, Index count, Indices& place) {
  Compressed result = {Indices(count + 1), Indices(entries.major.size())};
  for (const auto i : entries.major) ++result.start[i + 1];
  std::partial_sum(result.start.begin(), result.start.end(), result.start.begin());
  Indices next = result.start;
  place.resize(entries.major.size());
  for (size_t k = 0; k < place.size(); ++k) result.index[place[k] = next[entries.major[k]]++] = entries.minor[k];
  return result;
}

// The same, with repeated entries merged.
Compressed merge(const Entries& entries, Index count, Index width, Indices& place) {
  const Compressed repeated = group(entries, count, place);
  Compressed result = {{0}, {}};
  Indices latest(width, -1), merged(place.size());
  for (Index i = 0; i < count; ++i) {
    for (Index k = repeated.start[i]; k < repeated.start[i + 1]; ++k) {
      const auto j = repeated.index[k];
      if (latest[j] < result.start[i]) latest[j] = result.index.size(), result.index.push_back(j);
      merged[k] = latest[j];
    }
    result.start.push_back(result.index.size());
  }
  for (auto& k : place) k = merged[k];
  return result;
}

// The entries that rotating or boosting the cones may fill.
class Fill {
 public:
  Fill(const Pattern& pattern, const Entries& given, const std::vector<Cone>& cones, Index most)
      : n_(pattern.n), top_(pattern.n + pattern.p), most_(most), seen_(n_, -1), owner_(n_, -1) {
    if (cones.empty()) return;
    Indices place;
    rows_ = group(given, top_ + pattern.m, place);
    for (Index number = 0; number < Index(cones.size()); ++number)
      cones[number].is_variable() ? claim_columns(cones[number], number) : mix_rows(cones[number]);
    mix_columns(cones);
  }

  Entries entries;
  Entries
      meetings;  // A matrix variable's number among the cones, and where a row's run of its columns is in `entries`.

 private:
  void add(Index i, Index j) {
    if (Index(entries.major.size()) >= most_) throw std::length_error("jaxipm: the sparse factor is too large");
    entries.add(i, j);
  }

  void mix_rows(const Cone& cone) {
    const Index first = top_ + cone.first, last = first + cone.size,
                mixed = cone.kind == Cone::kPadded ? first + 2 : last;
    for (Index i = mixed; i < last; ++i) add(i, cone.variable);
    for (Index k = rows_.start[first]; mixed < last && k < rows_.start[first + 1]; ++k) {
      add(mixed, rows_.index[k]), add(last - 1, rows_.index[k]);
    }
    for (Index k = rows_.start[first]; k < rows_.start[last]; ++k) {
      if (std::exchange(seen_[rows_.index[k]], first) == first) continue;
      for (Index i = first; i < mixed; ++i) add(i, rows_.index[k]);
    }
  }

  void claim_columns(const Cone& cone, Index number) {
    for (Index i = top_ + cone.first; i < top_ + cone.first + cone.size; ++i) {
      require(rows_.start[i + 1] == rows_.start[i] + 1 && owner_[column(i)] < 0, "a matrix variable");
      owner_[column(i)] = number;
    }
  }

  void mix_columns(const std::vector<Cone>& cones) {
    Indices cone_of(rows_.start.size(), -1), last_row(cones.size(), -1);
    for (size_t number = 0; number < cones.size(); ++number)
      std::fill_n(cone_of.begin() + top_ + cones[number].first, cones[number].size, number);
    for (Index i = n_; i + 1 < Index(rows_.start.size()); ++i) {
      for (Index k = rows_.start[i]; k < rows_.start[i + 1]; ++k) {
        const Index number = owner_[rows_.index[k]];
        if (number < 0 || number == cone_of[i] || std::exchange(last_row[number], i) == i) continue;
        require(cone_of[i] < 0, "a matrix variable");
        meetings.add(number, entries.major.size());
        for (Index r = 0; r < cones[number].size; ++r) add(i, column(top_ + cones[number].first + r));
      }
    }
  }

  Index column(Index row) const { return rows_.index[rows_.start[row]]; }

  const Index n_, top_, most_;
  Compressed rows_;
  Indices seen_, owner_;  // Of each column: the last cone that had it, and the matrix variable that it belongs to.
};

void read(Pattern& pattern, const std::int32_t* next, Index length, const std::vector<Cone>& cones, Index most) {
  const Index n = pattern.n, size = n + pattern.p + pattern.m;
  require(length >= 3, "its length");
  Index total = 0;
  for (Index& count : pattern.given) {
    require((count = *next++) >= 0, "a count");
    total += count;
  }
  require(length == 3 + 2 * total + size && 2 * total + size < INT32_MAX, "its length");
  const Index heights[] = {n, pattern.p, pattern.m}, tops[] = {0, n, n + pattern.p};
  Entries entries;
  for (int block = 0; block < 3; next += 2 * pattern.given[block++]) {
    for (Index k = 0, count = pattern.given[block]; k < count; ++k) {
      require(0 <= next[k] && next[k] < heights[block] && 0 <= next[count + k] && next[count + k] < n, "an index");
      entries.add(tops[block] + next[k], next[count + k]);
    }
  }
  for (Index k = 0; k < pattern.given[0]; ++k) entries.add(entries.minor[k], entries.major[k]);
  for (Index j = 0; j < n; ++j) entries.add(j, j);
  Fill filled(pattern, entries, cones, most);
  const Entries& fill = filled.entries;  // It goes first, to set the order in its rows.
  require(entries.major.size() + fill.major.size() < INT32_MAX, "its length");
  entries.major.insert(entries.major.begin(), fill.major.begin(), fill.major.end());
  entries.minor.insert(entries.minor.begin(), fill.minor.begin(), fill.minor.end());
  Indices place;
  pattern.matrix = merge(entries, size, n, place);
  for (auto& entry : filled.meetings.minor) entry = place[entry];
  Indices unused;
  pattern.meetings = group(filled.meetings, cones.size(), unused);
  place.erase(place.begin(), place.begin() + fill.major.size());
  pattern.slot.assign(place.begin(), place.begin() + total);
  pattern.mirror.assign(place.begin() + total, place.end() - n);
  pattern.diagonal.assign(place.end() - n, place.end());

  pattern.order.assign(next, next + size);
  std::vector<bool> seen(size);
  for (const auto unknown : pattern.order) {
    require(0 <= unknown && unknown < size && !seen[unknown], "the order");
    seen[unknown] = true;
  }
}

// Sets `lower` and `source` for the present order, and returns the same entries by rows.
Compressed permute(Pattern& pattern) {
  const Index size = pattern.order.size();
  Indices step(size), slots, place;
  for (Index k = 0; k < size; ++k) step[pattern.order[k]] = k;
  Entries entries;
  for (Index i = 0; i < size; ++i) {
    for (Index k = pattern.matrix.start[i]; k < pattern.matrix.start[i + 1]; ++k) {
      const Index j = pattern.matrix.index[k];
      if (j < i) entries.add(std::min(step[i], step[j]), std::max(step[i], step[j])), slots.push_back(k);
    }
  }
  // Going by way of the rows sorts each column.
  std::swap(entries.major, entries.minor);
  Compressed rows = group(entries, size, place);
  Indices by_row(slots.size());
  for (size_t k = 0; k < slots.size(); ++k) by_row[place[k]] = slots[k];
  entries = {};
  for (Index i = 0; i < size; ++i) {
    for (Index k = rows.start[i]; k < rows.start[i + 1]; ++k) entries.add(rows.index[k], i);
  }
  pattern.lower = group(entries, size, place);
  pattern.source.resize(slots.size());
  for (size_t k = 0; k < slots.size(); ++k) pattern.source[place[k]] = by_row[k];
  return rows;
}

// Calls `visit(row, column)` for each entry of L below the diagonal and before column `end`, row by row.
template <class Visit>
void for_each_entry(const Compressed& rows, Index end, Visit visit) {
  const Index size = rows.start.size() - 1;
  Indices parent(size, -1), mark(size, -1);
  for (Index i = 0; i < size; ++i) {
    mark[i] = i;
    for (Index k = rows.start[i]; k < rows.start[i + 1]; ++k) {
      for (Index j = rows.index[k]; j < end && mark[j] != i; j = parent[j]) {
        if (parent[j] < 0) parent[j] = i;
        mark[j] = i;
        visit(i, j);
      }
    }
  }
}

// Begins the tail where that is least work.
void choose_tail(Pattern& pattern, const Indices& counts) {
  const Index size = counts.size();
  double head = 0;
  for (const double count : counts) head += count * (count + 1) / 2;
  pattern.sparse = size, pattern.work = head;
  for (Index first = size - 1; first >= 0; --first) {
    const double tail = size - first, count = counts[first];
    head -= count * (count + 1) / 2;
    const double work = head + tail * tail * (tail / 6 / kTailSpeed + 1);
    if (tail >= kLeastTail && work < pattern.work) pattern.sparse = first, pattern.work = work;
  }
  const auto tail = pattern.order.begin() + pattern.sparse;
  pattern.tail_primal = std::stable_partition(tail, pattern.order.end(), [&](Index k) { return k < pattern.n; }) - tail;
  pattern.tail_dual = size - pattern.sparse - pattern.tail_primal;
}

// A column's rows from some block's first on.
struct Suffix {
  std::int32_t column, position, length;
};

std::vector<std::vector<Suffix>> users_of_blocks(const Pattern& pattern) {
  const Compressed& factor = pattern.factor;
  std::vector<std::vector<Suffix>> blocks((pattern.sparse + Pattern::kBlock - 1) / Pattern::kBlock);
  for (std::int32_t j = 0; j < pattern.sparse; ++j) {
    Index last = j / Pattern::kBlock;
    for (auto k = factor.start[j], end = factor.start[j + 1]; k < pattern.in_tail[j]; ++k) {
      const Index block = factor.index[k] / Pattern::kBlock;
      if (std::exchange(last, block) < block && end - k >= Pattern::kBlock) blocks[block].push_back({j, k, end - k});
    }
  }
  return blocks;
}

// Sets the bundles, and returns the entries of the factor for which they stand in as users.
std::vector<bool> bundle_columns(Pattern& pattern) {
  const std::int32_t* const row = pattern.factor.index.data();
  std::vector<bool> bundled(pattern.factor.index.size());
  pattern.bundles.start = pattern.first_bundle = {0};
  for (auto& users : users_of_blocks(pattern)) {
    std::stable_sort(users.begin(), users.end(), [](Suffix a, Suffix b) { return a.length < b.length; });
    for (auto first = users.begin(), last = first; first != users.end(); first = last) {
      const auto is_alike = [&, rows = row + first->position](Suffix other) {
        return other.length == first->length && std::equal(rows, rows + other.length, row + other.position);
      };
      const auto limit = first + std::min<Index>(users.end() - first, Pattern::kLargestBundle);
      last = std::find_if_not(first + 1, limit, is_alike);
      if (last - first < kLeastBundle) continue;
      for (auto user = first; user != last; ++user) {
        const Index block = row[user->position] / Pattern::kBlock;
        for (Index k = user->position; k < pattern.in_tail[user->column] && row[k] / Pattern::kBlock == block; ++k)
          bundled[k] = true;
        pattern.bundles.index.push_back(user->column), pattern.bundle_position.push_back(user->position);
      }
      pattern.bundles.start.push_back(pattern.bundles.index.size());
    }
    pattern.first_bundle.push_back(pattern.bundles.start.size() - 1);
  }
  return bundled;
}

void factor_symbolically(Pattern& pattern, Index most) {
  Indices counts(pattern.order.size());
  Index total = 0;
  for_each_entry(permute(pattern), counts.size(), [&](Index, Index column) {
    ++counts[column];
    if (++total > most) throw std::length_error("jaxipm: the sparse factor is too large");
  });
  choose_tail(pattern, counts);

  const Index sparse = pattern.sparse;
  Compressed& factor = pattern.factor;
  factor.start.assign(sparse + 1, 0);
  std::partial_sum(counts.begin(), counts.begin() + sparse, factor.start.begin() + 1);
  factor.index.resize(factor.start.back());
  Indices next = pattern.in_tail = factor.start;
  for_each_entry(permute(pattern), sparse, [&](Index row, Index column) {
    factor.index[next[column]++] = row;
    if (row < sparse) pattern.in_tail[column] = next[column];
  });

  const std::vector<bool> bundled = bundle_columns(pattern);
  Entries entries;
  Indices positions, place;
  pattern.is_leaf.assign(sparse, true);
  for (Index j = 0; j < sparse; ++j) {
    for (Index k = factor.start[j]; k < pattern.in_tail[j]; ++k) {
      pattern.is_leaf[factor.index[k]] = false;
      if (!bundled[k]) entries.add(factor.index[k], j), positions.push_back(k);
    }
  }
  pattern.users = group(entries, sparse, place);
  pattern.position.resize(positions.size());
  for (size_t k = 0; k < positions.size(); ++k) pattern.position[place[k]] = positions[k];
}

bool alike(const Cone& a, const Cone& b) { return a.kind == b.kind && a.first == b.first && a.size == b.size; }

struct Remembered {
  Indices description;
  std::vector<Cone> cones;
  std::shared_ptr<const Pattern> pattern;
};

}  // namespace

void choose_order(std::int32_t* description, Index length, Index n, Index p, Index m, const std::vector<Cone>& cones,
                  Index most) {
  Pattern pattern;
  pattern.n = n, pattern.p = p, pattern.m = m;
  read(pattern, description, length, cones, most);
  std::vector<Indices> neighbours(pattern.order.size());
  for (Index i = 0; i < Index(neighbours.size()); ++i) {
    for (Index k = pattern.matrix.start[i]; k < pattern.matrix.start[i + 1]; ++k) {
      if (const Index j = pattern.matrix.index[k]; j < i) neighbours[i].push_back(j), neighbours[j].push_back(i);
    }
  }
  const Indices order = minimum_degree_order(std::move(neighbours), most);
  std::copy(order.begin(), order.end(), description + length - order.size());
}

std::shared_ptr<const Pattern> analyse(const std::int32_t* description, Index length, Index n, Index p, Index m,
                                       const std::vector<Cone>& cones, Index most) {
  // They are never destroyed, since a solve may outlive the main thread.
  static std::mutex& mutex = *new std::mutex;
  static std::deque<Remembered>& latest = *new std::deque<Remembered>;
  {
    const std::lock_guard lock(mutex);
    for (const auto& [known, its_cones, pattern] : latest) {
      if (pattern->n == n && pattern->p == p && pattern->m == m &&
          std::equal(cones.begin(), cones.end(), its_cones.begin(), its_cones.end(), alike) &&
          std::equal(known.begin(), known.end(), description, description + length)) {
        return pattern;
      }
    }
  }
  const auto pattern = std::make_shared<Pattern>();
  pattern->n = n, pattern->p = p, pattern->m = m;
  read(*pattern, description, length, cones, most);
  factor_symbolically(*pattern, std::min<Index>(most, INT32_MAX));

  const std::lock_guard lock(mutex);
  Index entries = 0, kept = 0;
  for (; kept < Index(latest.size()) && kept < kRememberedPatterns; ++kept) {
    if ((entries += latest[kept].pattern->factor.index.size() + latest[kept].description.size()) > kRememberedEntries)
      break;
  }
  latest.resize(kept);
  latest.push_front({Indices(description, description + length), cones, pattern});
  return pattern;
}

}  // namespace jaxipm
