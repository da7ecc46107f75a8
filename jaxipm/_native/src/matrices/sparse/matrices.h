// Q, A and G, as values on a pattern that the lanes share. `matrices/dense/matrices.h` describes the interface.
#pragma once

#include "cones/product.h"
#include "matrices/dense/products.h"
#include "matrices/shape.h"
#include "matrices/sparse/pattern.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseMatrices {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit SparseMatrices(const Job& job)
      : job_(job),
        shape_(job),
        pattern_(*job.pattern),
        start_(pattern_.matrix.start.data()),
        index_(pattern_.matrix.index.data()),
        given_(packs<L>(max(job.Q.size, max(job.A.size, job.G.size)))),
        slots_(packs<L>(pattern_.matrix.index.size())),
        along_axis_(job.cones.empty() ? 0 : shape_.n),
        values(elements<L>(slots_)) {}

  void load(const Group<L>& group) {
    slots_.clear();
    const Element* const given = elements<L>(given_);
    const std::int32_t* slot = pattern_.slot.data();
    for (const Array* array : {&job_.Q, &job_.A, &job_.G}) {
      group.load(*array, 0, array->size, given_);
      const T share = array == &job_.Q ? 0.5 : 1;
      for (Index k = 0; k < array->size; ++k) values[*slot++] += share * given[k];
      for (Index k = 0; array == &job_.Q && k < array->size; ++k) values[pattern_.mirror[k]] += share * given[k];
    }
  }

  void copy(const SparseMatrices& other) { slots_.copy(other.slots_); }

  void rotate(const SparseMatrices& other, const Cones<L>& cones) {
    const std::int32_t* const start = start_ + job_.n + job_.p;
    std::memcpy(values + start[0], other.values + start[0], (start[job_.m] - start[0]) * sizeof(Element));
    cones.for_each([&](auto cone, Index first, const Cone& given) {
      if constexpr (std::is_same_v<decltype(cone), SecondOrder<Element>>) {
        if (given.kind == Cone::kPadded) return rotate_padded(cone, start + first, given.size);
      }
      if (given.is_variable()) return rotate_variable(cone, given, other);
      const Index width = start[first + 1] - start[first];
      for (Index j = 0; j < width; ++j) cone.rotate(values + start[first] + j, width);
    });
  }

  // In the frame, a matrix variable x is replaced by the rotation of its rows' values, g * x. These take a gradient,
  // or a step, into those variables and out of them. They are for the matrices before rotation.
  void change_variables(const Cones<L>& cones, Direction direction, Packs v) const {
    cones.for_each([&](auto cone, Index, const Cone& given) {
      if (!given.is_variable()) return;
      const Index first = start_[job_.n + job_.p + given.first];
      const Element* const g = values + first;
      Element *const own = elements<L>(along_axis_), *const x = elements<L>(v);
      for (Index r = 0; r < given.size; ++r) {
        const Element value = x[index_[first + r]];
        own[r] = direction == kDualIn ? value / g[r] : direction == kSlackIn ? value * g[r] : value;
      }
      direction == kDualIn || direction == kSlackIn ? cone.rotate(own) : cone.rotate_back(own);
      for (Index r = 0; r < given.size; ++r) {
        const Element value = std::exchange(own[r], Element{});
        x[index_[first + r]] = direction == kSlackOut ? value / g[r] : direction == kDualOut ? value * g[r] : value;
      }
    });
  }

  void stretch(const Cones<L>& cones) {
    cones.for_each([&](auto cone, Index first, const Cone& given) {
      const std::int32_t* const start = start_ + job_.n + job_.p + first;
      const Element* const stretch = elements<L>(cones.stretch) + first;
      if (given.kind == Cone::kPadded) {
        for (const Index row : {Index{2}, given.size - 1}) boost_padded(stretch[row], start, row);
        return;
      }
      const Index width = start[1] - start[0];
      for (Index j = 0; j < width; ++j) cone.map(stretch, kSlackIn, values + start[0] + j, width);
    });
  }

  Element& diagonal(Index j) const { return values[pattern_.diagonal[j]]; }

  void apply_upper(ConstPacks x, Packs out) const {
    multiply<false>(0, job_.n, x, out);
    multiply<false>(job_.n, job_.p, x, out + shape_.n);
  }

  template <bool Magnitudes = false>
  void apply_inequalities(ConstPacks x, Packs out) const {
    multiply<Magnitudes>(job_.n + job_.p, job_.m, x, out);
  }

  void apply_curvature_magnitudes(ConstPacks x, Packs out) const { multiply<true>(0, job_.n, x, out); }
  void apply_equality_magnitudes(ConstPacks x, Packs out) const { multiply<true>(job_.n, job_.p, x, out); }

  template <bool Magnitudes = false>
  void add_transposes(ConstPacks y, ConstPacks z, Packs out) const {
    const auto add = [](Element& total, Element value, Element dual) { total += size_if<Magnitudes>(value) * dual; };
    scatter(job_.n, job_.p, y, out, add);
    scatter(job_.n + job_.p, job_.m, z, out, add);
  }

  void measure_rows(ConstPacks column, Packs out) const {
    const auto raise = [](Element most, Element value, Element factor) {
      return max(most, size_if<true>(value) * factor);
    };
    gather(job_.n, job_.p, column, out, raise);
    gather(job_.n + job_.p, job_.m, column, out + shape_.p, raise);
  }

  void measure_curvature(ConstPacks column, Packs norms) const { scatter(0, job_.n, column, norms, raise_norm); }

  void measure_columns(ConstPacks row, Packs norms) const {
    scatter(job_.n, job_.p, row, norms, raise_norm);
    scatter(job_.n + job_.p, job_.m, row + shape_.p, norms, raise_norm);
  }

  Pack scale(ConstPacks column, ConstPacks row, ConstPacks present, Pack gain) {
    Element poison = {};
    const auto scale_row = [&](Index i, Element factor) {
      for (Index k = start_[i]; k < start_[i + 1]; ++k)
        poison += 0 * (values[k] *= factor * elements<L>(column)[index_[k]]);
    };
    for (Index i = 0; i < job_.n; ++i) scale_row(i, L::element(gain) * elements<L>(column)[i]);
    for (Index i = 0; i < job_.p; ++i) scale_row(job_.n + i, elements<L>(row)[i]);
    for (Index i = 0; i < job_.m; ++i) {
      scale_row(job_.n + job_.p + i, elements<L>(row + shape_.p)[i] * elements<L>(present)[i]);
    }
    return poison - Pack{};
  }

  void scale_curvature(Pack gain) {
    for (Index k = 0; k < start_[job_.n]; ++k) values[k] *= L::element(gain);
  }

  template <class Visit>
  void for_constraint_entries(Visit visit) const {
    for (Index k = start_[job_.n]; k < start_[job_.n + job_.p + job_.m]; ++k) visit(values[k] - Pack{});
  }

  template <class Map>
  void map_constraint_entries(Map map) {
    for (Index k = start_[job_.n]; k < start_[job_.n + job_.p + job_.m]; ++k) values[k] = map(values[k]);
  }

  template <class Visit>
  void for_entries(Visit visit) const {
    for (Index i = 0; i < job_.n + job_.p + job_.m; ++i) {
      for (Index k = start_[i]; k < start_[i + 1]; ++k) visit(i, index_[k], values[k]);
    }
  }

  // Calls `visit(column, value)` for each entry of a row of Q.
  template <class Visit>
  void for_row_of_Q(Index i, Visit visit) const {
    for (Index k = start_[i]; k < start_[i + 1]; ++k) visit(index_[k], values[k]);
  }

 private:
  template <bool Magnitude>
  static JAXIPM_INLINE Element size_if(Element value) {
    return Magnitude ? max(value, -value) : value;
  }

  static JAXIPM_INLINE void raise_norm(Element& norm, Element value, Element factor) {
    norm = max(norm, size_if<true>(value) * factor);
  }

  // The second row takes the tail's part along the cone's axis. The tail's rows should lose that part, and instead gain
  // a free variable along it: they all have one weight, so minimising over that variable removes the same part.
  void rotate_padded(const SecondOrder<Element>& cone, const std::int32_t* start, Index size) {
    Element* const along = elements<L>(along_axis_);
    for (Index i = 2; i < size; ++i) {
      for (Index k = start[i] + 1; k < start[i + 1]; ++k) along[index_[k]] += cone.axis(i) * values[k];
      values[start[i]] = cone.axis(i);
    }
    for (Index k = start[0], width = start[1] - start[0]; k < start[1]; ++k) {
      values[k + width] = -std::exchange(along[index_[k]], Element{});
      cone.mix(values + k, width);
    }
  }

  // Its own rows become the identity, and its cost stays a multiple of that. So it is eliminated entry by entry, and
  // only the other rows that meet it are left to factor.
  template <class Curved>
  void rotate_variable(const Curved& cone, const Cone& given, const SparseMatrices& other) {
    const Index first = start_[job_.n + job_.p + given.first], number = &given - job_.cones.begin();
    Element* const inverse = values + first;
    for (Index r = 0; r < given.size; ++r) inverse[r] = 1 / other.values[first + r];
    for (Index k = pattern_.meetings.start[number]; k < pattern_.meetings.start[number + 1]; ++k) {
      const Index slot = pattern_.meetings.index[k];
      for (Index r = 0; r < given.size; ++r) values[slot + r] = other.values[slot + r] * inverse[r];
      cone.rotate(values + slot);
    }
    for (Index r = 0; r < given.size; ++r) {
      diagonal(index_[first + r]) = other.diagonal(index_[first + r]) * inverse[r] * inverse[r];
      inverse[r] = Element{} + 1;
    }
  }

  // The pattern gives that `row` every column in which the first has a value.
  void boost_padded(Element k, const std::int32_t* start, Index row) {
    Element* const head = elements<L>(along_axis_);
    for (Index at = start[0]; at < start[1]; ++at) head[index_[at]] = values[at];
    for (Index at = start[row] + 1; at < start[row + 1]; ++at)
      SecondOrder<Element>::boost(k, kSlackIn, head[index_[at]], values[at]);
    for (Index at = start[0]; at < start[1]; ++at) values[at] = std::exchange(head[index_[at]], Element{});
  }

  // Reduces each of `count` rows, with the entries of `v` that it meets.
  template <class Reduce>
  JAXIPM_INLINE void gather(Index top, Index count, ConstPacks v, Packs out, Reduce reduce) const {
    if (count > 0) out[packs<L>(count) - 1] = Pack{};
    const Element *const entries = values, *const in = elements<L>(v);
    const std::int32_t *const start = start_ + top, *const index = index_;
    for (Index i = 0; i < count; ++i) {
      Element total = {};
      for (Index k = start[i], end = start[i + 1]; k < end; ++k) total = reduce(total, entries[k], in[index[k]]);
      elements<L>(out)[i] = total;
    }
  }

  // Updates each entry of `out` that a row meets, with that row's entry of `v`.
  template <class Update>
  JAXIPM_INLINE void scatter(Index top, Index count, ConstPacks v, Packs out, Update update) const {
    const Element* const entries = values;
    const std::int32_t *const start = start_ + top, *const index = index_;
    for (Index i = 0; i < count; ++i) {
      const Element weight = elements<L>(v)[i];
      for (Index k = start[i], end = start[i + 1]; k < end; ++k) update(elements<L>(out)[index[k]], entries[k], weight);
    }
  }

  template <bool Magnitudes>
  void multiply(Index top, Index count, ConstPacks x, Packs out) const {
    gather(top, count, x, out,
           [](Element total, Element value, Element v) { return total + size_if<Magnitudes>(value) * v; });
  }

  const Job& job_;
  const Shape<L> shape_;
  const Pattern& pattern_;
  const std::int32_t *const start_, *const index_;
  Vector<L> given_, slots_;
  Vector<L> along_axis_;  // Zero between uses.

 public:
  Element* const values;  // One for each slot of the pattern.
};

}  // namespace jaxipm::JAXIPM_ISA
