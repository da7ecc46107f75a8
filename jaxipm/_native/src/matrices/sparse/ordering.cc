// Approximate minimum degree (Amestoy, Davis and Duff, 1996), on the quotient graph.
//
// An eliminated unknown becomes an element: the clique of its neighbours, held as their list. Unknowns with the same
// neighbours merge into one of greater weight. SciPy's minimum degree takes minutes on a pattern that fills in, and
// qdldl's comes only with the factor, so neither could refuse such a pattern at once.
#include "matrices/sparse/ordering.h"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace jaxipm {
namespace {

constexpr std::int32_t kNone = -1;

// The unknowns of each degree, as doubly linked lists.
class Buckets {
 public:
  explicit Buckets(Index size) : degree(size), first_(size + 1, kNone), next_(size), previous_(size) {}

  void insert(Index i, Index its_degree) {
    degree[i] = its_degree, least_ = std::min(least_, its_degree);
    next_[i] = first_[its_degree], previous_[i] = kNone;
    if (next_[i] != kNone) previous_[next_[i]] = i;
    first_[its_degree] = i;
  }

  void remove(Index i) {
    (previous_[i] == kNone ? first_[degree[i]] : next_[previous_[i]]) = next_[i];
    if (next_[i] != kNone) previous_[next_[i]] = previous_[i];
  }

  Index pop_least() {
    while (first_[least_] == kNone) ++least_;
    const Index i = first_[least_];
    remove(i);
    return i;
  }

  Indices degree;

 private:
  Indices first_, next_, previous_;
  Index least_ = 0;
};

template <class Keep>
void filter(Indices& list, Keep keep) {
  list.erase(std::remove_if(list.begin(), list.end(), [&](Index i) { return !keep(i); }), list.end());
}

class Graph {
 public:
  explicit Graph(std::vector<Indices> neighbours)
      : size_(neighbours.size()),
        neighbours_(std::move(neighbours)),
        elements_(size_),
        weight_(size_, 1),
        parent_(size_, kNone),
        outside_(size_),
        seen_(size_, kNone),
        buckets_(size_) {}

  Indices order(Index most) {
    // Dense rows and columns would come last anyway, and make the search quadratic.
    const double dense = std::max(16.0, 10 * std::sqrt(double(size_)));
    for (Index i = size_; i-- > 0;) {
      weight_[i] = neighbours_[i].size() <= dense;
      left_ += weight_[i];
      if (weight_[i]) buckets_.insert(i, neighbours_[i].size());
    }
    for (double entries = 0; left_ > 0;) {
      const Index pivot = pivots_.emplace_back(buckets_.pop_least()), before = left_;
      eliminate(pivot);
      const double block = before - left_, below = weight_[pivot];
      entries += block * (block - 1) / 2 + block * below;
      if (entries + below * (below - 1) / 2 > most) throw std::length_error("jaxipm: the sparse factor is too large");
    }
    return postorder();
  }

 private:
  bool is_left(Index i) const { return weight_[i] > 0 && !is_element_[i]; }
  bool is_absorbed(Index element) const { return parent_[element] != kNone; }

  // An element's `neighbours_` are its members, and its `weight_` is theirs in all.
  void eliminate(Index pivot) {
    left_ -= weight_[pivot];
    is_element_[pivot] = true;
    Indices members;
    const auto take = [&](const Indices& list) {
      for (const auto i : list) {
        if (is_left(i) && seen_[i] != pivot) seen_[i] = pivot, members.push_back(i), buckets_.remove(i);
      }
    };
    take(neighbours_[pivot]);
    for (const auto element : elements_[pivot]) take(neighbours_[element]), absorb(element, pivot);

    for (const auto i : members) {
      for (const auto element : elements_[i]) {
        if (seen_[element] != pivot) seen_[element] = pivot, outside_[element] = weight_[element];
        outside_[element] -= weight_[i];
      }
    }
    std::vector<std::pair<Index, Index>> hashes;
    for (const auto i : members) {
      const Index hash = prune(i, pivot);
      if (outside_[i] > 0) {
        hashes.emplace_back(hash, i);
      } else {  // It meets only this element, so eliminating it too fills nothing.
        left_ -= weight_[i], weight_[i] = 0, parent_[i] = pivot;
      }
    }
    merge_twins(hashes);

    filter(members, [&](Index i) { return is_left(i); });
    Index total = 0;
    for (const auto i : members) total += weight_[i];
    for (const auto i : members) {
      elements_[i].push_back(pivot);
      buckets_.insert(i, std::min(left_, std::min(buckets_.degree[i], outside_[i]) + total) - weight_[i]);
    }
    weight_[pivot] = total, neighbours_[pivot] = std::move(members);
  }

  void absorb(Index element, Index pivot) {
    if (!is_absorbed(element)) parent_[element] = pivot, Indices().swap(neighbours_[element]);
  }

  // Drops from a member's lists what the new element covers, and bounds the weight of the rest. Returns their hash.
  Index prune(Index i, Index pivot) {
    Index outside = 0, hash = 0;
    filter(elements_[i], [&](Index element) {
      if (outside_[element] == 0) absorb(element, pivot);
      if (!is_absorbed(element)) outside += outside_[element], hash += element;
      return !is_absorbed(element);
    });
    filter(neighbours_[i], [&](Index j) { return is_left(j) && seen_[j] != pivot; });
    for (const auto j : neighbours_[i]) outside += weight_[j], hash += j;
    outside_[i] = std::min(outside, size_);
    return hash;
  }

  // The lists keep their order, so equal sets are equal lists.
  void merge_twins(std::vector<std::pair<Index, Index>>& hashes) {
    std::sort(hashes.begin(), hashes.end());
    for (auto one = hashes.begin(); one != hashes.end(); ++one) {
      const Index i = one->second;
      for (auto other = one + 1; is_left(i) && other != hashes.end() && other->first == one->first; ++other) {
        const Index j = other->second;
        if (is_left(j) && elements_[i] == elements_[j] && neighbours_[i] == neighbours_[j]) {
          weight_[i] += weight_[j], weight_[j] = 0, parent_[j] = i;
        }
      }
    }
  }

  // Each element follows those that it absorbed, so that what is used together lies together.
  Indices postorder() const {
    std::vector<Indices> below(size_);
    Indices pending, reversed;
    for (const auto pivot : pivots_) (is_absorbed(pivot) ? below[parent_[pivot]] : pending).push_back(pivot);
    for (Index i = 0; i < size_; ++i) {
      if (!is_element_[i]) (parent_[i] == kNone ? pending : below[parent_[i]]).push_back(i);
    }
    while (!pending.empty()) {
      const Index i = reversed.emplace_back(pending.back());
      pending.pop_back();
      pending.insert(pending.end(), below[i].begin(), below[i].end());
    }
    return Indices(reversed.rbegin(), reversed.rend());
  }

  const Index size_;
  std::vector<Indices> neighbours_, elements_;
  Indices weight_;
  Indices parent_;   // What an unknown merged into, or what absorbed an element.
  Indices outside_;  // The weight of its neighbours or members that the newest element lacks.
  Indices seen_;     // The last pivot that reached it.
  std::vector<bool> is_element_ = std::vector<bool>(size_);
  Buckets buckets_;
  Indices pivots_;
  Index left_ = 0;  // The weight that is yet to be eliminated.
};

}  // namespace

Indices minimum_degree_order(std::vector<Indices> neighbours, Index most) {
  for (Indices& list : neighbours) std::sort(list.begin(), list.end());
  return Graph(std::move(neighbours)).order(most);
}

}  // namespace jaxipm
