// The semidefinite cone, as in `jaxipm/_cones/psd.py`. `cones/second_order.h` describes the interface.
//
// A frame is the congruence X -> U'XU by an orthogonal U. Inside the cone U holds the eigenvectors of Nesterov and
// Todd's W, which has WZW = S, so that dZ -> W dZ W multiplies entry (i, j) by w_i w_j.
#pragma once

#include "cones/second_order.h"
#include "cones/square.h"

namespace jaxipm::JAXIPM_ISA {

template <class L>
class Semidefinite {
 public:
  JAXIPM_LAYOUT_TYPES(L);
  using E = Element;
  using View = SquareView<L>;
  static constexpr bool kSymmetric = true;

  // In packs: what a cone keeps from one call to the next, and what it needs during one.
  static Index kept_size(Index k) { return 5 * View::size(k) + packs<L>(k) + 1; }
  static Index work_size(Index k) { return 4 * View::size(k) + (Eigensolver<L>::kVectors + 1) * packs<L>(k); }

  Semidefinite(const Cone& cone, Packs kept, Packs work)
      : k_(cone.order),
        rows_(cone.size),
        may_stretch_(cone.kind != Cone::kIsotropicVariable),
        kept_(kept),
        work_(work) {}

  Index degree() const { return k_; }

  void identity(E* out) const {
    for_entries([&](Index r, Index i, Index j) { out[r] = E{} + (i == j ? 1.0 : 0.0); });
  }

  E outside(const E* v) const { return -eigensolver().least(unpack(v, work(0)), E{}); }

  void centre(E* s, E* z, E clearance, E target) const {
    decompose(unpack(s, work(0)), work(1));
    compose(work(1), [&](E value) { return max(value, clearance); }, s);
    compose(work(1), [&](E value) { return target / max(value, clearance); }, z);
  }

  void split(E* s, E* z, E negligible) const {
    for (Index r = 0; r < rows_; ++r) s[r] -= z[r];
    decompose(unpack(s, work(0)), work(1));
    compose(work(1), [&](E value) { return max(value, E{}); }, s);
    compose(work(1), [&](E value) { return -value > negligible ? -value : E{}; }, z);
  }

  // The map is S -> DSD for a diagonal D, and `stretch` holds each row's factor.
  Imbalance<E> balance(const E* s, const E* reach, const E* terms, E* stretch) const {
    E *const sizes = elements<L>(work_), *const sides = spare(), size = {}, least = E{} + INFINITY;
    for (Index r = 0; r < rows_; ++r) sizes[r] = max(abs(s[r]), abs(reach[r]));
    // A diagonal entry is raised towards its `reach`, but only as far as S_ii S_jj >= S_ij^2 requires.
    for (Index i = 0; i < k_; ++i) {
      E needed = {};
      for (Index j = 0; j < k_; ++j) {
        const E entry = sizes[place(min(i, j), max(i, j))], other = sizes[place(j, j)];
        if (j != i) needed = other > 0 ? max(needed, 0.5 * entry * entry / other) : needed;
      }
      const E whole = sizes[place(i, i)];
      size = max(size, sides[i] = max(s[place(i, i)], needed > 0 ? min(whole, needed) : whole));
    }
    for (Index i = 0; i < k_; ++i)
      least = min(least, sides[i] = sides[i] > 0 ? clip(abs(terms[place(i, i)]), sides[i], size) : size);
    const E ratio = may_stretch_ ? (least > 0 ? size / least : E{} + 1) : E{} + 1;
    for (Index i = 0; i < k_; ++i) sides[i] = stretch_by(sqrt(size / sides[i]), ratio);
    for_entries([&](Index r, Index i, Index j) { stretch[r] *= sides[i] * sides[j]; });
    return {size, ratio > kWorthBalancing ? ratio : E{} + 1};
  }

  template <class P>
  void map(const E* stretch, Direction direction, P* v, Index stride = 1) const {
    const bool inwards = direction == kSlackIn || direction == kDualOut;
    for (Index r = 0; r < rows_; ++r) v[r * stride] *= inwards ? stretch[r] : 1 / stretch[r];
  }

  void map_point(const E* stretch, Direction direction, E* v) const { map(stretch, direction, v); }

  void drop_small(E* v, E least, bool) const {
    E* const diagonal = spare();
    for (Index i = 0; i < k_; ++i) diagonal[i] = v[place(i, i)];
    for_entries(
        [&](Index r, Index i, Index j) { v[r] = min(diagonal[i], diagonal[j]) > least ? beyond(v[r], least) : E{}; });
  }

