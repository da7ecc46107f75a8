// Q, A and G, stored in full. `sparse_matrices.h` has the same interface.
#pragma once

#include "dense.h"
#include "shape.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class DenseMatrices {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  explicit DenseMatrices(const Job& job)
      : job_(job), shape_(job), QA(job.n, shape_.n + shape_.p), A(job.p, shape_.n), G(job.m, shape_.n) {}

  // Reads them as given, with Q made symmetric.
  void load(const Group<L>& group) {
    if (quadratic()) group.load(job_.Q, 0, job_.n, QA.data, 0, job_.n, QA.width);
    for (Index i = 0; quadratic() && i < job_.n; ++i) {
      for (Index j = 0; j < i; ++j) QA.at(i, j) = QA.at(j, i) = T(0.5) * (QA.at(i, j) + QA.at(j, i));
    }
    group.load(job_.A, 0, job_.n, A.data, 0, job_.p, A.width);
    group.load(job_.G, 0, job_.n, G.data, 0, job_.m, G.width);
  }

  Element& diagonal(Index j) const { return QA.at(j, j); }

  // `out` receives Qx and then Ax.
  void apply_upper(const Pack* x, Pack* out) const {
    for (Index j = 0; j < QA.width; ++j) out[j] = Pack{};
    add_transposed(QA, quadratic() ? 0 : shape_.n, QA.width, x, out);
  }

  template <bool Magnitudes = false>
  void apply_inequalities(const Pack* x, Pack* out) const {
    multiply<Magnitudes>(G, x, out);
  }

  void apply_equality_magnitudes(const Pack* x, Pack* out) const { multiply<true>(A, x, out); }

  // out += A'y + G'z
  template <bool Magnitudes = false>
  void add_reaction(const Pack* y, const Pack* z, Pack* out) const {
    if (A.rows > 0) add_transposed<Magnitudes>(A, 0, shape_.n, y, out);
    if (G.rows > 0) add_transposed<Magnitudes>(G, 0, shape_.n, z, out);
  }

  // `out` receives the norms of the rows of A and then G, with the columns scaled.
  void measure_rows(const Pack* column, Pack* out) const {
    const auto measure = [&](const Matrix<L>& M, Pack* norms) {
      if (M.rows > 0) norms[packs<L>(M.rows) - 1] = Pack{};
      for (Index i = 0; i < M.rows; ++i) {
        Pack most = {};
        for (Index j = 0; j < shape_.n; ++j) most = max(most, abs(M.row(i)[j]) * column[j]);
        elements<L>(norms)[i] = L::element(L::greatest(most));
      }
    };
    measure(A, out);
    measure(G, out + shape_.p);
  }

  // These raise `norms` to those of the columns, with the rows scaled.
  void measure_curvature(const Pack* column, Pack* norms) const {
    if (quadratic()) measure_columns(QA, column, norms);
  }
  void measure_columns(const Pack* row, Pack* norms) const {
    measure_columns(A, row, norms);
    measure_columns(G, row + shape_.p, norms);
  }

  // Scales them in place. Returns NaN in some lane if an entry is not finite, and otherwise zero.
  Pack scale(const Pack* column, const Pack* row, const Pack* present, Pack gain) {
    Pack poison = {};
    const auto scale_row = [&](Pack* entries, Element factor) {
      Pack total = {};
      for (Index j = 0, n = shape_.n; j < n; ++j) total += entries[j] *= factor * column[j];
      poison += 0 * total;
    };
    for (Index i = 0; quadratic() && i < job_.n; ++i) scale_row(QA.row(i), L::element(gain) * elements<L>(column)[i]);
    for (Index i = 0; i < job_.p; ++i) {
      scale_row(A.row(i), elements<L>(row)[i]);
      for (Index j = 0; j < job_.n; ++j) QA.at(j, shape_.n * L::kElements + i) = A.at(i, j);
    }
    for (Index i = 0; i < job_.m; ++i) scale_row(G.row(i), elements<L>(row + shape_.p)[i] * elements<L>(present)[i]);
    return poison;
  }

 private:
  bool quadratic() const { return job_.Q.size > 0; }

  void measure_columns(const Matrix<L>& M, const Pack* factors, Pack* norms) const {
    for (Index i = 0; i < M.rows; ++i) {
      const Element factor = elements<L>(factors)[i];
      const Pack* const entries = M.row(i);
      for (Index j = 0, n = shape_.n; j < n; ++j) norms[j] = max(norms[j], abs(entries[j]) * factor);
    }
  }

  const Job& job_;
  const Shape<L> shape_;

 public:
  Matrix<L> QA, A, G;  // QA is [Q A'].
};

}  // namespace jaxipm::JAXIPM_ISA
