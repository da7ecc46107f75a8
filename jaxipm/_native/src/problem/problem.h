// A group's problems, as in `jaxipm/_problem/program.py`.
#pragma once

#include "cones/product.h"
#include "matrices/dense/matrices.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class SparseMatrices;

// Minimise 0.5 x'Qx + c'x subject to Ax = b and rows(x) + s = h. An absent or padding row reads 0 <= 1, and is held
// at s = 1 and z = 0.
template <class L>
struct Problem {
  JAXIPM_LAYOUT_TYPES(L);
  explicit Problem(const Job& job)
      : job(job),
        shape(job),
        matrices(job),
        c(shape.n),
        b(shape.p),
        h(shape.rows),
        present(shape.rows),
        diagonal(shape.n),
        inverse_penalty(job.slacks > 0 ? shape.rows : 0),
        cones(job),
        pooled_h(cones ? shape.rows : 0) {}

  // Reads the data as given, with Q made symmetric.
  JAXIPM_CALLED void load(const Group<L>& group) {
    matrices.load(group);
    rank_tolerance_ = Pack{};
    group.load(job.c, 0, job.n, c);
    group.load(job.b, 0, job.p, b);
    load_rows(group, job.h, h, INFINITY);
  }

  JAXIPM_CALLED void load_rows(const Group<L>& group, const Array& array, Packs out, T padding = 0) const {
    group.load(array, 0, job.m, out, padding);
    for (const Bound& bound : {shape.lower, shape.upper}) {
      const auto [first, last] = variables(bound);
      group.load(array, bound.given + first, last - first, out + bound.offset + bound.begin, padding);
    }
  }

  JAXIPM_CALLED void load_point(const Group<L>& group, const PointArrays& arrays, Point<L>& out) const {
    group.load(arrays.x, 0, job.n, out.x);
    group.load(arrays.y, 0, job.p, out.y);
    load_rows(group, arrays.z, out.z);
    load_rows(group, arrays.s, out.s);
  }

  JAXIPM_CALLED void store_point(const Group<L>& group, const PointArrays& arrays, const Point<L>& point) const {
    const auto store_rows = [&](const Array& array, ConstPacks values) {
      group.store(array, 0, job.m, values);
      for (const Bound& bound : {shape.lower, shape.upper}) {
        if (bound.end == 0) continue;
        const auto [first, last] = variables(bound);
        group.store_zeros(array, bound.given, first);
        group.store(array, bound.given + first, last - first, values + bound.offset + bound.begin);
        group.store_zeros(array, bound.given + last, job.n - last);
      }
    };
    group.store(arrays.x, 0, job.n, point.x);
    group.store(arrays.y, 0, job.p, point.y);
    store_rows(arrays.z, point.z);
    store_rows(arrays.s, point.s);
  }

  // Rows are dependent if some combination of them is zero to this fraction of its terms. That is the data's rounding,
  // unless every entry of A and G has so few digits that none was rounded.
  JAXIPM_CALLED Pack rank_tolerance() const {
    const Pack least = splat<Pack>(kFloat64.dependent);
    if (job.rounding == 0) return least;
    if (any(rank_tolerance_ == 0)) {
      Pack lost = {};
      matrices.for_constraint_entries([&](Pack entries) { lost = max(lost, abs(past_leading_digits(entries))); });
      rank_tolerance_ = L::greatest(lost) > 0 ? splat<Pack>(job.rounding) : least;
    }
    return rank_tolerance_;
  }

  // What each row's residual is measured against.
  ConstPacks sides() const { return cones ? pooled_h : h; }
  void measure_sides() {
    for (Index i = 0; cones && i < shape.rows; ++i) pooled_h[i] = h[i];
    cones.pool(pooled_h);
  }

  // The entry of a slack's bound is divided by its penalty, if that is large. Its dual is then of order one.
  Pack over_penalty(Index row, Pack value) const { return job.slacks > 0 ? value * inverse_penalty[row] : value; }
  void measure_penalties() {
    inverse_penalty.fill(1);
    L::for_each(job.n - job.slacks, job.n, [&](Index j) {
      const Element penalty = elements<L>(c)[j];
      elements<L>(inverse_penalty + shape.lower.offset)[j] = 1 / (penalty > 1 ? penalty : Element{} + 1);
    });
  }

  Pack largest_dual(ConstPacks z) const {
    Pack most = {};
    for (Index i = 0; i < shape.rows; ++i) most = max(most, over_penalty(i, abs(z[i])));
    return L::greatest(most);
  }

  std::pair<Index, Index> variables(const Bound& bound) const {
    return {bound.begin * L::kElements, min(bound.end * L::kElements, job.n)};
  }

  // out.x = Qx, out.y = Ax and out.z = rows(x).
  void apply(ConstPacks x, Point<L>& out) const {
    matrices.apply_upper(x, out.x);
    apply_rows(x, out.z);
  }

  void apply_rows(ConstPacks x, Packs out) const {
    matrices.apply_inequalities(x, out);
    apply_bounds(x, out);
  }

  void apply_bounds(ConstPacks x, Packs out) const {
    shape.for_bounds([&](Index i, Index j, T sign) { out[i] = sign * present[i] * x[j]; });
  }

  // out.x = |x|, out.y = |A| |x| and out.z = |rows| |x|.
  JAXIPM_CALLED void apply_magnitudes(ConstPacks x, Point<L>& out) const {
    for (Index j = 0; j < shape.n; ++j) out.x[j] = abs(x[j]);
    matrices.apply_equality_magnitudes(out.x, out.y);
    matrices.template apply_inequalities<true>(out.x, out.z);
    shape.for_bounds([&](Index i, Index j, T) { out.z[i] = present[i] * out.x[j]; });
  }

  // out.y = |y|, out.z = |z| and out.x = |A|' |y| + |rows|' |z|, where z follows y.
  JAXIPM_CALLED void transpose_magnitudes(ConstPacks y, Point<L>& out) const {
    for (Index i = 0; i < shape.p + shape.rows; ++i) out.y[i] = abs(y[i]);
    for (Index j = 0; j < shape.n; ++j) out.x[j] = Pack{};
    shape.for_bounds([&](Index i, Index j, T) { out.x[j] += out.z[i]; });
    matrices.template add_transposes<true>(out.y, out.z, out.x);
  }

  // out += the bounds' part of rows'z
  void add_bound_transposes(ConstPacks z, Packs out) const {
    shape.for_bounds([&](Index i, Index j, T sign) { out[j] += sign * present[i] * z[i]; });
  }

  const Job& job;
  const Shape<L> shape;
  std::conditional_t<L::kSparse, SparseMatrices<L>, DenseMatrices<L>> matrices;
  Vector<L> c, b, h;
  Vector<L> present;          // One or zero.
  Vector<L> diagonal;         // Of Q.
  Vector<L> inverse_penalty;  // For each row, if there are slacks. It is at most one.
  Cones<L> cones;
  Vector<L> pooled_h;     // If there are cones.
  Pack forgiveness = {};  // The fraction of its terms by which a plain row may miss: zero, or the data's rounding.
  Pack ridge;             // The fraction by which Q's diagonal was enlarged to undo rounding.
  Pack degree;            // Of the cones, with one for each plain row that is present.
  Pack least_size;        // The most by which the origin violates a row, and at least one.

 private:
  mutable Pack rank_tolerance_ = {};  // Zero until it is needed, which it seldom is.
};

}  // namespace jaxipm::JAXIPM_ISA