  // With S = C'C, Z = K'K and C Z C' = V L^2 V', the matrix R = C'V L^-1/2 has R R' = W and R'ZR = R^-1 S R^-T = L.
  void frame_inside(const E* s, const E* z, Frame<E> frame) const {
    const View C = unpack(s, work(2)), K = unpack(z, work(3)), V = of_slack(), root = work(3);
    E *const scaled = scaled_point(), *const factors = spare(), total = {};
    C.cholesky(spare_packs()), K.cholesky(spare_packs());
    C.transpose_into(work(0));
    work(1).set_plain_product(K, work(0), k_);
    work(0).set_product(work(1), work(1), k_);
    decompose(work(0), work(1));
    for (Index i = 0; i < k_; ++i) total += eigensolver().values[i];
    for (Index i = 0; i < k_; ++i) scaled[i] = sqrt(max(eigensolver().values[i], kEps * total));
    work(1).transpose_into(V);
    root.set_plain_product(work(1), C, k_);
    C.solve(V);

    for (Index i = 0; i < k_; ++i) factors[i] = 1 / sqrt(scaled[i]);
    root.scale_rows(factors);  // It is now R'.
    work(0).set_product(root, root, k_);
    decompose(work(0), back());
    back().transpose_into(basis());
    turn().set_plain_product(root, basis(), k_);
    root.scale_rows(factors), root.transpose_into(of_dual());

    // The columns of R'U are orthogonal, and their squared lengths give the small w_i more accurately.
    const Packs lengths = spare_packs();
    for (Index j = 0; j < V.width; ++j) {
      Pack square = {};
      for (Index i = 0; i < k_; ++i) square += turn().row(i)[j] * turn().row(i)[j];
      lengths[j] = square > 0 ? sqrt(square) : splat<Pack>(1);
      const Pack inverse = 1 / lengths[j];
      for (Index i = 0; i < k_; ++i) turn().row(i)[j] *= inverse;
    }
    const E size = scaled[k_] = sqrt(total / T(k_));
    for_entries([&](Index r, Index i, Index j) {
      const E gain = factors[i] * factors[j];
      frame.s[r] = size * gain, frame.z[r] = size / gain;
    });
    for (Index i = 0; i < k_; ++i) eigensolver().values[i] = scaled[i];
    compose(turn(), [&](E value) { return size * value; }, frame.products);
    compose(turn(), [&](E value) { return size / value; }, frame.centre);
  }

  void frame_at_solution(const E* s, const E* z, Frame<E> frame) const {
    const E per_s = inverse_size(s), per_z = inverse_size(z);
    for (Index r = 0; r < rows_; ++r) frame.s[r] = z[r] * per_z - s[r] * per_s;
    decompose(unpack(frame.s, work(0)), back());
    back().transpose_into(basis());
    spectrum(s, frame.s), spectrum(z, frame.z);
    for (Index r = 0; r < rows_; ++r) frame.s[r] = frame.s[r] + frame.z[r] > 0 ? frame.s[r] : E{} + 1;
  }

  template <class P>
  void rotate(P* v, Index stride = 1) const {
    constexpr Index kColumns = sizeof(P) / sizeof(E);
    for (Index j = 0; j < kColumns; ++j) rotate_column(reinterpret_cast<E*>(v) + j, stride * kColumns);
  }

  void rotate_back(E* v) const { pack(congruence(back(), unpack(v, work(0))), v); }

  // Solves L X + X L = dS dZ + dZ dS, in the coordinates where S and Z are both L.
  void pair(const E*, E* ds, E* dz, Frame<E>) const {
    const E *const scaled = scaled_point(), size = scaled[k_];
    E* const roots = spare();
    const View X = work(0), a = work(2), b = work(3), product = work(1);
    relative_step(of_slack(), ds, a), relative_step(of_dual(), dz, b);
    b.scale_rows(scaled);
    product.set_product(a, b, k_);
    for (Index i = 0; i < k_; ++i) roots[i] = sqrt(scaled[i]);
    for_entries([&](Index, Index i, Index j) {
      X(i, j) = X(j, i) = size * roots[i] * roots[j] * (product(i, j) + product(j, i)) / (scaled[i] + scaled[j]);
    });
    pack(congruence(turn(), X), ds);
  }

  E inverse_step(const E*, const E*, const E* ds, const E* dz, E least) const {
    least = -eigensolver().least(relative_step(of_slack(), ds, work(0)), -least);
    return -eigensolver().least(relative_step(of_dual(), dz, work(0)), -least);
  }

