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
        k_(job.columns),
        width_(packs<L>(k_)),
        coupling_(packs<L>(job.coupling.size)),
        holding_(coupling_.size),
        slacks(job.coupling.size),
        coupling(elements<L>(coupling_)),
        QA(k_, width_ + shape_.p),
        A(job.p, width_),
        G(job.m, width_) {}

  // Reads them as given, with Q made symmetric.
  void load(const Group<L>& group) {
    if (quadratic()) group.load(job_.Q, 0, k_, QA.data, 0, k_, QA.width);
    for (Index i = 0; quadratic() && i < k_; ++i) {
      for (Index j = 0; j < i; ++j) QA.at(i, j) = QA.at(j, i) = T(0.5) * (QA.at(i, j) + QA.at(j, i));
    }
    group.load(job_.A, 0, k_, A.data, 0, job_.p, A.width);
    group.load(job_.G, 0, k_, G.data, 0, job_.m, G.width);
    group.load(job_.coupling, 0, slacks, coupling_);
    group.load(job_.holding, 0, slacks, holding_);
  }

  void copy(const DenseMatrices& other) {
    QA.data.copy(other.QA.data), A.data.copy(other.A.data), G.data.copy(other.G.data);
  }

  // Sets G to the other's, in the cones' frames.
  void rotate(const DenseMatrices& other, const Cones<L>& cones) {
    G.data.copy(other.G.data);
    cones.for_each([&](auto cone, Index first, const Cone&) {
      for (Index j = 0; j < G.width; ++j) cone.rotate(G.row(first) + j, G.width);
    });
  }

  // Applies the cones' automorphisms to G.
  void stretch(const Cones<L>& cones) {
    cones.for_each([&](auto cone, Index first, const Cone&) {
      for (Index j = 0; j < G.width; ++j)
        cone.map(elements<L>(cones.stretch) + first, kSlackIn, G.row(first) + j, G.width);
    });
  }

  Element& diagonal(Index j) const { return j < k_ ? QA.at(j, j) : elements<L>(holding_)[j - k_]; }

  // The slacks' entries of a vector of variables. They may share a pack with others, where the matrices hold zeros.
  template <class P>
  auto* slack_part(P* x) const {
    return elements<L>(x) + k_;
  }

  template <class Visit>
  void for_constraint_entries(Visit visit) const {
    for (const Matrix<L>* M : {&A, &G}) {
      for (Index k = 0; k < M->data.size * L::kElements; ++k) visit(elements<L>(M->data)[k]);
    }
  }

  // `out` receives Qx and then Ax.
  void apply_upper(const Pack* x, Pack* out) const {
    for (Index j = 0; j < shape_.n + shape_.p; ++j) out[j] = Pack{};
    if (slacks == 0) return add_transposed(QA, quadratic() ? 0 : width_, QA.width, x, out);
    add_transposed(QA, 0, width_, x, out);
    add_transposed(QA, width_, QA.width, x, out + (shape_.n - width_));
    for (Index i = 0; i < slacks; ++i) slack_part(out)[i] = elements<L>(holding_)[i] * slack_part(x)[i];
  }

  template <bool Magnitudes = false>
  void apply_inequalities(const Pack* x, Pack* out) const {
    multiply<Magnitudes>(G, x, out);
    for (Index i = 0; i < slacks; ++i) elements<L>(out)[i] += coupling_entry<Magnitudes>(i) * slack_part(x)[i];
  }

  // out = |Q| x
  void apply_curvature_magnitudes(const Pack* x, Pack* out) const {
    for (Index j = 0; j < shape_.n; ++j) out[j] = Pack{};
    if (quadratic()) add_transposed<true>(QA, 0, width_, x, out);
    for (Index i = 0; i < slacks; ++i) slack_part(out)[i] = elements<L>(holding_)[i] * slack_part(x)[i];
  }

  void apply_equality_magnitudes(const Pack* x, Pack* out) const { multiply<true>(A, x, out); }

  // out += A'y + G'z
  template <bool Magnitudes = false>
  void add_transposes(const Pack* y, const Pack* z, Pack* out) const {
    add_transposes_without_slacks<Magnitudes>(y, z, out);
    for (Index i = 0; i < slacks; ++i) slack_part(out)[i] += coupling_entry<Magnitudes>(i) * elements<L>(z)[i];
  }

  template <bool Magnitudes = false>
  JAXIPM_INLINE void add_transposes_without_slacks(const Pack* y, const Pack* z, Pack* out) const {
    if (A.rows > 0) add_transposed<Magnitudes>(A, 0, width_, y, out);
    if (G.rows > 0) add_transposed<Magnitudes>(G, 0, width_, z, out);
  }

  // `out` receives the norms of the rows of A and then G, with the columns scaled.
  void measure_rows(const Pack* column, Pack* out) const {
    const auto measure = [&](const Matrix<L>& M, Pack* norms) {
      if (M.rows > 0) norms[packs<L>(M.rows) - 1] = Pack{};
      for (Index i = 0; i < M.rows; ++i) {
        Pack most = {};
        for (Index j = 0; j < width_; ++j) most = max(most, abs(M.row(i)[j]) * column[j]);
        elements<L>(norms)[i] = L::element(L::greatest(most));
      }
    };
    measure(A, out);
    measure(G, out + shape_.p);
    for (Index i = 0; i < slacks; ++i) raise(elements<L>(out + shape_.p)[i], coupling[i], slack_part(column)[i]);
  }

  // These raise `norms` to those of the columns, with the rows scaled.
  void measure_curvature(const Pack* column, Pack* norms) const {
    if (quadratic()) measure_columns(QA, column, norms);
    for (Index i = 0; i < slacks; ++i) raise(slack_part(norms)[i], diagonal(k_ + i), slack_part(column)[i]);
  }
  void measure_columns(const Pack* row, Pack* norms) const {
    measure_columns(A, row, norms);
    measure_columns(G, row + shape_.p, norms);
    for (Index i = 0; i < slacks; ++i) raise(slack_part(norms)[i], coupling[i], elements<L>(row + shape_.p)[i]);
  }

  // Scales them in place. Returns NaN in some lane if an entry is not finite, and otherwise zero.
  Pack scale(const Pack* column, const Pack* row, const Pack* present, Pack gain) {
    Pack poison = {};
    const auto scale_row = [&](Pack* entries, Element factor) {
      Pack total = {};
      for (Index j = 0, n = width_; j < n; ++j) total += entries[j] *= factor * column[j];
      poison += 0 * total;
    };
    for (Index i = 0; quadratic() && i < k_; ++i) scale_row(QA.row(i), L::element(gain) * elements<L>(column)[i]);
    for (Index i = 0; i < job_.p; ++i) {
      scale_row(A.row(i), elements<L>(row)[i]);
      for (Index j = 0; j < k_; ++j) QA.at(j, width_ * L::kElements + i) = A.at(i, j);
    }
    for (Index i = 0; i < job_.m; ++i) scale_row(G.row(i), elements<L>(row + shape_.p)[i] * elements<L>(present)[i]);
    for (Index i = 0; i < slacks; ++i) {
      const Element factor = slack_part(column)[i];
      coupling[i] *= elements<L>(row + shape_.p)[i] * elements<L>(present)[i] * factor;
      diagonal(k_ + i) *= L::element(gain) * factor * factor;
    }
    return poison;
  }

 private:
  bool quadratic() const { return job_.Q.size > 0; }

  template <bool Magnitude>
  Element coupling_entry(Index i) const {
    return Magnitude ? -coupling[i] : coupling[i];  // It is never positive.
  }

  static void raise(Element& norm, Element entry, Element factor) { norm = max(norm, max(entry, -entry) * factor); }

  void measure_columns(const Matrix<L>& M, const Pack* factors, Pack* norms) const {
    for (Index i = 0; i < M.rows; ++i) {
      const Element factor = elements<L>(factors)[i];
      const Pack* const entries = M.row(i);
      for (Index j = 0, n = width_; j < n; ++j) norms[j] = max(norms[j], abs(entries[j]) * factor);
    }
  }

  const Job& job_;
  const Shape<L> shape_;
  const Index k_, width_;  // The matrices' columns, in entries and in packs.
  Vector<L> coupling_, holding_;

 public:
  const Index slacks;
  Element* const coupling;
  Matrix<L> QA, A, G;  // QA is [Q A'].
};

}  // namespace jaxipm::JAXIPM_ISA
