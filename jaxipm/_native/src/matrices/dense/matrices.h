// Q, A and G, stored in full. `matrices/sparse/matrices.h` has the same interface.
#pragma once

#include "cones/product.h"
#include "matrices/dense/products.h"
#include "matrices/shape.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class DenseMatrices {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit DenseMatrices(const Job& job)
      : job_(job),
        shape_(job),
        coupling_(packs<L>(shape_.slacks)),
        holding_(coupling_.size),
        coupling(elements<L>(coupling_)),
        QA(shape_.k, (shape_.width + shape_.p) * L::kElements),
        A(job.p, shape_.k),
        G(job.m, shape_.k) {}

  // Reads them as given, with Q made symmetric.
  void load(const Group<L>& group) {
    if (job_.quadratic) group.load(job_.Q, 0, shape_.k, QA.data, 0, shape_.k, QA.width);
    L::for_each(0, job_.quadratic ? shape_.k : 0, [&](Index i) {
      for (Index j = 0; j < i; ++j) QA.at(i, j) = QA.at(j, i) = T(0.5) * (QA.at(i, j) + QA.at(j, i));
    });
    group.load(job_.A, 0, shape_.k, A.data, 0, job_.p, A.width);
    group.load(job_.G, 0, shape_.k, G.data, 0, job_.m, G.width);
  }

  void copy(const DenseMatrices& other) {
    QA.data.copy(other.QA.data), A.data.copy(other.A.data), G.data.copy(other.G.data);
    coupling_.copy(other.coupling_);
  }

  // Sets G to the other's, in the cones' frames.
  void rotate(const DenseMatrices& other, const Cones<L>& cones) {
    G.data.copy(other.G.data);
    cones.for_each([&](auto cone, Index first, const Cone&) {
      for (Index j = 0; j < G.width; ++j) cone.rotate(G.row(first) + j, G.width);
    });
  }

  void change_variables(const Cones<L>&, Direction, Packs) const {}  // Only a sparse problem has matrix variables.

  // Applies the cones' automorphisms to G.
  void stretch(const Cones<L>& cones) {
    cones.for_each([&](auto cone, Index first, const Cone&) {
      for (Index j = 0; j < G.width; ++j)
        cone.map(elements<L>(cones.stretch) + first, kSlackIn, G.row(first) + j, G.width);
    });
  }

  Element& diagonal(Index j) const { return j < shape_.k ? QA.at(j, j) : elements<L>(holding_)[j - shape_.k]; }

  // The slacks' entries of a vector of variables. They may share a pack with others, where the matrices hold zeros.
  Element* slack_part(Packs x) const { return elements<L>(x) + shape_.k; }
  const Element* slack_part(ConstPacks x) const { return elements<L>(x) + shape_.k; }

  template <class Body>
  JAXIPM_INLINE void for_slacks(Body body) const {
    L::for_each(0, shape_.slacks, body);
  }

  template <class Visit>
  void for_constraint_entries(Visit visit) const {
    for (const Matrix<L>* M : {&A, &G}) {
      for (Index k = 0; k < M->data.size; ++k) visit(M->data[k]);
    }
  }

  // `map` must keep zeros, and take a `Pack` or an `Element`.
  template <class Map>
  void map_constraint_entries(Map map) {
    for (const Vector<L>* v : {&A.data, &G.data, &coupling_}) {
      for (Index k = 0; k < v->size; ++k) (*v)[k] = map(Pack((*v)[k]));
    }
  }

  // Calls `visit(row, column, value)`, with the rows of Q, A and G numbered in turn.
  template <class Visit>
  void for_entries(Visit visit) const {
    Index top = 0;
    for (const Matrix<L>* M : {&QA, &A, &G}) {
      for (Index i = 0; i < M->rows; ++i) {
        for (Index j = 0; j < shape_.k; ++j) visit(top + i, j, M->at(i, j));
      }
      top += M->rows;
    }
  }

  // `out` receives Qx and then Ax.
  JAXIPM_CALLED void apply_upper(ConstPacks x, Packs out) const {
    for (Index j = 0; j < shape_.n + shape_.p; ++j) out[j] = Pack{};
    if (shape_.slacks == 0) return add_transposed(QA, job_.quadratic ? 0 : shape_.width, QA.width, x, out);
    add_transposed(QA, 0, shape_.width, x, out);
    add_transposed(QA, shape_.width, QA.width, x, out + (shape_.n - shape_.width));
    for_slacks([&](Index i) { slack_part(out)[i] = elements<L>(holding_)[i] * slack_part(x)[i]; });
  }

  template <bool Magnitudes = false>
  JAXIPM_CALLED void apply_inequalities(ConstPacks x, Packs out) const {
    multiply<Magnitudes>(G, x, out);
    for_slacks([&](Index i) { elements<L>(out)[i] += coupling_entry<Magnitudes>(i) * slack_part(x)[i]; });
  }

  // out = |Q| x
  void apply_curvature_magnitudes(ConstPacks x, Packs out) const {
    for (Index j = 0; j < shape_.n; ++j) out[j] = Pack{};
    if (job_.quadratic) add_transposed<true>(QA, 0, shape_.width, x, out);
    for_slacks([&](Index i) { slack_part(out)[i] = elements<L>(holding_)[i] * slack_part(x)[i]; });
  }

  void apply_equality_magnitudes(ConstPacks x, Packs out) const { multiply<true>(A, x, out); }

  // out += A'y + G'z
  template <bool Magnitudes = false>
  JAXIPM_CALLED void add_transposes(ConstPacks y, ConstPacks z, Packs out) const {
    add_transposes_without_slacks<Magnitudes>(y, z, out);
    for_slacks([&](Index i) { slack_part(out)[i] += coupling_entry<Magnitudes>(i) * elements<L>(z)[i]; });
  }

  template <bool Magnitudes = false>
  JAXIPM_INLINE void add_transposes_without_slacks(ConstPacks y, ConstPacks z, Packs out) const {
    if (A.rows > 0) add_transposed<Magnitudes>(A, 0, shape_.width, y, out);
    if (G.rows > 0) add_transposed<Magnitudes>(G, 0, shape_.width, z, out);
  }

  // `out` receives the norms of the rows of A and then G, with the columns scaled.
  void measure_rows(ConstPacks column, Packs out) const {
    largest_products(A, column, out);
    largest_products(G, column, out + shape_.p);
    for_slacks([&](Index i) { raise(elements<L>(out + shape_.p)[i], coupling[i], slack_part(column)[i]); });
  }

  // These raise `norms` to those of the columns, with the rows scaled.
  void measure_curvature(ConstPacks column, Packs norms) const {
    if (job_.quadratic) measure_columns(QA, column, norms);
    for_slacks([&](Index i) { raise(slack_part(norms)[i], diagonal(shape_.k + i), slack_part(column)[i]); });
  }
  void measure_columns(ConstPacks row, Packs norms) const {
    measure_columns(A, row, norms);
    measure_columns(G, row + shape_.p, norms);
    for_slacks([&](Index i) { raise(slack_part(norms)[i], coupling[i], elements<L>(row + shape_.p)[i]); });
  }

  // Scales them in place. Returns NaN in some lane if an entry is not finite, and otherwise zero.
  Pack scale(ConstPacks column, ConstPacks row, ConstPacks present, Pack gain) {
    const Meeting meeting;
    Pack poison = {};
    const auto scale_row = [&](Packs entries, Element factor) {
      Pack total = {};
      for (Index j = 0, n = shape_.width; j < n; ++j) total += entries[j] *= factor * column[j];
      poison += 0 * total;
    };
    for (Index i = 0; job_.quadratic && i < shape_.k; ++i)
      scale_row(QA.row(i), L::element(gain) * elements<L>(column)[i]);
    for (Index i = 0; i < job_.p; ++i) scale_row(A.row(i), elements<L>(row)[i]);
    L::for_each(0, job_.p > 0 ? shape_.k : 0, [&](Index j) {
      for (Index i = 0; i < job_.p; ++i) QA.at(j, shape_.width * L::kElements + i) = A.at(i, j);
    });
    for (Index i = 0; i < job_.m; ++i) scale_row(G.row(i), elements<L>(row + shape_.p)[i] * elements<L>(present)[i]);
    for_slacks([&](Index i) {
      const Element factor = slack_part(column)[i];
      coupling[i] *= elements<L>(row + shape_.p)[i] * elements<L>(present)[i] * factor;
      diagonal(shape_.k + i) *= L::element(gain) * factor * factor;
    });
    return poison;
  }

  void scale_curvature(Pack gain) {
    for (Index i = 0; job_.quadratic && i < shape_.k; ++i) {
      for (Index j = 0, n = shape_.width; j < n; ++j) QA.row(i)[j] *= gain;
    }
    for (Index i = 0; i < holding_.size; ++i) holding_[i] *= gain;
  }

 private:
  template <bool Magnitude>
  Element coupling_entry(Index i) const {
    return Magnitude ? -coupling[i] : coupling[i];  // It is never positive.
  }

  static void raise(Element& norm, Element entry, Element factor) { norm = max(norm, max(entry, -entry) * factor); }

  JAXIPM_CALLED void measure_columns(const Matrix<L>& M, ConstPacks factors, Packs norms) const {
    const Meeting meeting;
    for (Index i = 0; i < M.rows; ++i) {
      const Element factor = elements<L>(factors)[i];
      const ConstPacks entries = M.row(i);
      for (Index j = 0, n = shape_.width; j < n; ++j) norms[j] = max(norms[j], abs(entries[j]) * factor);
    }
  }

  const Job& job_;
  const Shape<L> shape_;
  Vector<L> coupling_, holding_;

 public:
  Element* const coupling;
  Matrix<L> QA, A, G;  // QA is [Q A'].
};

}  // namespace jaxipm::JAXIPM_ISA