 private:
  View basis() const { return {kept_, k_, 0}; }     // U
  View back() const { return {kept_, k_, 1}; }      // U'
  View of_slack() const { return {kept_, k_, 2}; }  // The congruences that take S, and Z, to the identity.
  View of_dual() const { return {kept_, k_, 3}; }
  View turn() const { return {kept_, k_, 4}; }  // R'U with unit columns, which takes L's coordinates to the frame's.
  E* scaled_point() const { return elements<L>(kept_ + 5 * View::size(k_)); }  // L, and then its typical size.
  View work(Index number) const { return {work_, k_, number}; }
  Packs spare_packs() const { return work_ + 4 * View::size(k_); }
  E* spare() const { return elements<L>(spare_packs()); }
  Eigensolver<L> eigensolver() const { return {spare_packs() + packs<L>(k_), k_}; }

  static Index place(Index i, Index j) { return j * (j + 1) / 2 + i; }

  // Calls `visit(row, i, j)` for the entries with i <= j.
  template <class Visit>
  JAXIPM_INLINE void for_entries(Visit visit) const {
    for (Index j = 0, r = 0; j < k_; ++j) {
      for (Index i = 0; i <= j; ++i) visit(r++, i, j);
    }
  }

  View unpack(const E* v, View out, Index stride = 1) const {
    for (Index i = 0; i < k_; ++i) out.row(i)[out.width - 1] = Pack{};
    for_entries([&](Index r, Index i, Index j) { out(i, j) = out(j, i) = (i == j ? 1 : M_SQRT1_2) * v[r * stride]; });
    return out;
  }

  void pack(View X, E* out, Index stride = 1) const {
    for_entries([&](Index r, Index i, Index j) { out[r * stride] = (i == j ? 1 : M_SQRT2) * X(i, j); });
  }

  // Overwrites the upper triangle of X with that of B'XB.
  View congruence(View B, View X) const {
    work(1).set_product(X, B, k_);
    X.set_product(B, work(1), k_, true);
    return X;
  }

  View relative_step(View B, const E* step, View out) const {
    congruence(B, unpack(step, out));
    for_entries([&](Index, Index i, Index j) { out(j, i) = out(i, j); });
    return out;
  }

  // A constraint's matrix usually has few rows that are not zero, and only those are multiplied.
  __attribute__((noinline)) void rotate_column(E* v, Index stride) const {
    const View X = unpack(v, work(0), stride), kept = work(2);
    Index count = 0;
    for (Index i = 0; i < k_; ++i) {
      Pack total = {};
      for (Index j = 0; j < X.width; ++j) total += abs(X.row(i)[j]);
      if (!any(total != 0)) continue;
      for (Index j = 0; j < X.width; ++j) X.row(count)[j] = X.row(i)[j], kept.row(count)[j] = basis().row(i)[j];
      ++count;
    }
    if (count == 0) return;
    work(1).set_plain_product(X, basis(), count);
    X.set_product(kept, work(1), count, true);
    pack(X, v, stride);
  }

  void decompose(View X, View vectors) const { eigensolver().solve(X, vectors); }

  // The matrix with these `vectors`, and a function of the last eigenvalues.
  template <class Function>
  void compose(View vectors, Function function, E* out) const {
    const View weighted = work(2);
    for (Index i = 0; i < k_; ++i) {
      const E value = function(eigensolver().values[i]);
      for (Index j = 0; j < vectors.width; ++j) weighted.row(i)[j] = value * vectors.row(i)[j];
    }
    work(0).set_product(vectors, weighted, k_, true);
    pack(work(0), out);
  }

  E inverse_size(const E* v) const {
    E size = {};
    for (Index r = 0; r < rows_; ++r) size = max(size, abs(v[r]));
    return size > 0 ? 1 / size : E{};
  }

  // The eigenvalues of X -> (VX + XV) / 2, for a V that the frame makes diagonal.
  void spectrum(const E* v, E* out) const {
    const View X = congruence(basis(), unpack(v, work(0)));
    E *const values = spare(), most = {};
    for (Index i = 0; i < k_; ++i) most = max(most, X(i, i));
    for (Index i = 0; i < k_; ++i) values[i] = X(i, i) > 4 * std::sqrt(T(k_)) * kEps * most ? X(i, i) : E{};
    for_entries([&](Index r, Index i, Index j) { out[r] = 0.5 * (values[i] + values[j]); });
  }

  const Index k_, rows_;
  const bool may_stretch_;  // It would make a cost that is a multiple of the identity something else.
  const Packs kept_, work_;
};

}  // namespace jaxipm::JAXIPM_ISA
