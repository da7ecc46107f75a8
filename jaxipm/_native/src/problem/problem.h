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

  // Reads the data as given, with Q made symmetric and an infinite h for each absent row.
  void load(const Group<L>& group) { load_vectors(group), load_matrices(group); }

  JAXIPM_CALLED void load_vectors(const Group<L>& group) {
    const Index k = shape.k;
    group.load(job.c, 0, k, c);
    group.load(job.b, 0, job.p, b);
    if (shape.slacks > 0) h.fill(INFINITY);
    group.load(job.h, 0, job.m, h, INFINITY);
    const bool floored = job.lower && (shape.slacks == 0 || job.first_floored == 0);
    const Index first = shape.lower.begin * L::kElements;
    if (floored) group.load(job.h, job.m + first, k - first, h + shape.m, INFINITY);
    if (job.upper)
      group.load(job.h, job.m + floored * k, variables(shape.upper, k).second, h + shape.upper.offset, INFINITY);
    for (Index i = 0; i < shape.rows; ++i)
      h[i] = (h[i] >= kInfinity) & (cones.linear[i] > 0) ? splat<Pack>(INFINITY) : h[i];
    if (shape.slacks > 0) load_penalties(group);
  }

  // After the vectors.
  JAXIPM_CALLED void load_matrices(const Group<L>& group) {
    matrices.load(group);
    rank_tolerance_ = Pack{};
    shares_matrices = job.shares_matrices();
    if constexpr (!L::kSparse) {
      if (shape.slacks > 0) couple_slacks();
    }
  }

  JAXIPM_CALLED void load_rows(const Group<L>& group, const Array& array, Packs out) const {
    group.load(array, 0, job.m, out);
    for (const Bound& bound : {shape.lower, shape.upper}) {
      const auto [first, last] = variables(bound, job.n);
      group.load(array, bound.given + first, last - first, out + bound.offset + bound.begin);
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
        const auto [first, last] = variables(bound, job.n);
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

  std::pair<Index, Index> variables(const Bound& bound, Index most) const {
    return {bound.begin * L::kElements, min(bound.end * L::kElements, most)};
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
  bool shares_matrices = false;  // Whether every member would load the same ones.

 private:
  // As in `jaxipm/_api/elastic.py`: a soft row's slack has a floor and a cost. A row with no penalty is absent.
  void load_penalties(const Group<L>& group) {
    group.load(job.penalty, 0, job.m, inverse_penalty);
    L::for_each(0, shape.slacks, [&](Index i) {
      const Element penalty = elements<L>(inverse_penalty)[i], infinity = Element{} + INFINITY;
      Element& side = elements<L>(h)[i];
      side = penalty == 0 ? infinity : side;
      const auto hard = (penalty >= kInfinity) | (side == infinity);
      elements<L>(c)[shape.k + i] = penalty >= 0 ? (hard ? Element{} : penalty) : Element{} + NAN;
      elements<L>(h + shape.lower.offset)[shape.k + i] = hard ? infinity : Element{};
    });
  }

  // Any other row's slack is cut off from it, and held at zero by a curvature of the objective's own size.
  void couple_slacks() {
    Element curvature = {}, cost = {};
    {
      const Meeting meeting;
      for (Index j = 0; j < shape.k; ++j) {
        const Element diagonal = matrices.diagonal(j), entry = elements<L>(c)[j];
        curvature = max(curvature, max(diagonal, -diagonal)), cost = max(cost, max(entry, -entry));
      }
    }
    Element size = curvature;
    if (any(curvature - Pack{} == 0)) {
      const Element penalty = L::element(largest<L>(c, shape.n));
      size = curvature > 0 ? curvature : cost > 0 ? cost : penalty > 0 ? penalty : Element{} + 1;
      shares_matrices = false;
    }
    matrices.for_slacks([&](Index i) {
      const auto soft = elements<L>(h + shape.lower.offset)[shape.k + i] == 0;
      matrices.coupling[i] = soft ? Element{} - 1 : Element{};
      matrices.diagonal(shape.k + i) = soft ? Element{} : size;
    });
  }

  mutable Pack rank_tolerance_ = {};  // Zero until it is needed, which it seldom is.
};

}  // namespace jaxipm::JAXIPM_ISA
